"""Whether a point is a maximum, and the way on if it is not."""

"""A likelihood that is a sum over partitions."""

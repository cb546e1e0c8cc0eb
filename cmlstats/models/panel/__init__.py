"""Models of rows that come in groups."""

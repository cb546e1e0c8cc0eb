"""Constraints: their language, their rows, and the region that they allow."""

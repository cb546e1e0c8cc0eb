"""Tests and their null distributions, which limits invert too."""

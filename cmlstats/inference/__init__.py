"""Covariances, tests, limits, profiles and resampling, on arrays. Private: import from cmlstats."""

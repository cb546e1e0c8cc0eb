"""A fit near its estimates, and their covariance."""

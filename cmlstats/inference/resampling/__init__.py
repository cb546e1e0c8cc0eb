"""The bootstraps, and the file of their draws."""

"""Profiles and confidence limits."""

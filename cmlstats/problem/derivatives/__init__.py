"""Derivatives: exact, compiled or differenced."""

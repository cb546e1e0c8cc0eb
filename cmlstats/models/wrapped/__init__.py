"""Adapters that put constraints on the models of statsmodels."""

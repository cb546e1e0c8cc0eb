"""Ready models and adapters for statsmodels' own. Private: import from cmlstats."""

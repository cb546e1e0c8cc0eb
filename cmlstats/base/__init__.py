"""The model and results classes that extend statsmodels. Private: import from cmlstats."""

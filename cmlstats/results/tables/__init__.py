"""Summary tables and plots. Private: import from cmlstats."""

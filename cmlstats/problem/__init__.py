"""Parameters, constraints, derivatives and the likelihood, on arrays. Private: import from cmlstats."""

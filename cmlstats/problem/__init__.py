"""Parameters, constraints, derivatives and the likelihood. Private: import from cmlstats."""

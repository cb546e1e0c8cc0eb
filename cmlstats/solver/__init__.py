"""The SQP loop, its pieces, and the other methods. Private: import from cmlstats."""

"""The ARCH family: a mean, a variance and a distribution, stacked into one likelihood."""

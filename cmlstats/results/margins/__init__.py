"""Marginal effects of the data's variables, on any model's predictions."""

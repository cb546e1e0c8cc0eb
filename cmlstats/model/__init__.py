"""The model class, the steps of a fit, and the regression engine."""

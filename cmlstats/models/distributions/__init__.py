"""Densities, draws and expected information, shared by all the models."""

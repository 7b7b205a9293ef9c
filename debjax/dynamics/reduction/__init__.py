"""Reducing a model by holding its fast states at their equilibrium."""

"""Builds the problem that inference works on, from a resolved study and its data."""

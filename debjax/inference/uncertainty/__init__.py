"""Intervals from the Fisher information or from draws, for any function of the parameters."""

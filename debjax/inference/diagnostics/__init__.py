"""Checks of a fit or a posterior. Each returns the findings that a user must be told."""

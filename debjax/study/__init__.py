"""Turns a user's files, or their Python equivalents, into a problem for inference."""

"""The workflows `check`, `fit` and `sample`, and the tables of their results."""

"""The workflows `simulate` and `reduce`."""

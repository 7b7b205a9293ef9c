"""The workflows `profile`, `compare` and `design`."""

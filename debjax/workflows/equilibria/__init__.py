"""The workflows `steady` and `bifurcate`."""

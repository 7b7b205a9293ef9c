"""Rates of growth and division from the sizes of cells in steady growth."""

"""The largest input that is accepted. Each is far above real use, and refused before any work."""

LARGEST_FILE, LARGEST_STUDY = 100 * 10**6, 5 * 10**6
"""In bytes."""
MOST_SHEET_CELLS = 5_000_000
LONGEST_FORMULA, DEEPEST_FORMULA = 2000, 100
MOST_GRID_CELLS = 10_000
MOST_TIMES = 1_000_000
MOST_DENSITIES = 5_000_000
"""A run's times, multiplied by the cells of its distributions."""

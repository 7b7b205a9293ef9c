"""The largest input that is accepted. Each is far above real use, and refused before any work."""

LARGEST_FILE = 100 * 10**6
"""The size of a data file, in bytes."""
LARGEST_STUDY = 5 * 10**6
"""The size of a study file, in bytes."""
MOST_SHEET_CELLS = 5_000_000
"""The number of cells in one sheet of a workbook."""
LARGEST_SBML = 20 * 10**6
"""The size of an SBML file, in bytes, once it is unpacked."""
DEEPEST_XML = 300
"""The number of levels to which the elements of an SBML file are nested."""
MOST_OPERANDS = 2000
"""The number of terms or factors in one formula of an SBML file."""
MOST_SBML_EVENTS = 100
"""The number of events in an SBML model."""
LONGEST_FORMULA = 20_000
"""The number of characters in a formula."""
DEEPEST_FORMULA = 100
"""The number of levels to which a formula's operations are nested."""
MOST_GRID_CELLS = 10_000
"""The number of cells in the grid of a size distribution."""
MOST_TIMES = 1_000_000
"""The number of times at which a run is reported."""
MOST_DENSITIES = 5_000_000
"""The number of a run's times, multiplied by the number of cells in its size distributions."""
MOST_NAMED_TIMES = 100
"""The number of formulas and estimates among the times of one dose or event."""

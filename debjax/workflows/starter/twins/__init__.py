"""The built-in models of ordinary differential equations, written out as a study's formulas."""

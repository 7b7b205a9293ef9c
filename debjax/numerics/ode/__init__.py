"""Time stepping for systems of ordinary differential equations, and its derivatives."""

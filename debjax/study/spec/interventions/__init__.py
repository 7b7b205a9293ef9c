"""Reads what is done to a culture: doses, events, transfers and a start from a steady state."""

"""Draws from the posterior: random-walk exploration, then NUTS with jumps between draws."""

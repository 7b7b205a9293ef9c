"""Finding the equilibria of a model, and their stability."""

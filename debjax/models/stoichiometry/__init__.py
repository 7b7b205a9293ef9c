"""Models in which several substrates or elements matter at once."""

"""The search for the best fit from many starts. `search` has the whole of it."""

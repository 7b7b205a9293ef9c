"""The long-run behaviour of a model: its equilibria, bifurcations and slow dynamics."""

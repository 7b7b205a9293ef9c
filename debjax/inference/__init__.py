"""Priors, noise models, fitting and sampling, written once against the model protocol."""

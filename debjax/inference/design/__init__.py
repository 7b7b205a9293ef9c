"""Optimal experimental design: the schedules and sampling times that would narrow some estimates.

For each of some plausible vectors, the Fisher information of the new measurements is added to that
of the data and the priors there. A design's cost is the mean log variance that is left.
"""

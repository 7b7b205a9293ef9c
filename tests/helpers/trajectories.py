"""A check on the statistics that NUTS records."""

import numpy as np


def assert_tree_depths(statistics):
    """A tree of depth d has all the steps of d - 1 doublings, and some or all of one more."""
    depth, steps = statistics["tree_depth"].values, statistics["n_steps"].values
    assert depth.dtype.kind == "i"
    assert np.all((2 ** (depth - 1) <= steps) & (steps < 2**depth))

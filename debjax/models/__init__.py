"""Equinox modules that state the biology. A model holds no solver, prior or file."""

import debjax.numerics  # noqa: F401  (switches on double precision before any array is made)

"""Exponentials without their first terms, and a quadrature rule, for the animal's integrals."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SMALL = 0.1
_TERMS = 9


def exprel(x: Array, order: int = 1) -> Array:
    """Return `exp(x)` without its first `order` terms, over the next term. It is 1 at `x = 0`.

    Examples:
        >>> [round(x, 6) for x in exprel(jnp.array([0.0, 1.0])).tolist()]
        [1.0, 1.718282]
    """
    is_small = jnp.abs(x) < _SMALL
    near, far = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = 1.0
    for n in range(order + _TERMS, order, -1):
        series = 1 + series * near * (1 / n)
    rest = jnp.expm1(far) - sum(far**n / math.factorial(n) for n in range(1, order))
    return jnp.where(is_small, series, math.factorial(order) * rest / far**order)


class Gauss(NamedTuple):
    """The Gauss-Legendre rule from 0 to 1.

    Attributes:
        nodes: Where a function is evaluated.
        weights: The values times these are the integral from 0 to 1.
        running: The values times this are the integrals from 0 to each node.
    """

    nodes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    running: Float[np.ndarray, "n n"]


@functools.cache
def gauss(order: int) -> Gauss:
    """Return the rule with this number of nodes."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(order)
    coefficients = np.linalg.inv(legendre.legvander(nodes, order - 1))
    running = legendre.legval(nodes, legendre.legint(coefficients, lbnd=-1))
    return Gauss((nodes + 1) / 2, weights / 2, running / 2)

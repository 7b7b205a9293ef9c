"""Composite Gauss-Legendre quadrature, which also gives the integral up to any point."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_ORDER = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# Maps values at the nodes to the coefficients of their interpolant's integral from -1 to z.
_TO_POWERS = np.polynomial.polynomial.polyint(
    np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1
)

type AtNodes = Float[Array, " nodes"]


class Panels:
    """An eight-point Gauss-Legendre rule on each panel between two consecutive edges.

    Args:
        edges: The ends of the panels, as fixed numbers.
        scale: A factor on all the edges, which may be traced.
    """

    def __init__(self, edges: np.ndarray, scale: ArrayLike = 1.0):
        self._edges = edges
        self._scale = scale
        halves = np.diff(edges)[:, None] / 2
        self.nodes = jnp.asarray(scale) * (edges[:-1, None] + halves * (_NODES + 1)).ravel()
        self.weights = jnp.asarray(scale) * (halves * _WEIGHTS).ravel()

    def running(self, values: Float[Array, "*each nodes"], down: bool = False) -> "RunningIntegral":
        """Return the integral from the first edge of functions with these values at the nodes.

        With `down`, the integral runs from each point to the last edge instead, which keeps the
        digits of a small tail.
        """
        count = len(self._edges) - 1
        scaled = values.reshape(*values.shape[:-1], count, _ORDER) * self._scale
        scaled *= np.diff(self._edges)[:, None] / 2
        summed = np.tri(count) if down else 1 - np.tri(count)
        powers = scaled @ (-_TO_POWERS.T if down else _TO_POWERS.T)
        powers += (scaled @ _WEIGHTS @ summed)[..., None] * np.eye(_ORDER + 1)[0]
        return RunningIntegral(jnp.asarray(self._edges), self._scale, powers)


class RunningIntegral(eqx.Module):
    """An antiderivative, as one polynomial for each panel. The integrand is 0 beyond the edges."""

    edges: Float[Array, " edges"]
    scale: ArrayLike
    powers: Float[Array, "*each panels powers"]

    @eqx.filter_jit
    def __call__(self, x: Array) -> Array:
        x = jnp.clip(x / self.scale, self.edges[0], self.edges[-1])
        panel = (x[..., None] > self.edges[1:-1]).sum(axis=-1)
        z = 2 * (x - self.edges[panel]) / jnp.diff(self.edges)[panel] - 1
        coefficients = self.powers[..., panel, :]
        value = coefficients[..., _ORDER]
        for power in reversed(range(_ORDER)):
            value = value * z + coefficients[..., power]
        return value

"""Gauss quadrature on panels, which also gives the integral up to any point."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_ORDER = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# From values at the nodes to the powers of z in their polynomial's integral from -1 to z.
_TO_POWERS = np.polynomial.polynomial.polyint(
    np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1
)

type AtNodes = Float[Array, " nodes"]


class Panels:
    """Eight nodes between each pair of `edges`, which are fixed numbers, times a `scale`."""

    def __init__(self, edges: np.ndarray, scale: ArrayLike = 1.0):
        self._edges, self._scale, halves = edges, scale, np.diff(edges)[:, None] / 2
        self.nodes = jnp.asarray(scale) * (edges[:-1, None] + halves * (_NODES + 1)).ravel()
        self.weights = jnp.asarray(scale) * (halves * _WEIGHTS).ravel()

    def running(self, values: Float[Array, "*each nodes"], down: bool = False) -> "RunningIntegral":
        """The integral of the functions with these values at the nodes, from the first edge.

        With `down` it is from each point to the last edge, which keeps the digits of a small tail.
        """
        count = len(self._edges) - 1
        scaled = values.reshape(*values.shape[:-1], count, _ORDER) * self._scale
        scaled *= np.diff(self._edges)[:, None] / 2
        summed = np.tri(count) if down else 1 - np.tri(count)
        powers = scaled @ (-_TO_POWERS.T if down else _TO_POWERS.T)
        powers += (scaled @ _WEIGHTS @ summed)[..., None] * np.eye(_ORDER + 1)[0]
        return RunningIntegral(jnp.asarray(self._edges), self._scale, powers)


class RunningIntegral(eqx.Module):
    """A polynomial for each panel. The integrand is taken as 0 beyond the edges."""

    edges: Float[Array, " edges"]
    scale: ArrayLike
    powers: Float[Array, "*each panels powers"]

    @eqx.filter_jit
    def __call__(self, x: Array) -> Array:
        x = jnp.clip(x / self.scale, self.edges[0], self.edges[-1])
        panel = (x[..., None] > self.edges[1:-1]).sum(axis=-1)
        z = 2 * (x - self.edges[panel]) / jnp.diff(self.edges)[panel] - 1
        own = self.powers[..., panel, :]
        value = own[..., _ORDER]
        for power in reversed(range(_ORDER)):
            value = value * z + own[..., power]
        return value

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


class Panels(eqx.Module):
    """Intervals between increasing `edges`, with eight nodes in each."""

    edges: Float[Array, " edges"]

    @property
    def nodes(self) -> AtNodes:
        """Where an integrand is evaluated."""
        return (self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * (_NODES + 1) / 2).ravel()

    @property
    def weights(self) -> AtNodes:
        """The weight of each node."""
        return (jnp.diff(self.edges)[:, None] * _WEIGHTS / 2).ravel()

    def running(self, values: AtNodes) -> "RunningIntegral":
        """The integral of the function that has these values at the nodes."""
        scaled = values.reshape(-1, _ORDER) * jnp.diff(self.edges)[:, None] / 2
        return RunningIntegral(self.edges, _TO_POWERS @ scaled.T, scaled @ _WEIGHTS)


class RunningIntegral(eqx.Module):
    """A polynomial for each panel. The integrand is taken as 0 beyond the edges."""

    edges: Float[Array, " edges"]
    powers: Float[Array, "powers panels"]
    wholes: Float[Array, " panels"]

    def below(self, x: ArrayLike) -> Array:
        """The integral from the first edge to each `x`."""
        panel, part = self._locate(x)
        return (jnp.cumsum(self.wholes) - self.wholes)[panel] + part

    def above(self, x: ArrayLike) -> Array:
        """The integral from each `x` to the last edge, which keeps its digits in a small tail."""
        panel, part = self._locate(x)
        return jnp.cumsum(self.wholes[::-1])[::-1][panel] - part

    def _locate(self, x: ArrayLike) -> tuple[Array, Array]:
        x = jnp.clip(x, self.edges[0], self.edges[-1])
        panel = jnp.searchsorted(self.edges[1:-1], x)
        z = 2 * (x - self.edges[panel]) / jnp.diff(self.edges)[panel] - 1
        return panel, jnp.polyval(self.powers[::-1, panel], z, unroll=_ORDER + 1)

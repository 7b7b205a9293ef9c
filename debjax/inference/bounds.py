"""Maps from all of space onto the box that the bounds allow, for methods that know no bounds."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.unknowns import Unknowns


class Box(eqx.Module):
    """Takes a free point to a vector within bounds. A unit of the point is about one `scale`."""

    lower: Float[np.ndarray, " unknowns"]
    upper: Float[np.ndarray, " unknowns"]
    scale: Float[np.ndarray, " unknowns"]

    @classmethod
    def of(cls, unknowns: Unknowns) -> Self:
        """The box of these unknowns' bounds."""
        lower, upper = unknowns.bounds
        return cls(lower, upper, unknowns.scales)

    @abc.abstractmethod
    def _to_interval(self, x: Any) -> Array:
        """The line onto 0 to 1, with slope 1 at the middle."""

    @abc.abstractmethod
    def _from_interval(self, share: Any) -> Array: ...

    @abc.abstractmethod
    def _to_ray(self, x: Any) -> Array:
        """The line onto the positive numbers, with slope 1 far from 0."""

    @abc.abstractmethod
    def _from_ray(self, distance: Any) -> Array: ...

    def _shape(self) -> tuple[Array, Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        edge = jnp.where(below, self.lower, jnp.where(above, self.upper, 0.0))
        width = jnp.where(below & above, self.upper - self.lower, 1.0)
        return below & above, below ^ above, edge, jnp.where(below, 1.0, -1.0), width

    @jax.jit
    def inside(self, point: Any) -> Float[Array, "*batch unknowns"]:
        """The vector of a free point."""
        both, one, edge, inwards, width = self._shape()
        between = edge + width * self._to_interval(point * jnp.minimum(self.scale / width, 0.25))
        beside = edge + inwards * self.scale * self._to_ray(point)
        vector = jnp.where(both, between, jnp.where(one, beside, point * self.scale))
        return jnp.clip(vector, self.lower, self.upper)

    @jax.jit
    def free(self, vector: Any, margin: float) -> Float[Array, "*batch unknowns"]:
        """The free point of a vector, first moved at least `margin` scales off any bound."""
        both, one, edge, inwards, width = self._shape()
        slope = jnp.minimum(self.scale / width, 0.25)
        share = jnp.clip((vector - edge) / width, margin * slope, 1 - margin * slope)
        distance = jnp.maximum(inwards * (vector - edge) / self.scale, margin)
        unbounded = jnp.where(one, self._from_ray(distance), vector / self.scale)
        return jnp.where(both, self._from_interval(share) / slope, unbounded)


class FoldedBox(Box):
    """Space folds back at a bound, so an optimum on it is an ordinary minimum to an optimiser."""

    def _to_interval(self, x: Any) -> Array:
        return (1 + jnp.sin(2 * x)) / 2

    def _from_interval(self, share: Any) -> Array:
        return jnp.arcsin(2 * share - 1) / 2

    def _to_ray(self, x: Any) -> Array:
        return jnp.sqrt(x**2 + 1) - 1

    def _from_ray(self, distance: Any) -> Array:
        return jnp.sqrt(distance * (distance + 2))


class OpenBox(Box):
    """One to one, with the bounds infinitely far away, as a sampler needs."""

    def slopes(self, point: Any) -> Float[Array, " unknowns"]:
        """The size of each element's derivative by its own coordinate."""
        return jnp.abs(jax.jvp(self.inside, (point,), (jnp.ones_like(point),))[1])

    def _to_interval(self, x: Any) -> Array:
        return jax.nn.sigmoid(4 * x)

    def _from_interval(self, share: Any) -> Array:
        return jnp.log(share / (1 - share)) / 4

    def _to_ray(self, x: Any) -> Array:
        return jax.nn.softplus(x)

    def _from_ray(self, distance: Any) -> Array:
        return distance + jnp.log(-jnp.expm1(-distance))


class CentredBox(eqx.Module):
    """An `OpenBox` whose points hold each pooled experiment's own value, and not its offset.

    Data fix those values, which would pin the offsets to a thin curve as the spread changes.

    Attributes:
        pools: the places of each offset, of its typical value and of its spread.
    """

    box: OpenBox
    pools: Int[np.ndarray, "3 offsets"]

    @classmethod
    def of(cls, unknowns: Unknowns) -> Self:
        """The box of these unknowns."""
        rows = [[*map(unknowns.names.index, (u.name, *u.pool))] for u in unknowns if u.pool]
        return cls(OpenBox.of(unknowns), np.array(rows, int).reshape(-1, 3).T)

    @property
    def scale(self) -> Float[np.ndarray, " unknowns"]:
        """Of each unknown."""
        return self.box.scale

    @jax.jit
    def inside(self, point: Any) -> Float[Array, "*batch unknowns"]:
        """The vector of a free point."""
        vector, (offset, typical, spread) = self.box.inside(point), self.pools
        away = vector[..., offset] * self.scale[typical] - vector[..., typical]
        return vector.at[..., offset].set(away * jnp.exp(-vector[..., spread]))

    @jax.jit
    def free(self, vector: Any, margin: Any) -> Float[Array, "*batch unknowns"]:
        """As `Box.free`."""
        offset, typical, spread = self.pools
        own = vector[..., typical] + vector[..., offset] * jnp.exp(vector[..., spread])
        return self.box.free(vector.at[..., offset].set(own / self.scale[typical]), margin)

    @jax.jit
    def jacobian(self, point: Any) -> Float[Array, "unknowns unknowns"]:
        """Of `inside`."""
        return jax.jacfwd(self.inside)(point)

    def log_volume(self, point: Any) -> Float[Array, ""]:
        """The log determinant of `inside`, up to a constant."""
        return jnp.log(self.box.slopes(point)).sum() - self.box.inside(point)[self.pools[2]].sum()

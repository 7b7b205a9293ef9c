"""Maps from all of space onto the box that the bounds allow, for methods that know no bounds.

Each map takes NumPy arrays to NumPy arrays, without compiling, and JAX arrays to JAX arrays.
They are plain dataclasses, since calling a method of an equinox module takes longer than a solve.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from debjax.inference.parameters.free import FreeParameters


def _library_of(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


@dataclasses.dataclass(frozen=True)
class BoundsTransform(abc.ABC):
    """Takes a free point to a vector within bounds. A unit of the point is about one `scale`.

    Attributes:
        both, one: which unknowns have two bounds, and which have one.
        edge: the bound from which each is measured, and `inwards` the sign of that measure.
        width: the distance between two bounds.
        slope: the share of that width that a unit of the point covers at its middle.
        bounded: whether any unknown has a bound. Most often none has, and the map is a scaling.
    """

    lower: Float[np.ndarray, " unknowns"]
    upper: Float[np.ndarray, " unknowns"]
    scale: Float[np.ndarray, " unknowns"]
    both: Bool[np.ndarray, " unknowns"]
    one: Bool[np.ndarray, " unknowns"]
    edge: Float[np.ndarray, " unknowns"]
    inwards: Float[np.ndarray, " unknowns"]
    width: Float[np.ndarray, " unknowns"]
    slope: Float[np.ndarray, " unknowns"]
    bounded: bool

    @classmethod
    def of(cls, free_parameters: FreeParameters) -> Self:
        """The box of these unknowns' bounds."""
        (lower, upper), scale = free_parameters.bounds, free_parameters.scales
        below, above = np.isfinite(lower), np.isfinite(upper)
        width = np.where(below & above, upper - lower, 1.0)
        return cls(
            lower=lower,
            upper=upper,
            scale=scale,
            both=below & above,
            one=below ^ above,
            edge=np.where(below, lower, np.where(above, upper, 0.0)),
            inwards=np.where(below, 1.0, -1.0),
            width=width,
            slope=np.minimum(scale / width, 0.25),
            bounded=bool((below | above).any()),
        )

    @abc.abstractmethod
    def _to_interval(self, x: Any) -> Any:
        """The line onto 0 to 1, with slope 1 at the middle."""

    @abc.abstractmethod
    def _from_interval(self, share: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _to_ray(self, x: Any) -> Any:
        """The line onto the positive numbers, with slope 1 far from 0."""

    @abc.abstractmethod
    def _from_ray(self, distance: np.ndarray) -> np.ndarray: ...

    def forward(self, point: Any) -> Any:
        """The vector of a free point."""
        if not self.bounded:
            return point * self.scale
        xp = _library_of(point)
        between = self.edge + self.width * self._to_interval(point * self.slope)
        beside = self.edge + self.inwards * self.scale * self._to_ray(point)
        vector = xp.where(self.both, between, xp.where(self.one, beside, point * self.scale))
        return xp.minimum(xp.maximum(vector, self.lower), self.upper)

    def inverse(self, vector: np.ndarray, margin: Any) -> Float[np.ndarray, "*batch unknowns"]:
        """The free point of a vector, first moved at least `margin` scales off any bound."""
        least = margin * self.slope
        share = np.clip((vector - self.edge) / self.width, least, 1 - least)
        distance = np.maximum(self.inwards * (vector - self.edge) / self.scale, margin)
        with np.errstate(all="ignore"):  # in the branches that are not taken
            unbounded = np.where(self.one, self._from_ray(distance), vector / self.scale)
            return np.where(self.both, self._from_interval(share) / self.slope, unbounded)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ReflectingTransform(BoundsTransform):
    """Space folds back at a bound, so an optimum on it is an ordinary minimum to an optimiser."""

    def _to_interval(self, x: Any) -> Any:
        return (1 + _library_of(x).sin(2 * x)) / 2

    def _from_interval(self, share: np.ndarray) -> np.ndarray:
        return np.arcsin(2 * share - 1) / 2

    def _to_ray(self, x: Any) -> Any:
        return (x**2 + 1) ** 0.5 - 1

    def _from_ray(self, distance: np.ndarray) -> np.ndarray:
        return np.sqrt(distance * (distance + 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bijector(BoundsTransform):
    """One to one, with the bounds infinitely far away, as a sampler needs."""

    def log_slopes(self, point: Any) -> Any:
        """The logarithm of the size of each element's derivative by its own coordinate."""
        if not self.bounded:
            return 0 * point + _library_of(point).log(self.scale)
        xp, x = _library_of(point), 4 * point * self.slope
        between = xp.log(4 * self.width * self.slope) - x - 2 * _softplus(-x)
        return xp.where(self.both, between, xp.log(self.scale) - self.one * _softplus(-point))

    def _to_interval(self, x: Any) -> Any:
        return _library_of(x).exp(-_softplus(-4 * x))

    def _from_interval(self, share: np.ndarray) -> np.ndarray:
        return np.log(share / (1 - share)) / 4

    def _to_ray(self, x: Any) -> Any:
        return _softplus(x)

    def _from_ray(self, distance: np.ndarray) -> np.ndarray:
        return distance + np.log(-np.expm1(-distance))


def _softplus(x: Any) -> Any:
    return _library_of(x).logaddexp(x, 0.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CentredBijector:
    """An `Bijector` whose points hold each pooled experiment's own value, and not its offset.

    Data fix those values, which would pin the offsets to a thin curve as the spread changes.

    Attributes:
        pools: the places of each offset, of its typical value and of its spread.
    """

    transform: Bijector
    pools: Int[np.ndarray, "3 offsets"]

    @classmethod
    def of(cls, free_parameters: FreeParameters) -> Self:
        """The box of these unknowns."""
        rows = [
            [*map(free_parameters.names.index, (u.name, *u.pool))]
            for u in free_parameters
            if u.pool
        ]
        return cls(Bijector.of(free_parameters), np.array(rows, int).reshape(-1, 3).T)

    @property
    def scale(self) -> Float[np.ndarray, " unknowns"]:
        """Of each unknown."""
        return self.transform.scale

    def forward(self, point: Any) -> Any:
        """The vector of a free point."""
        vector, (offset, typical, spread) = self.transform.forward(point), self.pools
        if not len(offset):
            return vector
        away = vector[..., offset] * self.scale[typical] - vector[..., typical]
        offsets = away * _library_of(point).exp(-vector[..., spread])
        if isinstance(vector, jax.Array):
            return vector.at[..., offset].set(offsets)
        vector[..., offset] = offsets
        return vector

    def inverse(self, vector: np.ndarray, margin: Any) -> Float[np.ndarray, "*batch unknowns"]:
        """As `Box.inverse`."""
        (offset, typical, spread), centred = self.pools, np.array(vector)
        own = vector[..., typical] + vector[..., offset] * np.exp(vector[..., spread])
        centred[..., offset] = own / self.scale[typical]
        return self.transform.inverse(centred, margin)

    def jacobian(self, point: np.ndarray) -> Float[np.ndarray, "unknowns unknowns"]:
        """The derivatives of `forward`, by central differences."""
        steps = 1e-6 * np.eye(len(point))
        return (self.forward(point + steps) - self.forward(point - steps)).T / 2e-6

    def log_det_jacobian(self, point: Any) -> Any:
        """The log determinant of `forward`, up to a constant."""
        volume, spreads = self.transform.log_slopes(point).sum(axis=-1), self.pools[2]
        return (
            volume - self.transform.forward(point)[..., spreads].sum(axis=-1)
            if len(spreads)
            else volume
        )

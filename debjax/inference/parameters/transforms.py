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
    """Maps an unconstrained point to a vector within bounds. Its unit is about one `scale`.

    Attributes:
        lower: the lower bound of each free parameter, on the scale of the vector.
        upper: the upper bound of each.
        scale: the size of a noticeable change in each.
        both: whether each has two bounds.
        one: whether each has exactly one bound.
        edge: the bound from which each is measured.
        inwards: the sign of a step from that bound into the allowed range.
        width: the distance between two bounds.
        slope: the share of that width that a unit of the point covers at its middle.
        bounded: whether any parameter has a bound. Most often none has, and the map is a scaling.
    """

    lower: Float[np.ndarray, " parameters"]
    upper: Float[np.ndarray, " parameters"]
    scale: Float[np.ndarray, " parameters"]
    both: Bool[np.ndarray, " parameters"]
    one: Bool[np.ndarray, " parameters"]
    edge: Float[np.ndarray, " parameters"]
    inwards: Float[np.ndarray, " parameters"]
    width: Float[np.ndarray, " parameters"]
    slope: Float[np.ndarray, " parameters"]
    bounded: bool

    @classmethod
    def of(cls, free_parameters: FreeParameters) -> Self:
        """Return the transform for the bounds of these free parameters."""
        lower, upper = free_parameters.bounds
        scale = free_parameters.scales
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
        """Map the real line onto 0 to 1, with slope 1 at the middle."""

    @abc.abstractmethod
    def _from_interval(self, share: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _to_ray(self, x: Any) -> Any:
        """Map the real line onto the positive numbers, with slope 1 far from 0."""

    @abc.abstractmethod
    def _from_ray(self, distance: np.ndarray) -> np.ndarray: ...

    def forward(self, point: Any) -> Any:
        """Return the bounded vector of an unconstrained point."""
        if not self.bounded:
            return point * self.scale
        xp = _library_of(point)
        between = self.edge + self.width * self._to_interval(point * self.slope)
        beside = self.edge + self.inwards * self.scale * self._to_ray(point)
        vector = xp.where(self.both, between, xp.where(self.one, beside, point * self.scale))
        return xp.minimum(xp.maximum(vector, self.lower), self.upper)

    def inverse(self, vector: np.ndarray, margin: Any) -> Float[np.ndarray, "*batch parameters"]:
        """Return the unconstrained point of a vector, once it is `margin` scales off any bound."""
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
    """A one-to-one transform that puts the bounds infinitely far away, as a sampler needs."""

    def log_slopes(self, point: Any) -> Any:
        """Return the logarithm of the size of each diagonal element of the Jacobian."""
        if not self.bounded:
            return 0 * point + _library_of(point).log(self.scale)
        xp = _library_of(point)
        x = 4 * point * self.slope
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
    """A `Bijector` whose points hold each pooled experiment's own value, and not its offset.

    Data fix those values, which would pin the offsets to a thin curve as the spread changes.

    Attributes:
        pools: the indices of each offset, of its typical value and of its spread.
    """

    transform: Bijector
    pools: Int[np.ndarray, "3 offsets"]

    @classmethod
    def of(cls, free_parameters: FreeParameters) -> Self:
        """Return the transform for the bounds and the pools of these free parameters."""
        rows = [
            [*map(free_parameters.names.index, (u.name, *u.pool))]
            for u in free_parameters
            if u.pool
        ]
        return cls(Bijector.of(free_parameters), np.array(rows, int).reshape(-1, 3).T)

    @property
    def scale(self) -> Float[np.ndarray, " parameters"]:
        """The scale of each free parameter."""
        return self.transform.scale

    def forward(self, point: Any) -> Any:
        """Return the bounded vector of an unconstrained point."""
        vector = self.transform.forward(point)
        offset, typical, spread = self.pools
        if not len(offset):
            return vector
        away = vector[..., offset] * self.scale[typical] - vector[..., typical]
        offsets = away * _library_of(point).exp(-vector[..., spread])
        if isinstance(vector, jax.Array):
            return vector.at[..., offset].set(offsets)
        vector[..., offset] = offsets
        return vector

    def inverse(self, vector: np.ndarray, margin: Any) -> Float[np.ndarray, "*batch parameters"]:
        """Return the unconstrained point of a vector, once it is `margin` scales off any bound."""
        offset, typical, spread = self.pools
        centred = np.array(vector)
        own = vector[..., typical] + vector[..., offset] * np.exp(vector[..., spread])
        centred[..., offset] = own / self.scale[typical]
        return self.transform.inverse(centred, margin)

    def jacobian(self, point: np.ndarray) -> Float[np.ndarray, "parameters parameters"]:
        """Return the Jacobian of `forward`, by central differences."""
        steps = 1e-6 * np.eye(len(point))
        return (self.forward(point + steps) - self.forward(point - steps)).T / 2e-6

    def log_det_jacobian(self, point: Any) -> Any:
        """Return the log determinant of the Jacobian of `forward`, up to a constant."""
        log_det = self.transform.log_slopes(point).sum(axis=-1)
        spreads = self.pools[2]
        if not len(spreads):
            return log_det
        return log_det - self.transform.forward(point)[..., spreads].sum(axis=-1)

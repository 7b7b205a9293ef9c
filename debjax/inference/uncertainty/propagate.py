"""Carrying what is known of the parameters through any function of them."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem, evaluate_all, map_vectors
from debjax.inference.uncertainty.fisher import Matrix, sensitivities

INTERVAL = (0.025, 0.975)
"""The quantiles between which a 95% interval lies."""
_MOST_DRAWS = 1000
# Fewer draws of a posterior are solved on a grid that has been refined, since each is costly.
_MOST_IF_REFINED = 200

type Pair = Float[np.ndarray, "2 points"]
type Pairs = Float[np.ndarray, "2 draws points"]
type Function = Callable[..., Any]
"""Takes a problem, a vector and any further arguments, and returns a pytree of float arrays."""


class Uncertainty(abc.ABC):
    """A best guess at the vector, and the spread about it."""

    @property
    @abc.abstractmethod
    def centre(self) -> Float[np.ndarray, " parameters"]:
        """A typical vector."""

    @abc.abstractmethod
    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        """Give the function's central values, and draws of them along a new leading axis.

        Draws whose solve failed are NaN, and are left out of the central values.
        """

    @abc.abstractmethod
    def series(self, problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Pair, Pairs]]:
        """Give the central prediction and `sd` of each series in turn, and draws of both."""

    def above_zero(self, centre: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Mend what `push` gave for a quantity that cannot be negative."""
        return draws


@dataclasses.dataclass(frozen=True)
class Draws(Uncertainty):
    """Draws from a posterior. The central values are medians."""

    vectors: Float[np.ndarray, "draws parameters"]

    @property
    def centre(self) -> Float[np.ndarray, " parameters"]:
        # The middle of a curved ridge may lie off it, so take the draw nearest the middle.
        offsets = (self.vectors - np.median(self.vectors, axis=0)) / (self.vectors.std(0) + 1e-300)
        return self.vectors[np.argmin((offsets**2).sum(axis=1))]

    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        draws = map_vectors(function, problem, self._some(problem, rng), *args)
        return jax.tree.map(lambda rows: quantiles(rows, 0.5), draws), draws

    def series(self, problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Pair, Pairs]]:
        found = evaluate_all(problem, self._some(problem, rng))
        for pair in zip(found.predicted, found.sd, strict=True):
            yield np.array([quantiles(draws, 0.5) for draws in pair]), np.array(pair)

    def _some(self, problem: Problem, rng: np.random.Generator) -> np.ndarray:
        most = _MOST_IF_REFINED if problem.integrator.refinements else _MOST_DRAWS
        return self.vectors[rng.permutation(len(self.vectors))[:most]]


@dataclasses.dataclass(frozen=True)
class Linearised(Uncertainty):
    """A best fit and its covariance. The central values are those of the best fit.

    The function is linearised, because a straight step along a curved ridge would leave it.
    """

    vector: Float[np.ndarray, " parameters"]
    covariance: Matrix

    @property
    def centre(self) -> Float[np.ndarray, " parameters"]:
        return self.vector

    @functools.cached_property
    def root(self) -> Matrix:
        """The derivatives of the vector by independent standard normals."""
        # Decomposing the correlations keeps small variances from being lost beside large ones.
        sd = np.sqrt(np.maximum(np.diag(self.covariance), 1e-300))
        sizes, axes = np.linalg.eigh(self.covariance / sd / sd[:, None])
        return sd[:, None] * axes * np.sqrt(np.maximum(sizes, 0))

    def jacobians(self, function: Function, problem: Problem, *args: Any) -> tuple[Any, Any]:
        """Give the function's values, and their derivatives by the standard normals of `root`."""
        root = self.root
        jacobians, values = map_vectors(
            _with_jacobians, problem, self.vector[None], function, *args
        )
        return jax.tree.map(lambda v: v[0], values), jax.tree.map(lambda s: s[0] @ root, jacobians)

    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        values, jacobians = self.jacobians(function, problem, *args)
        normals = self._normals(rng)
        draws = jax.tree.map(lambda v, s: v + np.tensordot(normals, s, (1, -1)), values, jacobians)
        return values, draws

    def series(self, problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Pair, Pairs]]:
        found, shifts = sensitivities(problem, self.vector[None]), self._normals(rng) @ self.root.T
        for i, (own, jacobians) in enumerate(zip(found.places, found.jacobians, strict=True)):
            centres = np.concatenate([found.evaluation.predicted[i], found.evaluation.sd[i]])
            yield centres, centres[:, None] + shifts[:, own] @ jacobians[0].mT

    def _normals(self, rng: np.random.Generator) -> Float[np.ndarray, "draws parameters"]:
        normals = rng.standard_normal((_MOST_DRAWS, len(self.vector)))
        return np.concatenate([normals, -normals])

    def above_zero(self, centre: np.ndarray, draws: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # a fall is taken in proportion
            return np.where(draws < centre, centre * np.exp(draws / centre - 1), draws)


def _with_jacobians(problem: Problem, vector: Vector, function: Function, *args: Any) -> Any:
    return jax.jacfwd(lambda v: (function(problem, v, *args),) * 2, has_aux=True)(vector)


def quantiles(draws: np.ndarray, shares: Any) -> np.ndarray:
    """Take quantiles along the first axis, over the draws that hold no NaN."""
    sound = draws[~np.isnan(draws).reshape(len(draws), -1).any(axis=1)]
    if not len(sound):
        return np.full(np.shape(shares) + draws.shape[1:], np.nan)
    # NumPy sorts contiguous rows several times as fast as its own quantiles select from columns.
    ordered = np.moveaxis(np.sort(np.moveaxis(sound, 0, -1).copy()), -1, 0)
    places = np.asarray(shares) * (len(sound) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    between = (places % 1).reshape(places.shape + (1,) * (draws.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, below + between * (above - below))[()]

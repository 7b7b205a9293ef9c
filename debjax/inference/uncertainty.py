"""Carrying what is known of the unknowns through any function of them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from debjax.inference.curvature import Matrix
from debjax.inference.problem import Problem, map_vectors
from debjax.inference.unknowns import Vector

type Function = Callable[..., Any]
"""Takes a problem, a vector and any further arguments, and returns a pytree of float arrays."""


class Uncertainty(abc.ABC):
    """A best guess at the vector, and the spread about it."""

    @property
    @abc.abstractmethod
    def centre(self) -> Float[np.ndarray, " unknowns"]:
        """A typical vector."""

    @abc.abstractmethod
    def select(self, indices: list[int]) -> "Uncertainty":
        """The same for some of the unknowns."""

    @abc.abstractmethod
    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        """The function's central values, and draws of them along a new leading axis.

        Draws whose solve failed are NaN, and are left out of the central values.
        """


@dataclasses.dataclass(frozen=True)
class Draws(Uncertainty):
    """Draws from a posterior. The central values are medians."""

    vectors: Float[np.ndarray, "draws unknowns"]
    most: int = 1000

    @property
    def centre(self) -> Float[np.ndarray, " unknowns"]:
        # The middle of a curved ridge may lie off it, so take the draw nearest the middle.
        offsets = (self.vectors - np.median(self.vectors, axis=0)) / (self.vectors.std(0) + 1e-300)
        return self.vectors[np.argmin((offsets**2).sum(axis=1))]

    def select(self, indices: list[int]) -> "Draws":
        return Draws(self.vectors[:, indices], self.most)

    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        chosen = rng.permutation(len(self.vectors))[: self.most]
        draws = map_vectors(function, problem, self.vectors[chosen], *args)
        return jax.tree.map(lambda rows: quantiles(rows, 0.5), draws), draws


@dataclasses.dataclass(frozen=True)
class Linearised(Uncertainty):
    """A best fit and its covariance. The central values are those of the best fit.

    The function is linearised, because a straight step along a curved ridge would leave it.
    """

    vector: Float[np.ndarray, " unknowns"]
    covariance: Matrix

    @property
    def centre(self) -> Float[np.ndarray, " unknowns"]:
        return self.vector

    def select(self, indices: list[int]) -> "Linearised":
        return Linearised(self.vector[indices], self.covariance[np.ix_(indices, indices)])

    def slopes(self, function: Function, problem: Problem, *args: Any) -> tuple[Any, Any]:
        """The function's values, and their derivatives by independent standard normals."""
        sizes, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        slopes, values = map_vectors(_with_slopes, problem, self.vector[None], function, *args)
        return jax.tree.map(lambda v: v[0], values), jax.tree.map(lambda s: s[0] @ root, slopes)

    def push(
        self, function: Function, problem: Problem, rng: np.random.Generator, *args: Any
    ) -> tuple[Any, Any]:
        values, slopes = self.slopes(function, problem, *args)
        normals = rng.standard_normal((1000, len(self.vector)))
        normals = np.concatenate([normals, -normals])

        def draw(value: np.ndarray, slope: np.ndarray) -> np.ndarray:
            change = np.tensordot(normals, slope, (1, -1))
            if not np.all(value >= 0):
                return value + change
            # What is nowhere negative falls in proportion, and so stays above zero.
            with np.errstate(all="ignore"):
                return np.where(change < 0, value * np.exp(change / value), value + change)

        return values, jax.tree.map(draw, values, slopes)


def _with_slopes(problem: Problem, vector: Vector, function: Function, *args: Any) -> Any:
    return jax.jacfwd(lambda v: (function(problem, v, *args),) * 2, has_aux=True)(vector)


def quantiles(draws: np.ndarray, shares: Any) -> np.ndarray:
    """Quantiles along the first axis, over the draws that hold no NaN."""
    sound = draws[~np.isnan(draws).reshape(len(draws), -1).any(axis=1)]
    with np.errstate(invalid="ignore"):
        return np.quantile(sound if len(sound) else draws, shares, axis=0)

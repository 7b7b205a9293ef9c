"""Synthesizing units as the uptake law of a chain's level."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.models.chains.diet import Food, checked_diet, for_each
from debjax.models.chains.uptake import Uptake, further_foods
from debjax.models.parameters import Parameter, Scalar
from debjax.models.stoichiometry.synthesis import complementary, share, substitutable

_HALF, _USE = "half saturation for {}", "{} used for a unit of growth, relative"


class Complementary(Uptake):
    r"""A synthesizing unit that needs all its foods: $f = SU / (1 + SU)$ of each $x_i / k_i$.

    The first food has the level's own `k` and yield. The others' parameters are `k_b`, `c_b`, `k_c`
    and so on.

    Args:
        levels: the foods: 0 for the substrate, "b" or "c" for further ones, or a level's number.
        k: for each food after the first, its half-saturation constant.
        c: how much of it is taken with each unit of the first.
    """

    levels: tuple[Food, ...] = eqx.field(static=True)
    k: tuple[Scalar, ...]
    c: tuple[Scalar, ...]

    equation: ClassVar[str] = (
        "f# = SU / (1 + SU), the complementary unit of x / k over its foods; a food's share of J# "
        "is its c"
    )

    def __init__(self, levels: Sequence[Food], k: Any = math.nan, c: Any = 1.0):
        self.levels = checked_diet(levels)
        self.k, self.c = for_each(len(self.levels) - 1, "further foods", k=k, c=c)

    def parameters(self) -> dict[str, Parameter]:
        return further_foods(self.levels, k=(self.k, _HALF), c=(self.c, _USE))

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return complementary(list(food / jnp.array([k, *self.k])), 1.0)

    def shares(self, food: Array, k: Scalar) -> Float[Array, " foods"]:
        return jnp.array([1.0, *self.c])


class Substitutable(Uptake):
    r"""A synthesizing unit for which any food will do: $f = \sum w_i a_i / (1 + \sum a_i)$.

    Here $a_i = x_i / k_i$, and food $i$ gives the share $a_i / \sum a_j$ of the product. The first
    food has the level's own `k`, and $c = w = 1$.

    Args:
        levels: the foods: 0 for the substrate, "b" or "c" for further ones, or a level's number.
        k: for each food after the first, its half-saturation constant.
        c: how much of it a unit of product takes, as a multiple of the first's.
        w: the greatest rate on it alone, as a multiple of the first's.
    """

    levels: tuple[Food, ...] = eqx.field(static=True)
    k: tuple[Scalar, ...]
    c: tuple[Scalar, ...]
    w: tuple[Scalar, ...]

    equation: ClassVar[str] = (
        "f# = sum of w a / (1 + sum of a) over its foods, with a = x / k; a food's share of J# is "
        "c a / sum of a"
    )

    def __init__(self, levels: Sequence[Food], k: Any = math.nan, c: Any = 1.0, w: Any = 1.0):
        self.levels = checked_diet(levels)
        self.k, self.c, self.w = for_each(len(self.levels) - 1, "further foods", k=k, c=c, w=w)

    def parameters(self) -> dict[str, Parameter]:
        fastest = self.w, "greatest rate on {}, relative"
        return further_foods(self.levels, k=(self.k, _HALF), c=(self.c, _USE), w=fastest)

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return substitutable(list(food / jnp.array([k, *self.k])), [1.0, *self.w])[0]

    def shares(self, food: Array, k: Scalar) -> Float[Array, " foods"]:
        scaled = food / jnp.array([k, *self.k])
        return jnp.array([1.0, *self.c]) * share(scaled, scaled.sum(), 1 / len(self.levels))

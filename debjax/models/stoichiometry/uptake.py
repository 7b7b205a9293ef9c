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

# The meanings of the parameters `k` and `c`, in which {} stands for the food's name.
_MEANING_OF_K = "half saturation for {}"
_MEANING_OF_C = "{} used for a unit of growth, relative"


class Complementary(Uptake):
    r"""The response of a level that needs all of its foods, such as carbon and nitrogen.

    .. math::

        f = \frac{SU}{1 + SU}, \qquad SU = SU\left(\frac{x_1}{k_1}, \frac{x_2}{k_2}, \ldots\right)

    Here :math:`x_i` are the foods, and :math:`SU` is the synthesizing unit that `complementary`
    computes (Kooijman, Andersen and Kooi 2004). Pass it as a level's `law`.

    The first food has the level's own `k` and yield. The parameters of the others are named `k_b`,
    `c_b`, `k_c` and so on. Each of `k` and `c` is one number, or one for each food after the first.

    Args:
        levels: the foods. 0 is the substrate, `"b"` or `"c"` a further substrate, and any other
            number a level.
        k: the half-saturation constants, in mg/L.
        c: how much of each food is taken with a unit of the first, in mg per mg.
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
        return further_foods(self.levels, k=(self.k, _MEANING_OF_K), c=(self.c, _MEANING_OF_C))

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return complementary(list(food / jnp.array([k, *self.k])), 1.0)

    def shares(self, food: Array, k: Scalar) -> Float[Array, " foods"]:
        return jnp.array([1.0, *self.c])


class Substitutable(Uptake):
    r"""The response of a level for which any one of its foods will do, such as two sugars.

    .. math::

        f = \frac{\sum_i w_i a_i}{1 + \sum_i a_i}, \qquad a_i = \frac{x_i}{k_i}

    Here :math:`x_i` are the foods. Food :math:`i` gives the fraction :math:`a_i / \sum_j a_j` of
    the product, as in the synthesizing unit that `substitutable` computes (Kooijman, Andersen and
    Kooi 2004). Pass it as a level's `law`.

    The first food has the level's own `k`, and :math:`c = w = 1`. The parameters of the others are
    named `k_b`, `c_b`, `w_b`, `k_c` and so on. Each of `k`, `c` and `w` is one number, or one for
    each food after the first.

    Args:
        levels: the foods. 0 is the substrate, `"b"` or `"c"` a further substrate, and any other
            number a level.
        k: the half-saturation constants, in mg/L.
        c: how much of each food a unit of product takes, as a multiple of that of the first.
        w: the greatest rate on each food alone, as a multiple of that on the first.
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
        return further_foods(
            self.levels, k=(self.k, _MEANING_OF_K), c=(self.c, _MEANING_OF_C), w=fastest
        )

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return substitutable(list(food / jnp.array([k, *self.k])), [1.0, *self.w])[0]

    def shares(self, food: Array, k: Scalar) -> Float[Array, " foods"]:
        scaled = food / jnp.array([k, *self.k])
        return jnp.array([1.0, *self.c]) * share(scaled, scaled.sum(), 1 / len(self.levels))

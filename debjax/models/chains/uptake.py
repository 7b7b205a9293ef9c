"""Functional responses: how a level's feeding depends on its food.

Each is scaled to reach 1 at saturation, and 1/2 where the food is the level's own `k`.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.models.chains.diet import Food, checked_diet, food_name, for_each, suffix
from debjax.models.parameters import DOMAINS, Parameter, Parametrised, Scalar, as_float, parameter

# Holling's type I has a corner, across which a gradient would be false. It is rounded this wide.
_ROUNDING = 0.01


class Uptake(Parametrised):
    """A functional response. Its parameters count as the level's own."""

    equation: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, food: Array, k: Scalar) -> Scalar:
        """The scaled response `f`."""

    def prey(self) -> tuple[Food, ...] | None:
        """What it eats, if not the level below."""
        return None

    def shares(self, food: Array, k: Scalar) -> ArrayLike:
        """What is taken of each food, for each unit that counts towards `f`."""
        return 1.0


class HollingI(Uptake):
    """In proportion to the food up to `2 k`, and flat beyond. The corner is rounded within 1%."""

    equation: ClassVar[str] = "f# = min(x@ / (2 k#), 1)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        line = food / (2 * k)
        across = (line - 1) / _ROUNDING
        rounded = 1 + _ROUNDING * (across - 1) ** 3 * (across + 3) / 16
        return jnp.where(across < -1, line, jnp.where(across > 1, 1.0, rounded))


class HollingII(Uptake):
    """The disk equation, or Monod's curve."""

    equation: ClassVar[str] = "f# = x@ / (k# + x@)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return food / (k + food)


class HollingIII(Uptake):
    """Sigmoid, as when a predator overlooks a rare prey."""

    hill: Scalar = parameter(2.0, "", "exponent of the sigmoid response", domain="positive")

    equation: ClassVar[str] = "f# = x@^hill# / (k#^hill# + x@^hill#)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        power = _power(food / k, self.hill)
        return power / (1 + power)


class Ivlev(Uptake):
    """Saturating exponentially, as when a gut fills."""

    equation: ClassVar[str] = "f# = 1 - 2^(-x@ / k#)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return -jnp.expm1(-math.log(2) * food / k)


class SeveralPrey(Uptake):
    r"""The disk equation for prey that share the predator's handling time.

    With $u_i = x_i / k_i$, the intake of prey $i$ is $I_m c_i u_i / (1 + \sum_j u_j)$, and $f$ is
    the sum of $w_i c_i u_i / (1 + \sum_j u_j)$. With switching, each $u_i$ is first multiplied by
    $u_i^s / \sum_j u_j^s$. The first prey has the level's own `k`, and $c = w = 1$; the others'
    parameters are `k_b`, `c_b`, `w_b`, `k_c` and so on.

    Args:
        levels: the numbers of the levels eaten; 0 is the substrate, and "b" a further one.
        k: for each prey after the first, its half-saturation constant.
        c: its greatest intake, as a multiple of the first's.
        w: its food value, as a multiple of the first's.
        switching: the exponent $s$, or `None` for no switching.
    """

    levels: tuple[Food, ...] = eqx.field(static=True)
    k: tuple[Scalar, ...]
    c: tuple[Scalar, ...]
    w: tuple[Scalar, ...]
    switching: Scalar | None

    equation: ClassVar[str] = (
        "f# = sum of w c u / (1 + sum of u) over its prey, with u = x / k, or with switching "
        "u^(1 + s#) / sum of u^s#; a prey's share of J# is c u / sum of w c u"
    )

    def __init__(
        self,
        levels: Sequence[Food],
        k: Any = math.nan,
        c: Any = 1.0,
        w: Any = 1.0,
        switching: ArrayLike | None = None,
    ):
        self.levels = checked_diet(levels)
        self.k, self.c, self.w = for_each(len(self.levels) - 1, "further prey", k=k, c=c, w=w)
        self.switching = None if switching is None else as_float(switching)

    def parameters(self) -> dict[str, Parameter]:
        found = further_foods(
            self.levels,
            k=(self.k, "half saturation for {}"),
            c=(self.c, "greatest intake of {}, relative"),
            w=(self.w, "food value of {}, relative"),
        )
        if self.switching is not None:
            meaning = "exponent of switching"
            found["s"] = Parameter(self.switching, "", meaning, DOMAINS["positive"], False)
        return found

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return self._intakes(food, k) @ jnp.array([1.0, *self.w])

    def shares(self, food: Array, k: Scalar) -> Float[Array, " prey"]:
        # With no food at all the level takes nothing, whatever these are.
        food = jnp.where(jnp.any(food > 0), food, 1.0)
        return self._intakes(food, k) / jnp.maximum(self(food, k), 1e-150)

    def _intakes(self, food: Array, k: Scalar) -> Float[Array, " prey"]:
        offered = food / jnp.array([k, *self.k])
        if self.switching is not None:
            liking = _power(offered / jnp.maximum(offered.max(), 1e-150), self.switching)
            offered *= liking / jnp.maximum(liking.sum(), 1e-150)
        return jnp.array([1.0, *self.c]) * offered / (1 + offered.sum())


def further_foods(
    diet: Sequence[Food], **described: tuple[Sequence[Scalar], str]
) -> dict[str, Parameter]:
    """The parameters of each food after the first, from their values and a meaning with `{}`."""
    return {
        name + suffix(place): Parameter(
            values[place - 1],
            f"{{{food}}}" if name == "k" else "",
            meaning.format(food),
            DOMAINS["positive" if name == "k" else "non-negative"],
            known=False,
        )
        for place, food in enumerate(map(food_name, diet[1:]), 1)
        for name, (values, meaning) in described.items()
    }


def _power(base: Array, exponent: Scalar) -> Array:
    """With finite derivatives where there is no food."""
    return jnp.where(base > 0, jnp.where(base > 0, base, 1.0) ** exponent, base * (exponent == 1))

"""Functional responses, which say how a level's feeding depends on its food.

Each is scaled to reach 1 at saturation, and 1/2 where the food equals the level's own `k`.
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
from debjax.numerics.continuity import continuous

# Holling's type I has a corner, across which a gradient would be false. It is rounded this wide.
_ROUNDING = 0.01


class Uptake(Parametrised):
    """A functional response. Its parameters count as the level's own."""

    equation: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, food: Array, k: Scalar) -> Scalar:
        """Compute the scaled functional response :math:`f`.

        Args:
            food: the concentration of food, in mg/L. It is a scalar, or has the shape `(foods,)` if
                `prey` lists the foods.
            k: the level's half-saturation constant, a scalar in the unit of the first food.

        Returns:
            The response, a scalar without a unit. With a single food it runs from 0 to 1.
        """

    def prey(self) -> tuple[Food, ...] | None:
        """Return the foods that this response names, or `None` if it eats the level below."""
        return None

    def shares(self, food: Array, k: Scalar) -> ArrayLike:
        """Compute how much of each food is taken per unit of the level's uptake :math:`J`.

        Args:
            food: the concentration of each food, in mg/L, with the shape `(foods,)`.
            k: the level's half-saturation constant, a scalar in the unit of the first food.

        Returns:
            A factor for each food, or 1 for a response to a single food.
        """
        return 1.0


class HollingI(Uptake):
    r"""Holling's type I response, which rises in proportion to the food and then is flat.

    .. math::

        f = \min\left(\frac{x}{2 k}, 1\right)

    Here :math:`x` is the food and :math:`k` the level's half-saturation constant. The corner is
    rounded within 1% of :math:`x = 2 k`, so that gradients are right. Pass it as a level's `law`.
    """

    equation: ClassVar[str] = "f# = min(x@ / (2 k#), 1)"

    @continuous
    def __call__(self, food: Array, k: Scalar) -> Scalar:
        line = food / (2 * k)
        across = (line - 1) / _ROUNDING
        rounded = 1 + _ROUNDING * (across - 1) ** 3 * (across + 3) / 16
        return jnp.where(across < -1, line, jnp.where(across > 1, 1.0, rounded))


class HollingII(Uptake):
    r"""Holling's type II response, also called the disk equation or Monod's curve.

    .. math::

        f = \frac{x}{k + x}

    Here :math:`x` is the food and :math:`k` the level's half-saturation constant. It is the default
    `law` of a level.
    """

    equation: ClassVar[str] = "f# = x@ / (k# + x@)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return food / (k + food)


class HollingIII(Uptake):
    r"""Holling's type III response, which is sigmoid, as when a predator overlooks a rare prey.

    .. math::

        f = \frac{x^n}{k^n + x^n}

    Here :math:`x` is the food and :math:`k` the level's half-saturation constant. Pass it as a
    level's `law`.

    Args:
        hill: the exponent :math:`n`, a positive scalar without a unit.
    """

    hill: Scalar = parameter(2.0, "", "exponent of the sigmoid response", domain="positive")

    equation: ClassVar[str] = "f# = x@^hill# / (k#^hill# + x@^hill#)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        power = _power(food / k, self.hill)
        return power / (1 + power)


class Ivlev(Uptake):
    """Ivlev's response, which saturates exponentially, as when a gut fills.

    .. math::

        f = 1 - 2^{-x / k}

    Here :math:`x` is the food and :math:`k` the level's half-saturation constant. Pass it as a
    level's `law`.
    """

    equation: ClassVar[str] = "f# = 1 - 2^(-x@ / k#)"

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return -jnp.expm1(-math.log(2) * food / k)


class SeveralPrey(Uptake):
    r"""The disk equation for several prey that share the predator's handling time.

    .. math::

        f = \frac{\sum_i w_i c_i u_i}{1 + \sum_j u_j}, \qquad u_i = \frac{x_i}{k_i}

    The intake of prey :math:`i` is :math:`I_m c_i u_i / (1 + \sum_j u_j)`, where :math:`I_m` is the
    level's maximum uptake rate. With switching, each :math:`u_i` is first multiplied by
    :math:`u_i^s / \sum_j u_j^s`. Without it, this is exercise 2.2.3 in chapter I of Metz and
    Diekmann (1986). Pass it as a level's `law`.

    The first prey has the level's own `k`, and :math:`c = w = 1`. The parameters of the others are
    named `k_b`, `c_b`, `w_b`, `k_c` and so on. Each of `k`, `c` and `w` is one number, or one for
    each prey after the first.

    Args:
        levels: the numbers of the levels eaten. 0 is the substrate, and `"b"` a further substrate.
        k: the half-saturation constants, in mg/L.
        c: the greatest intakes, as multiples of that of the first prey.
        w: the food values, as multiples of that of the first prey.
        switching: the exponent :math:`s`, a positive scalar, or `None` for no switching.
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
            found["s"] = Parameter(self.switching, "", meaning, DOMAINS["positive"], known=False)
        return found

    def prey(self) -> tuple[Food, ...]:
        return self.levels

    def __call__(self, food: Array, k: Scalar) -> Scalar:
        return self._intakes(food, k) @ jnp.array([1.0, *self.w])

    @continuous
    def shares(self, food: Array, k: Scalar) -> Float[Array, " prey"]:
        # With no food at all the level takes nothing, whatever these are.
        food = jnp.where(jnp.any(food > 0), food, 1.0)
        return self._intakes(food, k) / jnp.maximum(self(food, k), 1e-150)

    @continuous
    def _intakes(self, food: Array, k: Scalar) -> Float[Array, " prey"]:
        """Return the intake of each prey, as a multiple of the maximum uptake rate."""
        offered = food / jnp.array([k, *self.k])
        if self.switching is not None:
            preference = _power(offered / jnp.maximum(offered.max(), 1e-150), self.switching)
            offered *= preference / jnp.maximum(preference.sum(), 1e-150)
        return jnp.array([1.0, *self.c]) * offered / (1 + offered.sum())


def further_foods(
    diet: Sequence[Food], **described: tuple[Sequence[Scalar], str]
) -> dict[str, Parameter]:
    """Declare the parameters of each food after the first.

    Each keyword is a parameter's name. It holds the values, and a meaning in which `{}` stands for
    the food's name.
    """
    found = {}
    for index, food in enumerate(map(food_name, diet[1:]), 1):
        for name, (values, meaning) in described.items():
            found[name + suffix(index)] = Parameter(
                value=values[index - 1],
                unit=f"{{{food}}}" if name == "k" else "",
                meaning=meaning.format(food),
                domain=DOMAINS["positive" if name == "k" else "non-negative"],
                known=False,
            )
    return found


@continuous
def _power(base: Array, exponent: Scalar) -> Array:
    """Return `base ** exponent`, with derivatives that stay finite where the base is 0."""
    return jnp.where(base > 0, jnp.where(base > 0, base, 1.0) ** exponent, base * (exponent == 1))

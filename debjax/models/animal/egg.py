"""The embryo, whose reserve is such that it is born with its mother's reserve density `e_b`.

With `u^3 = g / (g + e)`, which rises from 0 as the reserve density `e` falls, the scaled length is
`l = 3 g u / A`, where `A` is a constant plus the integral of `3 u^3 / (1 - u^3)` (Kooijman 2010,
chapter 2). So the whole embryo follows from its length at birth, and that is the root of one
equation: its maturity is then `E_Hb`. The integrals are taken over `w = -log(1 - u)`, in which
they are smooth even when little reserve is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.models.animal.integrals import gauss
from debjax.models.animal.physiology import Physiology
from debjax.models.parameters import Scalar
from debjax.numerics.nonlinear.roots import bracketed_newton

RULE = gauss(32)
# Growth stops at l_b = e_b. The root is sought somewhat further, so that it is smooth there.
_BEYOND = 1.25
# How far, in logarithms, a root may be from its value for k = 1.
_WIDTH = 12.0

type AtNodes = Float[Array, " nodes"]


class Egg(NamedTuple):
    """An egg's reserve in J, and its age in days at `T_ref` and structural length at birth."""

    E_0: Scalar
    a_b: Scalar
    L_b: Scalar


class Embryo(NamedTuple):
    """An embryo at the nodes of `RULE`.

    Attributes:
        da: The slope of its age by the rule's variable, in days at `T_ref`.
        L: Its structural length, in cm.
        p_C: Its mobilisation, in J/d.
    """

    da: AtNodes
    L: AtNodes
    p_C: AtNodes


class _Path:
    """What is known of an embryo from `g` and `e_b` alone. Time is in units of `1 / k_M`."""

    def __init__(self, g: Array, e_b: Array):
        self.g = g
        self.u_b = jnp.cbrt(g / (g + e_b))
        w_b = jnp.log1p(g / e_b) + jnp.log1p(self.u_b * (1 + self.u_b))
        self.u = -jnp.expm1(-w_b * RULE.nodes)
        quadratic = 1 + self.u * (1 + self.u)
        self.reserve = (1 - self.u) * quadratic  # e / (g + e)
        self.stretch = w_b / quadratic
        slope = 3 * self.u**3 * self.stretch
        self.rise, self.whole_rise = slope @ RULE.running, slope @ RULE.weights

    def first(self, l_b: Array) -> Array:
        """Return `A` in the fresh egg."""
        return 3 * self.g * self.u_b / l_b - self.whole_rise

    def course(self, l_b: Array) -> tuple[AtNodes, AtNodes, AtNodes]:
        """Return the slope of the age, the length and the mobilisation, all scaled."""
        inverse = 1 / (self.first(l_b) + self.rise)
        length = 3 * self.g * self.u * inverse
        return 9 * self.stretch * inverse, length, self.reserve * length**2 * (self.g + length)

    def maturity(self, l_b: Array, k: Array) -> Array:
        """Return the scaled maturity at birth, which is `l_b^3` if `k` is 1."""
        pace, _, mobilised = self.course(l_b)
        to_go = pace @ (RULE.weights[:, None] - RULE.running)
        return (mobilised * pace * jnp.exp(-k * to_go)) @ RULE.weights


def _scaled_maturity(animal: Physiology) -> Array:
    return animal.E_Hb * animal.kap / ((1 - animal.kap) * animal.E_G * animal.L_m**3)


@jax.jit
def egg(animal: Physiology, e_b: ArrayLike) -> Egg:
    """Solve for the egg that hatches with the scaled reserve density `e_b`, a single number.

    The result is continued a little below `least_reserve`, and is NaN well below it.
    """
    e_b, g, k = jnp.asarray(e_b, float), animal.g, animal.k
    path, wanted = _Path(g, e_b), jnp.log(_scaled_maturity(animal))

    def excess(log_length: Array) -> Array:
        return jnp.log(path.maturity(jnp.exp(log_length), k)) - wanted

    start = jnp.minimum(wanted / 3, jnp.log(e_b))
    l_b = jnp.exp(bracketed_newton(excess, start - _WIDTH, jnp.log(_BEYOND * e_b), start))
    return Egg(
        E_0=g * animal.E_m * (3 * g * animal.L_m / path.first(l_b)) ** 3,
        a_b=path.course(l_b)[0] @ RULE.weights / animal.k_M,
        L_b=l_b * animal.L_m,
    )


@jax.jit
def least_reserve(animal: Physiology) -> Scalar:
    """Return `e_min`, the reserve density below which an embryo stops growing before its birth."""
    wanted = jnp.log(_scaled_maturity(animal))

    def excess(log_reserve: Array) -> Array:
        e_b = jnp.exp(log_reserve)
        return jnp.log(_Path(animal.g, e_b).maturity(e_b, animal.k)) - wanted

    start = wanted / 3
    return jnp.exp(bracketed_newton(excess, start - _WIDTH, start + _WIDTH, start))


def embryo(animal: Physiology, e_b: Array, L_b: Array) -> Embryo:
    """Return the course of the embryo that is born at the length `L_b` with the reserve `e_b`."""
    pace, length, mobilised = _Path(animal.g, e_b).course(L_b / animal.L_m)
    return Embryo(pace / animal.k_M, length * animal.L_m, mobilised * animal.p_Am * animal.L_m**2)

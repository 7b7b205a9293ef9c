"""Ageing at constant food, and what follows from it: life spans and the population's growth rate.

Damage is a chain of three integrals of the mobilisation. They are taken by Gauss's rule on panels
that end at birth, metamorphosis and puberty, and widen with age. Times are days at `T_ref`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.models.animal.egg import RULE, embryo
from debjax.models.animal.integrals import Gauss, exprel, gauss
from debjax.models.animal.life_cycle import LifeCycle
from debjax.models.animal.physiology import Physiology
from debjax.models.parameters import Scalar
from debjax.numerics.nonlinear.roots import bracketed_newton

_PANEL = gauss(16)
_PANELS = 24
_SHORT = gauss(64)
# The table ends where this cumulative hazard is passed, and survival is 1e-35.
_LAST_HAZARD = 80.0
# That time is sought among these multiples of the Weibull life span.
_HORIZONS = np.geomspace(1e-5, 1e5, 801)
# A larger exponent would overflow, and no animal lives to see it.
_LARGEST_EXPONENT = 200.0
# Above this share of the births from the table's last node, the table is too short.
_LARGEST_TAIL = 1e-10

type AtNodes = Float[Array, " nodes"]


class Ageing(NamedTuple):
    """An animal's damage.

    Attributes:
        Q: The ageing acceleration times the structural volume, in cm^3/d^2.
        H: The hazard times the structural volume, in cm^3/d.
        hazard: The cumulative hazard, which is minus the logarithm of the survival.
    """

    Q: Array
    H: Array
    hazard: Array


class LifeTable(NamedTuple):
    """A life from the laying of the egg, at the nodes of a quadrature rule over age.

    Attributes:
        age: The age, in days at `T_ref`.
        weight: The integral of anything over age is its sum with these weights.
        L: The structural length, in cm.
        s: The acceleration.
        S: The survival.
        R: The eggs a day.
        born: 1 after birth, and 0 before.
        adult: 1 after puberty, and 0 before.
    """

    age: AtNodes
    weight: AtNodes
    L: AtNodes
    s: AtNodes
    S: AtNodes
    R: AtNodes
    born: AtNodes
    adult: AtNodes


def _unaged() -> Ageing:
    return Ageing(*jnp.zeros(3))


def _ageing_acceleration(animal: Physiology, Q: Array, mobilised: Array) -> Array:
    """Return what `Q` becomes while this much reserve is mobilised, in J."""
    exponent = jnp.minimum(animal.s_G * mobilised / (animal.E_m * animal.L_m**3), _LARGEST_EXPONENT)
    return Q + animal.ageing(Q, mobilised) * exprel(exponent)


def _aged(
    animal: Physiology, start: Ageing, rule: Gauss, dt: Array, L: Array, p_C: Array
) -> tuple[Array, Ageing]:
    """Return the cumulative hazard at nodes of the shape (panels, order), and the last damage."""
    earlier = 1 - np.tri(len(dt))

    def integral(rate: Array) -> tuple[Array, Array]:
        totals = (rate * dt) @ rule.weights
        return (totals @ earlier)[:, None] + (rate * dt) @ rule.running, totals.sum()

    mobilised, all_mobilised = integral(p_C)
    H, last_H = integral(_ageing_acceleration(animal, start.Q, mobilised))
    hazard, last_hazard = integral((start.H + H) / L**3)
    last_Q = _ageing_acceleration(animal, start.Q, all_mobilised)
    return start.hazard + hazard, Ageing(last_Q, start.H + last_H, start.hazard + last_hazard)


def in_the_egg(animal: Physiology, e_b: Array, L_b: Array) -> tuple[LifeTable, Ageing]:
    """Tabulate the embryo that is born at the length `L_b` with the reserve density `e_b`."""
    da, L, p_C = embryo(animal, e_b, L_b)
    hazard, last = _aged(animal, _unaged(), RULE, da[None], L[None], p_C[None])
    none = jnp.zeros_like(L)
    age, weight = da @ RULE.running, da * RULE.weights
    return LifeTable(age, weight, L, none + 1, jnp.exp(-hazard[0]), none, none, none), last


def _after_birth(
    cycle: LifeCycle, start: Ageing, ends: list[Array], panels: int
) -> tuple[LifeTable, Ageing]:
    """Tabulate the stages that end at these times since birth, all without reproduction."""
    begin, end = (jnp.stack(t)[:, None, None] for t in ([jnp.zeros(()), *ends[:-1]], ends))
    # The first panels resolve the early growth, and the decline of a fast-growing population.
    first = jnp.minimum(cycle.length(begin) / (cycle.L_i * cycle.r_B), cycle.a_b + begin)
    first = jax.lax.stop_gradient(first)
    width = jnp.log1p((end - begin) / first) / panels
    grown = jnp.expm1(width * (np.arange(panels)[:, None] + _PANEL.nodes))
    t = (begin + first * grown).reshape(-1, len(_PANEL.nodes))
    dt = (first * width * (1 + grown)).reshape(t.shape)
    L = cycle.length(t)
    hazard, last = _aged(cycle.animal, start, _PANEL, dt, L, cycle.fluxes(L).p_C)
    # Where damage explodes within a panel, its interpolant may swing below 0.
    S = jnp.exp(-jnp.abs(hazard))
    none, weight = jnp.zeros_like(L), dt * _PANEL.weights
    columns = (cycle.a_b + t, weight, L, cycle.acceleration(L), S, none, none + 1, none)
    return LifeTable(*(column.ravel() for column in columns)), last


def _larval_end(cycle: LifeCycle, end: Array) -> list[Array]:
    """Return the end of the stage before metamorphosis, if there is such a stage."""
    return [jnp.where(end < cycle.t_j, end, cycle.t_j)] if cycle.animal.accelerates else []


def _horizon(cycle: LifeCycle, start: Ageing) -> Scalar:
    """Return a time since birth by which no animal is left, from a crude sum of positive terms."""
    animal = cycle.animal
    times = jnp.cbrt(6 * cycle.L_i / (animal.h_a * cycle.f * cycle.s_M * animal.v)) * _HORIZONS
    dt, L = times * np.log(_HORIZONS[1] / _HORIZONS[0]), cycle.length(times)
    Q = _ageing_acceleration(animal, start.Q, jnp.cumsum(cycle.fluxes(L).p_C * dt))
    hazard = jnp.cumsum((start.H + jnp.cumsum(Q * dt)) / L**3 * dt)
    is_past = hazard > _LAST_HAZARD
    return jnp.where(is_past[-1], jnp.min(jnp.where(is_past, times, jnp.inf)), jnp.nan)


@jax.jit
def newborn_ageing(cycle: LifeCycle) -> Ageing:
    """Return the damage with which an animal is born."""
    return in_the_egg(cycle.animal, cycle.f, cycle.L_b)[1]


@jax.jit
def life_table(cycle: LifeCycle, from_birth: ArrayLike = False) -> LifeTable:
    """Tabulate a whole life. With `from_birth`, age and ageing begin at birth, as in DEBtool."""
    early, damage = in_the_egg(cycle.animal, cycle.f, cycle.L_b)
    damage = Ageing(*(jnp.where(from_birth, 0.0, value) for value in damage))
    early = early._replace(weight=jnp.where(from_birth, 0.0, early.weight))
    end = _horizon(*jax.lax.stop_gradient((cycle, damage)))
    t_p = jnp.where(cycle.matures & (cycle.t_p < end), cycle.t_p, end)
    late, _ = _after_birth(cycle, damage, [*_larval_end(cycle, end), t_p, end], _PANELS)
    adult = late.born * (np.arange(len(late.age))[::-1] < _PANELS * len(_PANEL.nodes))
    late = late._replace(R=adult * cycle.adult_reproduction(late.L), adult=adult)
    table = LifeTable(*map(jnp.concatenate, zip(early, late, strict=True)))
    return table._replace(age=table.age - jnp.where(from_birth, cycle.a_b, 0.0))


@jax.jit
def survival(cycle: LifeCycle, t: Scalar) -> Scalar:
    """Return the share of the eggs that are alive at one time since birth."""
    t = jnp.where(t < 0, 0.0, t)
    _, last = _after_birth(cycle, newborn_ageing(cycle), [*_larval_end(cycle, t), t], 8)
    return jnp.exp(-jnp.abs(last.hazard))


@jax.jit
def growth_rate(table: LifeTable) -> Scalar:
    """Solve the Euler-Lotka equation. The rate is NaN if no animal lives to lay an egg."""
    births = table.weight * table.S * table.R
    any_births = jnp.any(births > 0)
    # Stand-ins keep a rate that does not exist from spoiling the gradients of its neighbours.
    births = jnp.where(any_births, births, table.born)
    lays = births > 0
    log_births = jnp.where(lays, jnp.log(jnp.where(lays, births, 1.0)), -jnp.inf)

    def shortfall(r: Array) -> Array:
        return -jax.nn.logsumexp(log_births - r * table.age)

    youngest = jnp.min(jnp.where(lays, table.age, jnp.inf))
    bound = (jnp.abs(shortfall(jnp.zeros(()))) + 1) / youngest
    r = bracketed_newton(shortfall, -bound, bound, 0.0, scale=1 / table.age[-1])
    is_complete = log_births[-1] - r * table.age[-1] < np.log(_LARGEST_TAIL)
    return jnp.where(any_births & is_complete, r, jnp.nan)


@jax.jit
def demography(cycle: LifeCycle) -> dict[str, Scalar]:
    """Return the mean life span `a_m`, the lifetime eggs `R_0`, and both growth rates."""

    def summarise(from_birth: Array) -> tuple[Scalar, Scalar, Scalar]:
        table = life_table(cycle, from_birth)
        return table.weight @ table.S, table.weight @ (table.S * table.R), growth_rate(table)

    a_m, R_0, r = jax.vmap(summarise)(jnp.array([False, True]))
    return {"a_m": a_m[0], "R_0": R_0[0], "r": r[0], "r_debtool": r[1]}


def _ageing_rates(cycle: LifeCycle) -> tuple[Scalar, Scalar]:
    """Return the Weibull and Gompertz rates of an animal that is fully grown from the start."""
    animal = cycle.animal
    L, flow = cycle.f * animal.L_m - animal.L_T, cycle.f * animal.v
    return jnp.cbrt(animal.h_a * flow / (6 * L)), animal.s_G * flow * L**2 / animal.L_m**3


def short_survival(cycle: LifeCycle, age: Array) -> Array:
    """Return the survival to these ages if growth takes no time, as most of Add-my-Pet assumes."""
    h_W, h_G = _ageing_rates(cycle)
    return jnp.exp(-((h_W * age) ** 3) * exprel(jnp.minimum(h_G * age, _LARGEST_EXPONENT), 3))


@jax.jit
def short_life_span(cycle: LifeCycle) -> Scalar:
    """Return the integral of `short_survival`."""
    h_W, h_G = jax.lax.stop_gradient(_ageing_rates(cycle))
    # The cumulative hazard is 40 at this age if h_G is 0, and at least 40 at `end` for any h_G.
    plain = 40 ** (1 / 3) / h_W
    x = jnp.abs(h_G) * plain + 1e-9
    factor = jnp.where(h_G > 0, jnp.log1p(x + x**2 / 2 + x**3 / 6) / x, jnp.sqrt(1 + x / 2))
    end = plain * factor
    return end * (short_survival(cycle, end * _SHORT.nodes) @ _SHORT.weights)

"""One step of any diffrax solver, taken in the logarithms of the positive states.

A positive state is stored as its logarithm, so it keeps its relative accuracy however far it falls.
Logarithms fail in two cases, and for such a step the state is integrated as it is:

- It is exactly 0. If nothing feeds it, it stays exactly 0.
- It is being fed far more than it holds, as when a feed starts on an exhausted substrate.
"""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.llvm import usually
from debjax.numerics.ode.system import System

# An empty state is stored as _EMPTY + x. The sum is _EMPTY, but it carries the derivative of x.
_EMPTY = -1e300
# Rates per unit of a rarer state are evaluated here, where products of two states do not underflow.
_LOG_FLOOR = -340.0
# Absent states are solved for in this unit. Pivoting then never mixes their rows with others, whose
# round-off would seed a population, or a derivative, that goes on to grow exponentially.
_ABSENT_UNIT = 2.0**-100
# A state that would gain more than this many times itself in a step is integrated as it is.
_FLOODED = 3.0
# An absent state has no error to control, so its derivative may grow by this many e-folds a step.
_ABSENT_GROWTH = 0.5


def encode(x: Float[Array, "*batch n"], positive: Any) -> Float[Array, "*batch n"]:
    """Return the stored form of the states `x`. It is NaN for a positive state that is negative."""
    empty = x == 0
    logged = jnp.log(jnp.where(positive & ~empty, x, 1.0))
    return jnp.where(positive, jnp.where(empty, _EMPTY + x, logged), x)


def decode(stored: Float[Array, "*batch n"], positive: Any) -> Float[Array, "*batch n"]:
    """Return the states from their stored form, which inverts `encode`."""
    empty = is_empty(stored, positive)
    unlogged = jnp.exp(jnp.where(positive, stored, 0.0))
    return jnp.where(positive, jnp.where(empty, stored - _EMPTY, unlogged), stored)


def is_empty(stored: Float[Array, "*batch n"], positive: Any) -> Bool[Array, "*batch n"]:
    """Return a mask of the positive states that are exactly 0, and not merely tiny."""
    return positive & (stored <= _EMPTY)


def apply_bolus(system: System, t: Array, stored: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the stored states just after any bolus that `system` adds at the time `t`."""
    bolus = system.bolus(t)
    if bolus is None:
        return stored
    amount, receives = bolus
    positive = system.positive()
    receives = receives & ((amount != 0) | (stored > _LOG_FLOOR) | is_empty(stored, positive))
    after = jnp.where(receives, decode(stored, positive) + amount, 1.0)
    return jnp.where(receives, encode(after, positive), stored)


class LogStateSolver(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver that steps a `System`, given as `args`, between stored states.

    It keeps nothing from one step to the next, so any step can be repeated alone for its
    derivative. The error that it returns is in units of the tolerance.

    Attributes:
        solver: The method that takes each step.
        tolerance: The relative error allowed in a step.
        instant: A duration too short to matter, in which a state may leave zero.
    """

    solver: diffrax.AbstractSolver
    tolerance: Float[Array, ""]
    instant: Float[Array, ""]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return _relative_rates(args, t0, y0, t0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]:
        y1, error = self.advance(args, t0, t1, y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    @eqx.filter_jit  # diffrax traces a step several times
    def advance(
        self,
        system: System,
        t0: Array,
        t1: Array,
        stored: Float[Array, " n"],
        linear: Bool[Array, " n"] | None = None,
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the stored states at `t1`, and their signed errors in units of the tolerance.

        The states that are marked as `linear` are integrated as they are, and the error of each is
        relative to the larger of its values at the two ends.
        """
        positive = system.positive()
        duration = t1 - t0
        stored = system.resumed(t0, stored)
        segment_time = t0 + duration / 2
        # Looking near the end of the step sees a feed that ramps up from, or down to, nothing.
        growth = jax.lax.stop_gradient(
            _relative_rates(system, t1 - 1e-6 * duration, stored, segment_time)
        )
        empty = is_empty(stored, positive)
        leaving = positive & (jnp.where(empty, jnp.abs(growth), growth) * self.instant > 0.01)
        flooded = positive & (growth * duration > _FLOODED)
        if linear is not None:
            flooded |= positive & linear & (stored > _LOG_FLOOR)
        ordinary = usually(~(empty | leaving | flooded), decisive=True)
        # Where `ordinary` is assumed, these three become constants, and the other cases drop out.
        logged = positive & ordinary
        empty = empty & ~ordinary
        leaving = leaving & ~ordinary
        absent = empty & ~leaving
        unit = jnp.where(absent, _ABSENT_UNIT, 1.0)

        def field(t: Any, y: Array, _: Any) -> Array:
            unlogged = _floored_exp(y, logged)
            # The barrier stops XLA from computing x again inside each rate.
            x = jax.lax.optimization_barrier(jnp.where(logged, unlogged, y * unit))
            rates = system.rates(t, x, segment_time)
            return _divide(rates, jnp.where(logged, unlogged, unit))

        term = diffrax.ODETerm(field)
        start = jnp.where(logged, stored, decode(stored, positive) / unit)
        solver_state = self.solver.init(term, t0, t1, start, None)
        taken: Any = self.solver.step(term, t0, t1, start, None, solver_state, False)
        end, error, _, _, result = taken

        unlogged_end = jnp.where(logged, 1.0, end * unit)
        size = jnp.abs(unlogged_end) + jnp.where(positive, 0.0, system.scale())
        if linear is not None:
            size = jnp.where(linear, jnp.maximum(size, jnp.abs(start * unit)), size)
        error = error / (self.tolerance * jnp.where(logged, 1.0, size))
        error = jnp.where(absent, (jnp.maximum(growth, 0) * duration / _ABSENT_GROWTH) ** 5, error)
        # No relative error can be met on leaving zero, so it is done in a few instants.
        error = jnp.where(leaving & empty, jnp.inf, error)
        error = jnp.where(leaving & (duration <= self.instant), 0.0, error)
        first_gain = duration * growth * jnp.exp(_LOG_FLOOR)
        unlogged_end = jnp.where(leaving & empty & (unlogged_end <= 0), first_gain, unlogged_end)
        # A state fed by one that is only now leaving zero waits for the next instant.
        unlogged_end = jnp.where(
            absent, unlogged_end - jax.lax.stop_gradient(unlogged_end), unlogged_end
        )

        after = jnp.where(logged, end, encode(unlogged_end, positive))
        valid = jnp.isfinite(after) & (result == diffrax.RESULTS.successful)
        return apply_bolus(system, t1, after), jnp.where(valid, error, jnp.inf)


def _relative_rates(system: System, t: Array, stored: Array, segment_time: Array) -> Array:
    """Return each rate divided by its state, or by `abs(x) + scale` for a signed state."""
    positive = system.positive()
    x = jnp.where(positive, _floored_exp(stored, positive), stored)
    return system.rates(t, x, segment_time) / jnp.where(positive, x, jnp.abs(x) + system.scale())


def _floored_exp(y: Float[Array, " n"], logged: Any) -> Float[Array, " n"]:
    """Return the exponentials of the `logged` states, and no less than `exp(_LOG_FLOOR)`."""
    above_floor = usually(~(logged & (y <= _LOG_FLOOR)))
    return jnp.exp(jnp.where(logged & above_floor, y, _LOG_FLOOR))


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    """Divide, with derivatives that never form powers of a denominator that may be 1e-150."""
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _divide(*primals)
    reciprocal = _divide(jnp.ones_like(quotient), primals[1])
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal

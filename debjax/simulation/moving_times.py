"""Derivatives by the output times and by the starting time, which the solvers hold fixed.

The states are carried from the fixed time to the one that moves by a step of length 0. That step
changes no value, and is taken only when something is differentiated.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from debjax.errors import InputError
from debjax.jax_internals.tracing import is_traced
from debjax.models.parameters import Scalar
from debjax.simulation.run import Run
from debjax.simulation.structured_run import StructuredRun
from debjax.simulation.switches import may_slide

# The classical Runge-Kutta method, which gives the right derivatives up to the fourth.
_NODES = np.array([0, 1 / 2, 1 / 2, 1])
_WEIGHTS = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])


def to_moving_time(system: Run | StructuredRun, t: Scalar, y: PyTree) -> PyTree:
    """Return the states `y` that were solved for at `t`, with their derivative by `t`."""
    fixed = jax.lax.stop_gradient(t)
    return _carried(system, fixed, t - fixed, y)


def from_moving_time(system: Run | StructuredRun, t: Scalar, y: PyTree) -> PyTree:
    """Return what to start a solve from, for the states `y` at a starting time `t` that moves."""
    return _carried(system, t, jax.lax.stop_gradient(t) - t, y)


def _carried(system: Run | StructuredRun, t: Scalar, duration: Scalar, y: PyTree) -> PyTree:
    if may_slide(system):  # the states then follow neither side's rates
        return jax.tree.map(functools.partial(jnp.add, _undifferentiated(duration)), y)
    return _unchanged(system, t, duration, y)


@eqx.filter_custom_jvp
def _unchanged(system: Any, t: Scalar, duration: Scalar, y: PyTree) -> PyTree:
    return y


@_unchanged.def_jvp
def _unchanged_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    return eqx.filter_jvp(_step, primals, tangents)


def _step(system: Any, t: Scalar, duration: Scalar, y: PyTree) -> PyTree:
    system, t, states = _held_if_singular(system, t, y)
    if isinstance(system, Run):
        positive = system.positive()
    else:
        positive = {name: name in system.positive for name in y}

    def moved(rates: PyTree, length: Scalar, start: PyTree = states) -> PyTree:
        return jax.tree.map(lambda x, rate: x + length * rate, start, rates)

    def feasible(rate: Any, x: Any, is_positive: Any) -> Any:
        """An empty pool loses nothing, and an infinite rate must not spoil the values."""
        return jnp.where(jnp.isfinite(rate) & ~(is_positive & (x <= 0) & (rate < 0)), rate, 0.0)

    def stage(carry: tuple[PyTree, PyTree], row: Any) -> tuple[tuple[PyTree, PyTree], None]:
        (rates, end), (node, weight) = carry, row
        rates = system.rates(t + node * duration, moved(rates, node * duration), t)
        rates = jax.tree.map(feasible, rates, y, positive)
        return (rates, moved(rates, weight * duration, end)), None

    return jax.lax.scan(stage, (jax.tree.map(jnp.zeros_like, y), y), (_NODES, _WEIGHTS))[0][1]


def _held_if_singular(system: Any, t: Scalar, y: PyTree) -> tuple[Any, Scalar, PyTree]:
    """Return the arguments, with no derivative if a rate is infinite, as `t^-0.5` is at 0."""
    rates = jax.tree.leaves(system.rates(t, y, t))
    finite = jnp.stack([jnp.isfinite(rate).all() for rate in rates]).all()
    numbers, rest = eqx.partition((system, t, y), is_traced)
    held = jax.tree.map(lambda x: jnp.where(finite, x, jax.lax.stop_gradient(x)), numbers)
    return eqx.combine(held, rest)


@eqx.filter_custom_jvp
def _undifferentiated(duration: Scalar) -> Scalar:
    return jnp.zeros_like(duration)


@_undifferentiated.def_jvp
def _refuse(primals: tuple[Scalar], tangents: tuple[Scalar | None]) -> tuple[Scalar, Scalar]:
    if tangents[0] is not None:
        raise InputError(
            "this model's rates jump at a threshold of a state, so it cannot be differentiated by "
            "the output times or the starting time. Hold those fixed with jax.lax.stop_gradient."
        )
    return jnp.zeros_like(primals[0]), jnp.zeros_like(primals[0])

"""A Runge-Kutta method that keeps whatever a short Euler step keeps, such as positive counts.

It is Ketcheson's SSPRK(10,4): ten Euler steps of a sixth of the step each, mixed with positive
weights. It is of order 4, and goes nearly twice as far for its work as the usual one of order 3.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

REACH = 6.0
"""A step may be this many times the longest safe Euler step."""

STAGES = 10

_NODES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
# What each Euler step gives to the result, and how much of the start replaces it in the next stage.
_KEPT = np.array([0, 0, 0, 0, 9 / 25, 0, 0, 0, 0, 3 / 5])
_RESTART = np.array([0, 0, 0, 0, 3 / 5, 0, 0, 0, 0, 0])
_START_KEPT = 1 / 25
# The method's weights are all 1/10. These others are of order 3.
_ERROR = 1 / 10 - np.array([0, 2 / 9, 0, 0, 5 / 18, 1 / 3, 0, 0, 0, 1 / 6])

type Field = Callable[[Array, PyTree], PyTree]


def step(field: Field, t0: Array, t1: Array, start: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The state at `t1`, an estimate of its error, and the stages along a leading axis."""
    duration = t1 - t0

    def stage(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        (point, result, error), (node, kept, restart, miss) = carry, weights
        # The barrier stops XLA from computing the slope again for each sum that it enters.
        slope = jax.lax.optimization_barrier(field(t0 + node * duration, point))
        euler = _mix(1.0, point, duration / REACH, slope)
        following = _mix(restart, start, 1 - restart, euler)
        return (following, _mix(1.0, result, kept, euler), _mix(1.0, error, miss, slope)), point

    carry = start, _scaled(_START_KEPT, start), _scaled(0.0, start)
    (_, result, error), stages = jax.lax.scan(stage, carry, (_NODES, _KEPT, _RESTART, _ERROR))
    return result, _scaled(duration, error), stages


def step_back(
    field: Callable[[Any, Array, PyTree], PyTree],
    inputs: Any,
    t0: Array,
    t1: Array,
    stage_at: Callable[[Array], PyTree],
    to_inputs: Any,
    to_result: PyTree,
) -> tuple[Any, PyTree]:
    """The transpose of a step whose stages are known: `to_inputs` added to, and the start's."""
    duration = t1 - t0

    def stage(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], None]:
        (to_inputs, to_following, to_start), (index, node, kept, restart) = carry, weights
        to_euler = _mix(kept, to_result, 1 - restart, to_following)
        pull = jax.vjp(lambda i, y: field(i, t0 + node * duration, y), inputs, stage_at(index))[1]
        gained, to_point = pull(_scaled(duration / REACH, to_euler))
        to_inputs = _mix(1.0, to_inputs, 1.0, gained)
        to_start = _mix(1.0, to_start, restart, to_following)
        return (to_inputs, _mix(1.0, to_euler, 1.0, to_point), to_start), None

    carry = to_inputs, _scaled(0.0, to_result), _scaled(_START_KEPT, to_result)
    weights = np.arange(STAGES), _NODES, _KEPT, _RESTART
    (to_inputs, to_first, to_start), _ = jax.lax.scan(stage, carry, weights, reverse=True)
    return to_inputs, _mix(1.0, to_first, 1.0, to_start)


def _mix(a: Any, x: PyTree, b: Any, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: a * x + b * y, x, y)


def _scaled(factor: Any, x: PyTree) -> PyTree:
    return jax.tree.map(lambda x: factor * jnp.asarray(x), x)

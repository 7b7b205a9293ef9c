"""A strong-stability-preserving (SSP) Runge-Kutta method, and its discrete adjoint.

An SSP method keeps whatever a short Euler step keeps, such as positive counts. This is Ketcheson's
SSPRK(10,4): ten Euler steps of a sixth of the step each, mixed with positive weights. It is of
order 4, and goes nearly twice as far for its work as the usual SSP method of order 3.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

REACH = 6.0
"""The SSP coefficient: a step may be this many times the longest safe Euler step."""

STAGES = 10

# The Euler steps come in two legs of five, and each of these tables has a row for a leg.
_NODES = np.array([[0, 1, 2, 3, 4], [2, 3, 4, 5, 6]]) / 6
# What a leg's end gives to the result, and how much of the start replaces it for the next leg.
_KEPT = np.array([9 / 25, 3 / 5])
_RESTART = np.array([3 / 5, 0])
_START_KEPT = 1 / 25
# The method's weights are all 1/10. Those of the embedded method, subtracted here, are of order 3.
_ERROR = 1 / 10 - np.array([[0, 2 / 9, 0, 0, 5 / 18], [1 / 3, 0, 0, 0, 1 / 6]])

type Field = Callable[[Array, PyTree], PyTree]


def step(field: Field, t0: Array, t1: Array, start: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """Return the state at `t1`, an estimate of its error, and the stages along a leading axis."""
    duration = t1 - t0

    def stage(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        (point, error), (node, error_weight) = carry, weights
        # The barrier stops XLA from computing the slope again for each sum that it enters.
        slope = jax.lax.optimization_barrier(field(t0 + node * duration, point))
        euler = _mix(1.0, point, duration / REACH, slope)
        return (euler, _mix(1.0, error, error_weight, slope)), point

    def leg(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        (point, result, error), (nodes, error_weights, kept, restart) = carry, weights
        (end, error), points = jax.lax.scan(stage, (point, error), (nodes, error_weights))
        return (_mix(restart, start, 1 - restart, end), _mix(1.0, result, kept, end), error), points

    carry = start, _scaled(_START_KEPT, start), _scaled(0.0, start)
    (_, result, error), legs = jax.lax.scan(leg, carry, (_NODES, _ERROR, _KEPT, _RESTART))
    stages = jax.tree.map(lambda x: x.reshape(STAGES, *x.shape[2:]), legs)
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
    """Return the vector-Jacobian product of a step whose stages are known.

    Here `to_x` names the cotangent of `x`.

    Args:
        field: The vector field, as a function of `inputs`, time and state.
        inputs: What the vector field is differentiated with respect to.
        t0: The start of the step.
        t1: The end of the step.
        stage_at: A function from a stage's index to its state.
        to_inputs: The cotangent of `inputs` so far.
        to_result: The cotangent of the state at `t1`.

    Returns:
        `to_inputs` with this step's part added, and the cotangent of the state at `t0`.
    """
    duration = t1 - t0

    def stage(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], None]:
        (to_inputs, to_euler), (index, node) = carry, weights
        vjp = jax.vjp(lambda i, y: field(i, t0 + node * duration, y), inputs, stage_at(index))[1]
        increment, to_point = vjp(_scaled(duration / REACH, to_euler))
        return (_mix(1.0, to_inputs, 1.0, increment), _mix(1.0, to_euler, 1.0, to_point)), None

    def leg(carry: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[tuple[Any, ...], None]:
        (to_inputs, to_following, to_start), (indices, nodes, kept, restart) = carry, weights
        to_end = _mix(kept, to_result, 1 - restart, to_following)
        ends, _ = jax.lax.scan(stage, (to_inputs, to_end), (indices, nodes), reverse=True)
        return (*ends, _mix(1.0, to_start, restart, to_following)), None

    carry = to_inputs, _scaled(0.0, to_result), _scaled(_START_KEPT, to_result)
    weights = np.arange(STAGES).reshape(_NODES.shape), _NODES, _KEPT, _RESTART
    (to_inputs, to_first, to_start), _ = jax.lax.scan(leg, carry, weights, reverse=True)
    return to_inputs, _mix(1.0, to_first, 1.0, to_start)


def _mix(a: Any, x: PyTree, b: Any, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: a * x + b * y, x, y)


def _scaled(factor: Any, x: PyTree) -> PyTree:
    return jax.tree.map(lambda x: factor * jnp.asarray(x), x)

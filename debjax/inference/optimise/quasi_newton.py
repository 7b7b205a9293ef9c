"""Quasi-Newton methods with adjoint gradients, for when forward derivatives cost too much."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
from jaxtyping import Array, Float

from debjax.inference.density import Density
from debjax.inference.parameters.transforms import ReflectingTransform
from debjax.inference.problem import Problem

_MOST_LBFGS_ITERATIONS = 600
_MOST_BFGS_ITERATIONS = 400
# L-BFGS ends when this many iterations together have gained less than _LEAST_GAIN.
_PATIENCE = 10
_LEAST_GAIN = 1e-3

type Start = Float[np.ndarray, " parameters"]


def lbfgs(problem: Problem, start: Start, unit: float) -> Start:
    """Return where optax's L-BFGS ends. The `unit` is a change of log density that matters."""
    transform = ReflectingTransform.of(problem.free_parameters)
    end = _lbfgs(problem.density, transform, transform.inverse(start, 0.01), np.asarray(unit))
    return transform.forward(np.asarray(end))


def bfgs(problem: Problem, start: Start, log_density: float, unit: float) -> Start:
    """Return where optimistix's BFGS ends, from a `start` near a maximum with this log density."""
    transform = ReflectingTransform.of(problem.free_parameters)
    end = _bfgs(
        problem.density,
        transform,
        transform.inverse(start, 1e-9),
        np.asarray(log_density),
        np.asarray(unit),
    )
    return transform.forward(np.asarray(end))


@eqx.filter_jit
def _lbfgs(density: Density, transform: ReflectingTransform, start: Any, unit: Any) -> Array:
    def loss(point: Array) -> Array:
        return -density(transform.forward(point)).log_density / unit

    linesearch = optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
    optimiser = optax.lbfgs(memory_size=30, linesearch=linesearch)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, state, best, losses = carry
        value, grad = value_and_grad(point, state=state)
        step, state = optimiser.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        best = jnp.where(value <= losses[-1], point, best)
        losses = jnp.append(losses[1:], jnp.fmin(value, losses[-1]))
        return count + 1, point + step, state, best, losses

    def gaining(carry: tuple[Any, ...]) -> Array:
        count, point, _, _, losses = carry
        going = (count < 2) | (losses[0] - losses[-1] > _LEAST_GAIN)
        return going & (count < _MOST_LBFGS_ITERATIONS) & jnp.isfinite(point).all()

    carry = 0, start, optimiser.init(start), start, jnp.full(_PATIENCE, jnp.inf)
    return jax.lax.while_loop(gaining, iterate, carry)[3]


@eqx.filter_jit
def _bfgs(
    density: Density, transform: ReflectingTransform, start: Any, log_density: Any, unit: Any
) -> Array:
    def loss(point: Array, _: None) -> Array:
        return (log_density - density(transform.forward(point)).log_density) / unit

    solver: Any = optx.BFGS(rtol=1e-7, atol=1e-7)
    return optx.minimise(loss, solver, start, max_steps=_MOST_BFGS_ITERATIONS, throw=False).value

"""Small models that are given as one function, and their solves with all their derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import debjax


class Law(debjax.Model):
    """Its `law` takes the time, the states by position and `p`, and returns the rates in order."""

    law: Callable = eqx.field(static=True)
    starts_at: tuple = eqx.field(static=True)
    p: jax.Array
    signed: bool = eqx.field(static=True, default=False)

    def states(self):
        return {
            f"x{i}": debjax.State(float(start), positive=not self.signed)
            for i, start in enumerate(self.starts_at)
        }

    def rates(self, t, y):
        states = [y[f"x{i}"] for i in range(len(y))]
        return {f"x{i}": rate for i, rate in enumerate(self.law(t, states, self.p))}


def solver(law, starts, events=lambda p: (), signed=False, tolerance=1e-10, **options):
    """Return a function of `p` and the times, which gives a row for each state, and the run."""

    def solved(p, times):
        model = Law(law, tuple(starts), jnp.asarray(p, float), signed)
        run = debjax.simulate(model, times, events=events(p), tolerance=tolerance, **options)
        return jnp.stack([run.outputs[f"x{i}"] for i in range(len(starts))]), run

    return solved


def with_jacobian(solved, mode=jax.jacrev):
    """Compile a `solver` so that it gives the values, their derivatives by `p`, and the run."""

    def twice(p, times):
        values, run = solved(p, times)
        return values, (values, run)

    unoptimised = {"xla_backend_optimization_level": 0}  # which compiles sooner
    differentiated = jax.jit(mode(twice, has_aux=True), compiler_options=unoptimised)

    def evaluated(p, times):
        jacobian, (values, run) = differentiated(np.asarray(p, float), np.asarray(times, float))
        return np.asarray(values), np.asarray(jacobian), run

    return evaluated


def differences(exact, p, step=1e-6):
    """Return the derivatives of a closed form by `p`, by central differences, on the last axis."""
    p = np.asarray(p, float)
    steps = np.diag(step * np.maximum(np.abs(p), 1.0))
    columns = [(np.array(exact(p + h)) - np.array(exact(p - h))) / (2 * h.sum()) for h in steps]
    return np.stack(columns, axis=-1)


def assert_solves(evaluated, exact, p, times, tolerance=1e-6):
    """Compare each state's values, and their derivatives by each of `p`, with a closed form."""
    times = np.asarray(times, float)
    values, jacobian, run = evaluated(p, times)
    assert debjax.Status(int(run.status)) is debjax.Status.OK
    right = np.array(exact(np.asarray(p, float), times))
    size = np.abs(right).max(axis=1, keepdims=True)
    size = np.where(size > 0, size, 1e-3)  # for a state that is 0 at all of the times
    np.testing.assert_allclose(values / size, right / size, rtol=0, atol=tolerance)
    slopes = differences(lambda p: exact(p, times), p)
    size = np.abs(slopes).max(axis=1, keepdims=True) + 1e-3 * size[..., None]
    np.testing.assert_allclose(jacobian / size, slopes / size, rtol=0, atol=10 * tolerance)
    return run

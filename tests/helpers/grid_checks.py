"""Checks that every structured model has to pass."""

import jax
import jax.numpy as jnp
import numpy as np

import debjax

# Where rates have corners, the solver's own error shows in the gradient's small elements,
# so each is compared with the largest.
CORNERED = 1e-4


def defaults(model, *left_out):
    """Every parameter that has a logarithm."""
    found = {name: float(p.value) for name, p in model.parameters().items()}
    return {k: v for k, v in found.items() if 0 < v < np.inf and k not in left_out}


def gradient_checker(model, times, outputs, names, floor=1e-6, **options):
    """A function that compares the gradient by the logarithms of `names` with differences.

    Each element must agree to 1e-4 of itself, or to `floor` times the largest.
    """
    weights = 1.5 + np.cos(np.arange(len(times)))
    fixed = options.pop("parameters", {})

    def total(x):
        parameters = fixed | dict(zip(names, jnp.exp(x), strict=True))
        run = debjax.simulate(model, times, parameters=parameters, **options)
        return sum(jnp.log(weights @ run.outputs[name]) for name in outputs)

    value, gradient = jax.jit(total), jax.jit(jax.grad(total))

    def check(values):
        x = np.log([values[name] for name in names])
        found = np.asarray(gradient(x))
        expected = [(value(x + d) - value(x - d)) / 2e-5 for d in 1e-5 * np.eye(len(x))]
        largest = np.abs(found).max()
        assert largest > 0.01
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=floor * largest, err_msg=names)

    return check


def order(errors):
    """The least order of convergence between grids that each have twice the cells of the last."""
    errors = np.abs(np.asarray(errors))
    return np.log2(errors[:-1] / errors[1:]).min()


def self_order(values):
    """The same where the limit is not known, from the largest change between the grids."""
    values = np.array(values).reshape(len(values), -1)
    return order(np.abs(np.diff(values, axis=0) / values[-1]).max(axis=1))


def state_at(model, run, index, **distributions):
    """The states of a run, as the model sees them. Those on a grid are named by their outputs."""
    return {
        name: run.distribution(distributions[name], index)
        if name in distributions
        else run.outputs[name][index]
        for name in model.states()
    }


def peaks(values):
    """The indices of the local maxima."""
    values = np.asarray(values)
    return 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))

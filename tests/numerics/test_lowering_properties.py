"""Random programs of array operations, lowered in both ways and held to JAX's own results."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from debjax.numerics.llvm import BoundProgram, WholeProgram, host_function

# Each takes two matrices of one shape, and an index that is not known while compiling, to a third.
STEPS = [
    lambda a, b, i: a * b - 0.3,
    lambda a, b, i: jnp.where(a > b, jnp.exp(-(a**2)), jnp.log(1 + b**2)),
    lambda a, b, i: a / (2 + jnp.abs(b)) + jnp.maximum(a, 0.2),
    lambda a, b, i: jnp.tanh(a @ b.T @ a),
    lambda a, b, i: a[::-1] + b.T.reshape(a.shape),
    lambda a, b, i: a - b.mean(axis=0) + a.min(axis=1, keepdims=True),
    lambda a, b, i: jnp.concatenate([a[:, 2:], b[:, :2]], axis=1),
    lambda a, b, i: jnp.roll(a, 1, axis=0) * b[i],
    lambda a, b, i: a.at[i].add(b[0]).at[:, i + 1].set(0.0),
    lambda a, b, i: jnp.take_along_axis(a, (b > 0).astype(int) + i, axis=1),
    lambda a, b, i: a + (b > 0.1).argmax(axis=1)[:, None] - (a < 0.1).sum(axis=0),
    lambda a, b, i: jnp.triu(a) + jnp.pad(b[1:, :-1], ((0, 1), (1, 0)), constant_values=0.5),
    lambda a, b, i: jax.lax.fori_loop(0, i + 1, lambda k, c: (c[1], c[0] / 2 + k), (a, b))[0],
    lambda a, b, i: jax.lax.scan(lambda c, row: (c / 2 + row, c), b[0], a)[1],
    lambda a, b, i: jax.grad(lambda a: (jnp.sin(a[:, np.array([0, 0, 3])]) * b[i, 1]).sum())(a),
    lambda a, b, i: jax.lax.broadcast_in_dim(a.T * b.T, a.shape, (1, 0)),
]
CHOICES = st.tuples(st.integers(0, len(STEPS) - 1), st.integers(0, 99), st.integers(0, 99))


@settings(max_examples=25)
@given(st.lists(CHOICES, min_size=4, max_size=10))
def test_both_lowerings_compute_what_jax_does(choices):
    def program(i, x):
        values = [x, jnp.cos(3 * x)]
        for step, first, second in choices:
            values.append(STEPS[step](values[first % len(values)], values[-1 - second % 2], i))
        return values[-3:]

    xs, place = np.random.default_rng(0).normal(size=(5, 3, 4)), np.array(1)
    wanted = np.stack([program(jnp.asarray(place), jnp.asarray(x)) for x in xs], axis=1)
    unrolled = host_function(program, place, xs[0])(place, xs)
    np.testing.assert_allclose(unrolled, wanted, rtol=1e-9, atol=1e-11)
    whole, closure, _ = WholeProgram.traced(jax.vmap(program), np.full(5, place), xs)
    looped = BoundProgram(whole, *closure, np.full(5, place))(xs[None])
    np.testing.assert_allclose(np.array(looped)[:, 0], wanted, rtol=1e-9, atol=1e-11)

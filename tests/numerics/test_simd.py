"""Loops over long arrays, fused and in SIMD lanes, beside XLA's results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from debjax.inference.programs import Program
from debjax.numerics.llvm import lowered, obstacle
from debjax.numerics.llvm.simd.accesses import within
from debjax.numerics.llvm.simd.program import SimdProgram
from tests.numerics.test_lowering import FUNCTIONS, WHOLE, assert_trees_close

CASES = {name: function for name, function in WHOLE.items() if name != "a kernel"} | {
    name: FUNCTIONS[name] for name in ("corners", "branches", "a root", "a table")
}


def in_lanes(function, *args):
    assert obstacle(function, *args, long_arrays=True) is None
    return jax.jit(lowered(function, long_arrays=True))(*args)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_operation_gives_xlas_values(name):
    x, i = np.random.default_rng(0).uniform(0.2, 2, 4), np.array(2)
    assert_trees_close(in_lanes(CASES[name], x, i), jax.jit(CASES[name])(x, i))


def shifted(a, by):
    return jnp.pad(a, (by, 0))[:-by]


# Each takes two lists of one length, and an index that is not known while compiling, to a third.
STEPS = [
    lambda a, b, i: a * b - 0.3,
    lambda a, b, i: jnp.where(a > b, jnp.exp(-(a**2)), jnp.log(1 + b**2)),
    lambda a, b, i: a - shifted(a * b, 1) + shifted(jnp.cos(b), 2),
    lambda a, b, i: jnp.diff(a * a / (1 + b * b), append=a[i]),
    lambda a, b, i: (a - a.mean()) / (1 + jnp.abs(b).max()) + (a > 0).any() - a.min(),
    lambda a, b, i: jnp.tanh(a @ jnp.sin(jnp.outer(a, b))),
    lambda a, b, i: jnp.tanh(jnp.cos(jnp.outer(b, a)) @ a + jnp.outer(a, b).sum()),
    lambda a, b, i: a[::-1] * b + jnp.roll(a, i),
    lambda a, b, i: a[(b > 0).astype(int) + i] + jnp.zeros_like(a).at[(a > 0) * i].add(b) / 9,
    lambda a, b, i: jnp.cumsum(a)[::-1] / len(a) + jax.lax.cumsum(b, reverse=True) / len(a),
    lambda a, b, i: jax.lax.pad(a[::2], 0.5, [(-1, 3, 1)])[: len(a)] + b,
    lambda a, b, i: jax.lax.fori_loop(0, i + 1, lambda k, c: (c[1], c[0] / 2 + k), (a, b))[0],
    lambda a, b, i: jax.lax.fori_loop(0, i + 2, lambda k, c: shifted(c, 1) / 2 + c * 0.3 + b, a),
    lambda a, b, i: jax.lax.fori_loop(0, 3, lambda k, c: c[::-1] - c.mean() + b, a),
    lambda a, b, i: jax.lax.scan(lambda c, k: (c / 2 + k * b, c), a, jnp.arange(3.0))[1][i],
    lambda a, b, i: jax.lax.fori_loop(
        0, i + 1, lambda _, c: jax.lax.fori_loop(0, 2, lambda k, d: shifted(d, 1) / 2 + b, c), a
    ),
    lambda a, b, i: jax.lax.cond(a.sum() > 0, lambda: a * b, lambda: shifted(b, 1)),
    lambda a, b, i: jax.grad(lambda a: (jnp.diff(jnp.pad(a, 1), 2) ** 2 * b).sum())(a) / 9,
]
CHOICES = st.tuples(st.integers(0, len(STEPS) - 1), st.integers(0, 99), st.integers(0, 99))


@settings(max_examples=30)
@given(st.lists(CHOICES, min_size=4, max_size=10), st.sampled_from([5, 8, 9, 23, 32, 67]))
def test_any_program_gives_xlas_values_at_any_length(choices, length):
    def program(x, i):
        values = [x, jnp.cos(3 * x)]
        for step, first, second in choices:
            values.append(STEPS[step](values[first % len(values)], values[-1 - second % 2], i))
        return [*values[-3:], values[-1]]

    x, i = np.random.default_rng(length).normal(size=length), np.array(1)
    wanted = jax.jit(program)(x, i)
    np.testing.assert_allclose(in_lanes(program, x, i), wanted, rtol=1e-8, atol=1e-10)


def test_an_array_that_starts_unset_keeps_its_values_from_turn_to_turn():
    def function(x):
        def turn(k, carry):
            total, earlier = carry
            early = jnp.cumsum(jnp.cumsum(total)[::-1]) / 99
            return early + jnp.where(k > 0, earlier[::-1] * early.sum(), 0), jnp.cos(
                x * early.max()
            )

        return jax.lax.fori_loop(0, 4, turn, (x, jax.lax.empty(x.shape, float)))[0]

    x = np.linspace(0, 1, 16)
    np.testing.assert_allclose(in_lanes(function, x), jax.jit(function)(x), rtol=1e-12)


def test_loops_of_one_length_become_one_that_stores_only_its_result():
    def function(x):
        share = x**4 / (1 + x**4)
        return share * x, (share * (1 - share)).sum(), share.max()

    program = SimdProgram.traced(function, np.ones(64))[0]
    (loop,) = (node for node in program.function.body.nodes if node.op == "loop")
    accesses = [(node.op, node.lanes) for node in within(loop) if node.op in ("load", "store")]
    assert accesses == [("load", 8), ("store", 8)]


def test_a_direction_of_zeros_is_skipped_and_still_has_its_own_derivative():
    def function(v, solve):
        return solve(lambda x: jnp.sin(x * jnp.arange(20)).sum())(v[0] * v[1]) + v[2]

    at = jnp.array([0.0, 0.3, 1.0])  # the product does not move with its second factor here
    found, wanted = (
        jax.jit(jax.jacfwd(jax.jacfwd(function)), static_argnums=1)(at, solve)
        for solve in (lambda f: lowered(f, long_arrays=True), lambda f: f)
    )
    assert wanted[0, 1] == 190
    np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_kernel_leaves_the_processors_handling_of_tiny_numbers_as_it_was():
    tiny = np.full((1, 9), 1e-300)
    Program(_halved, (), 1)(tiny, threads=False)
    assert (tiny * 1e-10 > 0).all()


def _halved(shared, x):
    return lowered(lambda x: x / 2, long_arrays=True)(x)

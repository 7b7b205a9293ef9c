"""The LLVM lowering of each kind of primitive, beside XLA's and NumPy's results."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

from debjax import InputError
from debjax.numerics.linear import factorise, pivoted
from debjax.numerics.llvm import (
    BoundProgram,
    WholeProgram,
    ffi,
    host_function,
    lowered,
    machine_obstacle,
    obstacle,
    usually,
)
from debjax.numerics.llvm.kernel import ScalarProgram
from debjax.numerics.nonlinear.roots import root
from debjax.support.trees import with_row

TABLE = np.linspace(0, 3, 40)


def written_rows(x, i):
    def write(carry):
        row, rows = carry
        return row + 1, with_row(rows, row, x * row)

    return jax.lax.while_loop(lambda carry: carry[0] < i + 2, write, (0, jnp.zeros((30, 4))))


def solves(x, i):
    matrix = jnp.diag(x + 3) + jnp.diag(x[1:], 1) + jnp.zeros((4, 4)).at[3, 0].set(x[0])
    solve = factorise(matrix)
    return solve(x), jax.linear_transpose(solve, x)(x), pivoted(matrix[::-1])[0](x)


FUNCTIONS = {
    "arithmetic": lambda x, i: (x**3 / (1 + x) - x**-2, x**0.7, x ** x[0], 2**x, x % 0.3, x * i),
    "corners": lambda x, i: (jnp.clip(x, 0.7, x[1]), jnp.abs(x - 1), jnp.sign(x - 1), x.max()),
    "rounding": lambda x, i: (jnp.floor(x), jnp.ceil(x), jnp.round(x), (3 * x).astype(int), i // 2),
    "special": lambda x, i: (
        jnp.tanh(x) + jnp.sin(x) * jnp.log1p(x) + jnp.expm1(-x) + jnp.arctan2(x, x[0]),
        jax.nn.softplus(x) + jax.nn.sigmoid(x) + jax.scipy.special.erf(x) + jnp.hypot(x, 2),
        jax.nn.logsumexp(x) + jnp.log10(x) + jnp.sqrt(x) + jax.lax.rsqrt(x) + jnp.cbrt(x),
    ),
    "counts": lambda x, i: (
        jax.scipy.special.gammaln(x * 10.0**i) + jax.scipy.special.gammaln(-x),
        jax.scipy.special.betaln(x, 7 * x[0] * 10.0**i),
    ),
    "logic": lambda x, i: (
        ((x > 1) ^ (x < 1.5), ~(x == x[i]) | (i > 1), jnp.isfinite(x / (i - 1))),
        (
            (x > 1).argmax(),
            (x > 1).argmin(),
            (x > 1).max(),
            (x > 1) < (x > 0.5),
            (x > 1) @ (x > 0.5),
        ),
        jnp.select([x > 1.5, x > 1], [x, 2 * x], 0.0),
    ),
    "shapes": lambda x, i: (
        jnp.pad(x[::2], (1, 2)),
        jnp.diag(jnp.outer(x, x[::-1])),
        jax.lax.pad(x, 0.5, [(-1, 1, 1)]),
        jnp.tile(x[::-1], (2, 1)).T.reshape(2, 4),
        jnp.stack(jnp.split(x, 2), axis=1),
        jnp.concatenate([x, jnp.zeros(0)]) + jnp.zeros(0).sum(),
    ),
    "reductions": lambda x, i: (
        jnp.cumsum(jnp.outer(x, x), axis=1),
        jax.lax.cumprod(x, reverse=True),
        (x.prod(), x.argmax(), jnp.outer(x, x - 1).argmin(axis=0), (x > 1).sum(), (x > 1).any()),
        jnp.einsum("bi,bij->bj", x.reshape(2, 2), jnp.tile(x, 2).reshape(2, 2, 2)),
    ),
    "reads": lambda x, i: (
        (x[i], x[i + 9], x[jnp.array([3, 0, 3])], jnp.outer(x, x)[:, i]),
        x.at[jnp.stack([i, i + 3])].get(mode="fill", fill_value=7.0),
        jnp.interp(x, TABLE, np.sin(TABLE)),
    ),
    "writes": lambda x, i: (
        x.at[i].set(x[0]),
        x.at[jnp.stack([i, 1, i + 3])].add(x[:3]),
        jnp.outer(x, x).at[1:3, i].max(1.0),
        jax.lax.dynamic_update_slice(x, x[:2] * 2, (i,)),
    ),
    "branches": lambda x, i: jax.lax.switch(i, [jnp.sin, lambda x: x * x[0], jnp.exp], x),
    "scans": lambda x, i: (
        jax.lax.scan(lambda total, one: (total * one, total), 1.0, x, reverse=True),
        jax.lax.scan(lambda total, one: (total / 2 + one * x, None), x, jnp.asarray(TABLE))[0],
    ),
    "a root": lambda x, i: root(lambda y: y**3 + y - x[0], 0.0, 10.0),
    "a table": written_rows,
    "linear solves": solves,
}


def assert_trees_close(found, wanted):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_xlas_alone_and_in_lanes(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    xs, places = rng.uniform(0.2, 2, (5, 4)), np.array([0, 1, 2, 3, 1])

    def pushed(function):
        def push(x, i):
            values, changes = jax.jvp(lambda x: function(x, i), (x,), (x[::-1],))
            return values, [one for one in jax.tree.leaves(changes) if one.dtype == float]

        return push

    assert obstacle(pushed(function), xs[0], places[0, ...]) is None
    together = jax.jit(jax.vmap(pushed(lowered(function))))(xs, places)
    assert_trees_close(together, jax.jit(jax.vmap(pushed(function)))(xs, places))
    alone = jax.jit(lowered(function))(xs[4], places[4])
    for one, rows in zip(jax.tree.leaves(alone), jax.tree.leaves(together[0]), strict=True):
        np.testing.assert_array_equal(one, rows[4])


def random_numbers(x, i):
    first, second = jax.random.split(jnp.stack([i, i + 7]).astype(jnp.uint32))
    return first, jax.random.uniform(first, (2, 3)) * x[0], jax.random.bernoulli(second)


def halvings(x, i):
    return jax.lax.while_loop(
        lambda now: now[0].max() > 0.1, lambda now: (now[0] / 2, now[1] + 1), (x, i)
    )


WHOLE = {
    **{name: FUNCTIONS[name] for name in ("arithmetic", "rounding", "special", "logic", "reads")},
    **{name: FUNCTIONS[name] for name in ("counts", "scans")},
    "shapes": lambda x, i: (
        jnp.pad(x[::2], (1, 2)),
        jnp.diag(jnp.outer(x, x[::-1])),
        jnp.tile(x[::-1], (2, 1)).T.reshape(2, 4) * jnp.arange(4),
        jnp.concatenate([jnp.stack(jnp.split(x, [2]), axis=1), jnp.stack([*x]).reshape(2, 2)]),
    ),
    "reductions": lambda x, i: (
        (x.prod(), x.argmax(), jnp.outer(x, x - 1).argmin(axis=0), (x > 1).sum(), (x > 1).any()),
        jnp.einsum("bi,bij->bj", x.reshape(2, 2), jnp.tile(x, 2).reshape(2, 2, 2)),
        (jnp.sin(jnp.outer(x, TABLE)) @ TABLE, jnp.outer(x, TABLE).min(axis=1), x[:2].max()),
    ),
    "writes": lambda x, i: (
        x.at[i].set(x[0]),
        x.at[jnp.stack([i, 1, i + 3])].add(x[:3]),
        jax.lax.dynamic_update_slice(x, x[:2] * 2, (i,)),
        jax.grad(lambda x: (jnp.outer(x, x)[jnp.stack([i, i, 0]), 1:] ** 2).sum())(x),
    ),
    "sorting": lambda x, i: jnp.sort(jnp.log(jnp.sin(jnp.outer(TABLE, x) * 9) + 0.9), axis=0),
    "short integers": lambda x, i: ((i.astype(jnp.int8) * 100), jnp.bitwise_count(i + 5)),
    "random numbers": random_numbers,
    "a loop": halvings,
    "a kernel": lambda x, i: jax.vmap(lambda y: lowered(halvings)(x * y, i))(jnp.exp(x)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_program_gives_xlas_values(name):
    function, rng = jax.vmap(WHOLE[name], (0, 0)), np.random.default_rng(0)
    rows, places = rng.uniform(0.2, 2, (3, 5, 4)), np.array([0, 1, 2, 3, 1])
    program, closure, layout = WholeProgram.traced(lambda i, x: function(x, i), places, rows[0])
    assert program.symbol, program.function
    found = layout.unflatten(BoundProgram(program, *closure, places)(rows))
    assert_trees_close(found, jax.jit(jax.vmap(function, (0, None)))(rows, places))


def test_the_exponential_and_the_logarithm_are_accurate_over_all_doubles():
    edges = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 709.78, 709.79, -745.0, -746.0, 5e-324]
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(-740, 709, 20_000))
    x = np.concatenate([edges, rng.uniform(-708, 709, 20_000), rng.uniform(0.5, 2, 20_000), sizes])
    found = host_function(lambda x: (jnp.exp(x), jnp.log(x)), x[0])(x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.exp(x), np.log(x)], rtol=4.5e-16, atol=5e-324)


def with_a_usual_case(x):
    """Large enough to be called, and so to get a version for positive numbers of moderate size."""

    @jax.jit
    def inner(x):
        positive = usually(x > 0, decisive=True)
        y = jnp.where(positive, x, -3 * x)
        below = usually(y < 900)
        ballast = jnp.outer(y, np.arange(1.0, 120))
        return jnp.exp(y), 1 / jnp.exp(-y), jnp.where(below, 1.0, y), positive, ballast

    return inner(x)


def test_a_wrong_hint_changes_no_result_in_any_lane():
    rng = np.random.default_rng(0)
    xs = rng.uniform(0, 699, (4003, 4))
    xs[8:12, 0] = -1.0  # all the lanes stop early
    xs[[1, 14, 21, 30, 31], [0, 3, 2, 1, 1]] = -2.0, 705.0, 1e300, np.nan, -np.inf
    together = jax.jit(jax.vmap(lowered(with_a_usual_case)))(xs)
    for ours, theirs in zip(together, jax.vmap(with_a_usual_case)(xs), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=7e-16)
    alone = jax.jit(lowered(with_a_usual_case))
    for row in range(32):
        for one, rows in zip(alone(xs[row]), together, strict=True):
            np.testing.assert_array_equal(one, rows[row])


@pytest.mark.parametrize(("looping", "versions"), [(False, 2), (True, 1)])
def test_hints_give_a_second_version_unless_there_is_a_loop(looping, versions):
    @jax.jit
    def outer(x):
        return with_a_usual_case(halvings(x, 0)[0] if looping else x)

    function = ScalarProgram.traced(outer, np.ones(4))[0].function
    assert len({node.detail for node in function.uses if node.op == "call"}) == versions


def test_an_extreme_of_nan_is_nan():
    both = host_function(lambda a, b: (jnp.maximum(a, b), jnp.minimum(a, 1.0)), 0.0, 0.0)
    found = both(np.array([np.nan, 0.0]), np.array([0.0, np.nan]))
    np.testing.assert_array_equal(found, [[np.nan, np.nan], [np.nan, 0.0]])


def test_nested_batches_may_each_leave_out_some_arguments():
    def count(x, limit):
        return jax.lax.while_loop(lambda n: x / 2.0**n > limit, lambda n: n + 1, 0)

    xs, limits = np.array([1.0, 100.0, 1e6]), np.array([0.3, 7.0])
    found = jax.vmap(jax.vmap(lowered(count), (None, 0)), (0, None))(xs, limits)
    np.testing.assert_array_equal(found, np.maximum(np.ceil(np.log2(xs[:, None] / limits)), 0))


@pytest.mark.parametrize(
    ("function", "reason"),
    [(jnp.sort, "sort"), (lambda x: jnp.sin(x.astype(jnp.float32)), "float32")],
)
def test_what_has_no_lowering_is_named_and_left_to_xla(function, reason):
    x = np.array([[3.0, 1.0, 2.0], [0.0, 5.0, 4.0]])
    assert reason in obstacle(function, x[0])
    assert host_function(function, x[0]) is None
    np.testing.assert_array_equal(jax.vmap(lowered(function))(x), jax.vmap(function)(x))


def test_another_version_of_the_interface_is_left_to_xla(monkeypatch):
    monkeypatch.setattr(ffi, "_version", lambda: (1, 0))
    monkeypatch.setattr(ffi, "version_obstacle", ffi.version_obstacle.__wrapped__)
    assert "version 1.0" in obstacle(jnp.exp, np.ones(2))
    np.testing.assert_allclose(lowered(jnp.exp)(np.ones(2)), np.e)


def test_a_call_frame_that_is_not_understood_fails_the_self_test(monkeypatch):
    monkeypatch.setattr(ffi, "_RESULT_COUNT", ffi._ARGUMENT_COUNT)
    monkeypatch.setattr(ffi, "passes_self_test", ffi.passes_self_test.__wrapped__)
    assert not ffi.passes_self_test()
    np.testing.assert_allclose(lowered(jnp.exp)(np.ones(2)), np.e)


def test_a_mistyped_backend_is_refused(monkeypatch):
    monkeypatch.setenv("DEBJAX_BACKEND", "lvm")
    with pytest.raises(InputError, match='"llvm" or "xla", not "lvm"'):
        machine_obstacle()


@pytest.mark.parametrize("count", [1, 5], ids=["alone", "in lanes"])
def test_a_large_sparse_system_is_solved_by_loops_that_do_not_grow_with_it(count):
    size, rng = 60, np.random.default_rng(0)
    pattern = (rng.uniform(size=(size, size)) < 0.1) * 1.0
    matrices, sides = rng.normal(size=(count, size, size)), rng.normal(size=(count, size))

    def both(values, b):
        solve = factorise(values * pattern + 9 * np.eye(size))
        return solve(b), jax.linear_transpose(solve, b)(b)[0]

    function = ScalarProgram.traced(both, matrices[0], sides[0])[0].function
    assert sum(node.op == "call" for node in function.uses) == 3
    assert function.size < size**2
    plain, transposed = jax.vmap(lowered(both))(matrices, sides)
    whole = matrices * pattern + 9 * np.eye(size)
    np.testing.assert_allclose(plain, np.linalg.solve(whole, sides[..., None])[..., 0], atol=1e-13)
    wanted = np.linalg.solve(whole.mT, sides[..., None])[..., 0]
    np.testing.assert_allclose(transposed, wanted, atol=1e-13)

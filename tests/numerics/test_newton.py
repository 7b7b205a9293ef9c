"""Newton's method and its implicit derivative, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from debjax import CellCycle
from debjax.numerics.llvm import obstacle
from debjax.numerics.nonlinear.newton import newton, newton_step


def lambert(a, **options):
    return newton(lambda w: w * jnp.exp(w) - a, jnp.ones_like(a), steps=12, **options)


@pytest.mark.parametrize("options", [{}, {"inverse_slope": lambda w: jnp.exp(-w) / (1 + w)}])
def test_each_element_has_its_own_root_and_two_exact_derivatives(options):
    def total(a):
        return lambert(a, **options).sum()

    a = np.array([0.1, 1.0, 7.0])
    found = jax.jit(lambda a: (lambert(a, **options), jax.grad(total)(a), jax.hessian(total)(a)))(a)
    w = special.lambertw(a).real
    np.testing.assert_allclose(found[0], w, rtol=1e-13)
    np.testing.assert_allclose(found[1], w / (a * (1 + w)), rtol=1e-12)
    np.testing.assert_allclose(found[2], np.diag(-(w**2) * (w + 2) / (a**2 * (1 + w) ** 3)), 1e-12)


def test_a_coupled_root_is_scipys_and_its_derivatives_are_the_finite_differences():
    def residual(x, p, xp):
        return xp.array([x[0] ** 2 + x[1] ** 2 - p[0], xp.exp(x[0]) - p[1] * x[1]])

    def ours(p):
        options = {"steps": 30, "tolerance": 1e-12, "solve_linear": jnp.linalg.solve}
        return newton(lambda x: residual(x, p, jnp), jnp.ones(2), **options)

    def theirs(p):
        return optimize.root(residual, np.ones(2), (p, np), tol=1e-13).x

    p = np.array([4.0, 1.5])
    root, *jacobians = jax.jit(lambda p: (ours(p), jax.jacfwd(ours)(p), jax.jacrev(ours)(p)))(p)
    differences = np.transpose([(theirs(p + h) - theirs(p - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    np.testing.assert_allclose(root, theirs(p), rtol=1e-11)
    np.testing.assert_allclose(jacobians, [differences, differences], rtol=1e-6)


def test_a_root_that_is_missing_unreached_or_refused_is_nan():
    def square_root(a, start):
        options = {"steps": 10, "tolerance": 1e-12, "accept": lambda x: x > 0}
        return newton(lambda x: x**2 - a, start, **options)

    squares, starts = np.array([[4, 1], [-4, 1], [4, 1e6], [4, -1.0]]).T
    found = jax.jit(jax.vmap(square_root))(squares, starts)
    np.testing.assert_allclose(found, [2, np.nan, np.nan, np.nan])


def test_a_result_that_rests_on_its_bound_has_no_derivative():
    both = jax.value_and_grad(lambda a: newton(lambda x: x**2 - a, jnp.ones(()), steps=9, upper=3))
    found = jax.jit(jax.vmap(both))(np.array([4.0, 16.0]))
    np.testing.assert_allclose(found, [[2, 3], [0.25, 0]])


def test_a_complex_step_is_herons():
    x, step, slope = jax.jit(lambda s: newton_step(lambda s: s**2 + 4, s))(1 + 1j)
    assert (complex(x), complex(step)) == pytest.approx((-0.5 + 1.5j, 1.5 - 0.5j))
    assert slope == 2 + 2j


def test_a_root_and_its_derivative_can_be_lowered():
    assert obstacle(jax.value_and_grad(lambert), jnp.array(2.0)) is None


def test_a_cell_grows_exponentially_until_it_reaches_the_largest_size():
    sizes = np.array([0.0, 0.1, 0.5, 0.9])

    def grown(v):
        cycle = CellCycle(lambda x: v * x, lambda x: 100 * (x - 0.6) ** 2 / (1 - x), a=0.6)
        return cycle.grown(sizes, 0.2)

    found, slopes = jax.jit(lambda v: (grown(v), jax.jacrev(grown)(v)))(2.0)
    exact = sizes * np.exp(2.0 * 0.2)
    np.testing.assert_allclose(found, np.minimum(exact, 1), atol=1e-9)
    np.testing.assert_allclose(slopes, np.where(exact < 1, 0.2 * exact, 0), atol=1e-9)

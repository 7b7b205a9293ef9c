"""Derivatives at 0 and through branches that are not taken, against those worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax.numerics.continuity import CONTINUOUS, continuous
from debjax.numerics.guards import guarded, guarded_if_foreign, safe_power, safe_sqrt
from tests.helpers.simple_models import Decay


def looped(x, a):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + a * x**a, a)


# Each function of (x, a), and its gradient at x = 0 and a = 1.5.
SINGULAR = {
    "hill": (lambda x, a: a / (1 + (x / a) ** (a - 1)), [0, 1]),
    "inverse hill": (lambda x, a: a + 1 / (1 + (a / x) ** a), [0, 1]),
    "negative exponent": (lambda x, a: a + a / (1 + (x / a) ** -a), [0, 1]),
    "log-logistic": (lambda x, a: a / (1 + jnp.exp(a * (jnp.log(x) - jnp.log(a)))), [0, 1]),
    "first power": (lambda x, a: a * x ** (a - 0.5), [1.5, 0]),
    "roots": (
        lambda x, a: a * (1 + jnp.sqrt(a * x) + jnp.cbrt(x) + jnp.linalg.norm(x[None])),
        [0, 1],
    ),
    "lag": (lambda x, a: jnp.where(x > a, a * (x - a) ** a, a * x), [1.5, 0]),
    "quota": (lambda x, a: jnp.where(x > 0, a * a / (x + x), a), [0, 1]),
    "entropy": (lambda x, a: a + jnp.where(x > 0, a * x * jnp.log(x), 0), [0, 1]),
    "shared": (lambda x, a: jnp.where(x > 0, r := a / x, 0) + jnp.where(x <= 0, a, r * r), [0, 1]),
    "capped": (lambda x, a: jnp.minimum(a, a / x), [0, 1]),
    "steep": (lambda x, a: a + 1 / (1 + jnp.exp(1e3 * (a - x))), [0, 1]),
    "in a jit": (lambda x, a: jnp.where(x > 0, jax.jit(lambda x: a * jnp.log(x))(x), a), [0, 1]),
    "in a cond": (lambda x, a: jax.lax.cond(a > 1, lambda: a + x ** (a - 1), lambda: x), [0, 1]),
    "in a loop": (looped, [0, 1]),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_derivatives_are_finite_at_zero_and_unchanged_elsewhere(name):
    function, expected = SINGULAR[name]

    def plain(z):
        return function(*z)

    @jax.jit
    def derivatives(z):
        f = guarded(plain)
        return f(z), jax.grad(f)(z), jax.jacfwd(f)(z), jax.jacrev(jax.jacfwd(f))(z)

    _, reverse, forward, second = derivatives(np.array([0.0, 1.5]))
    np.testing.assert_allclose([reverse, forward], [expected, expected], atol=1e-14)
    assert np.isfinite(second).all()

    z = np.array([1.6, 1.5])
    value, reverse, _, second = derivatives(z)
    truth = jax.jit(lambda z: (plain(z), jax.grad(plain)(z), jax.hessian(plain)(z)))(z)
    for found, true in zip((value, reverse, second), truth, strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-10, atol=1e-13)


def test_higher_derivatives_of_a_power_at_zero_are_right_where_they_exist():
    curvature = jax.vmap(jax.grad(jax.grad(safe_power)), (None, 0))
    assert curvature(0.0, jnp.array([0.0, 0.5, 1.0, 1.5, 2.0, 3.0])).tolist() == [0, 0, 0, 0, 2, 0]
    assert jax.grad(jax.grad(safe_sqrt))(0.0) == 0
    assert np.isnan(safe_power(-1.0, 0.5))


def test_an_ordinary_function_is_traced_as_it_was():
    def monod(y, k):
        return {"S": -k * y["S"] / (k + y["S"]) * y["X"] / 0.4, "unit": "mg/L"}

    def rate(function):
        return jax.make_jaxpr(lambda y, k: function(y, k)["S"])({"S": 1.0, "X": 2.0}, 3.0)

    assert str(rate(guarded(monod))) == str(rate(monod))
    assert guarded(monod)({"S": 1.0, "X": 2.0}, 3.0)["unit"] == "mg/L"


def test_scopes_are_kept_and_no_comparison_is_added_outside_them():
    def function(x):
        return jnp.where(x > 0, x * jnp.log(x), continuous(lambda x: jnp.sqrt(x) * (x < 2))(x))

    equations = jax.make_jaxpr(guarded(function))(1.0).eqns
    marked = {e.primitive.name for e in equations if CONTINUOUS in str(e.source_info.name_stack)}
    others = [
        e.primitive.name for e in equations if CONTINUOUS not in str(e.source_info.name_stack)
    ]
    assert {"sqrt", "lt", "is_finite"} <= marked
    assert [name for name in others if name in ("gt", "lt", "is_finite", "select_n")] == ["gt"]


def test_only_a_model_with_code_of_the_users_is_guarded():
    assert guarded_if_foreign(abs, [debjax.model("droop")]) is abs
    assert guarded_if_foreign(abs, [debjax.model("droop"), Decay()]) is not abs

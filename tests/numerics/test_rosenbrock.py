"""Rodas4 as an ordinary diffrax solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.integrate
import scipy.linalg

from debjax import Rodas4

TIGHT = diffrax.PIDController(rtol=1e-9, atol=1e-12)


def solve(field, y0, t1, t0=0.0, dt0=None, stepsize_controller=TIGHT, **options):
    term = diffrax.ODETerm(lambda t, y, args: field(t, y))
    return diffrax.diffeqsolve(
        term, Rodas4(), t0, t1, dt0, y0, stepsize_controller=stepsize_controller, **options
    )


def riccati(t, y):
    return jnp.cos(t) * y**2


def exact(t):
    return 1 / (2 - np.sin(t))


def test_steps_have_order_four_and_dense_output_order_three():
    steps, at_end, within = 0.025 / 2 ** np.arange(4), [], []
    for dt in steps:
        saveat = diffrax.SaveAt(ts=jnp.array([0.3 + 0.37 * dt, 1.9]))
        constant = diffrax.ConstantStepSize()
        ys = solve(riccati, exact(0.3), 1.9, 0.3, jnp.asarray(dt), constant, saveat=saveat).ys
        within.append(abs(ys[0] - exact(0.3 + 0.37 * dt)))
        at_end.append(abs(ys[1] - exact(1.9)))
    assert np.polyfit(np.log(steps), np.log(at_end), 1)[0] == pytest.approx(4, abs=0.25)
    # Within the first step the error is local, and so one order higher than the method's.
    assert np.polyfit(np.log(steps), np.log(within), 1)[0] > 3.7


def test_a_pytree_can_be_solved_backwards_in_time():
    def field(t, y):
        return {"a": riccati(t, y["a"]), "b": -y["b"]}

    ys = solve(field, {"a": exact(2.0), "b": jnp.ones(2)}, t1=0.0, t0=2.0).ys
    np.testing.assert_allclose(ys["a"][0], 0.5, rtol=1e-7)
    np.testing.assert_allclose(ys["b"][0], np.exp(2), rtol=1e-7)


def test_robertson_matches_radau_in_few_steps():
    def robertson(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    start = np.array([1.0, 0.0, 0.0])
    expected = scipy.integrate.solve_ivp(
        robertson, (0, 1e5), start, "Radau", rtol=1e-10, atol=1e-14
    )
    solution = solve(lambda t, y: jnp.array(robertson(t, y)), start, 1e5)
    np.testing.assert_allclose(solution.ys[0], expected.y[:, -1], rtol=1e-6)
    assert solution.stats["num_steps"] < 2000


@pytest.mark.parametrize("corner", [4.0, 4.0 - 1e-15])
def test_a_vanishing_pivot_rejects_the_step(corner):
    # The first step, of length 1, makes the first diagonal element of I / (gamma h) - J vanish.
    matrix = np.array([[corner, 5.0], [-5.0, -4.1]])
    solution = solve(lambda t, y: matrix @ y, jnp.ones(2), 1.0, dt0=1.0)
    np.testing.assert_allclose(solution.ys[0], scipy.linalg.expm(matrix).sum(axis=1), rtol=1e-7)


def test_a_large_system_is_solved_too():
    matrix = 200 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    solution = solve(lambda t, y: matrix @ y, jnp.ones(30), 0.5)
    expected = scipy.linalg.expm(0.5 * matrix).sum(axis=1)
    np.testing.assert_allclose(solution.ys[0], expected, rtol=1e-7)


def test_events_and_the_stock_adjoint_work():
    def half_life(rate):
        event = diffrax.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-10, 1e-10))
        return solve(lambda t, y: -rate * y, 1.0, 10.0, event=event).ts[-1]

    value, slope = jax.value_and_grad(half_life)(2.0)
    np.testing.assert_allclose([value, slope], [np.log(2) / 2, -np.log(2) / 4], rtol=1e-6)

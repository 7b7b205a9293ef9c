"""States, times and inputs that are exactly 0, against closed forms and a second solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import debjax
from tests.helpers.laws import assert_solves, solver, with_jacobian


@pytest.fixture(scope="module")
def emptying():
    """A pool that turns into a product at the rate `k S^n`."""

    def law(t, x, p):
        return -p[0] * x[0] ** p[1], p[0] * x[0] ** p[1]

    return with_jacobian(solver(law, [9.0, 0.0]))


@pytest.mark.parametrize("order", [0.1, 0.5, 2 / 3, 0.9])
def test_a_pool_that_empties_in_a_finite_time_stays_empty(emptying, order):
    def exact(p, t):
        pool = np.maximum(9 ** (1 - p[1]) - p[0] * (1 - p[1]) * t, 0) ** (1 / (1 - p[1]))
        return pool, 9 - pool

    gone = 9 ** (1 - order) / (0.8 * (1 - order))
    times = gone * np.array([0.3, 0.9, 1.1, 5])
    assert_solves(emptying, exact, [0.8, order], times)
    assert emptying([0.8, order], times)[0][0, 2:].tolist() == [0, 0]


def test_an_emptied_pool_fills_again_when_it_is_fed():
    def law(t, x, p):
        return [-p[0] * jnp.sqrt(x[0])]

    def exact(p, t):
        first = np.maximum(2 - p[0] * t / 2, 0) ** 2
        return [np.where(t < 12, first, np.maximum(np.sqrt(p[1]) - p[0] * (t - 12) / 2, 0) ** 2)]

    def refill(p):
        return [debjax.Event({"x0": "x0 + more"}, time=12.0, values={"more": p[1]})]

    evaluated = with_jacobian(solver(law, [4.0], refill))
    assert_solves(evaluated, exact, [0.5, 2.25], [3, 10, 13, 16, 30])


@pytest.fixture(scope="module")
def mutating():
    """A steady resident that seeds a mutant at the rate `p[0] (1 - p[1])`."""
    return with_jacobian(
        solver(lambda t, x, p: (0.0, p[0] * (1 - p[1]) * x[0] + 0.9 * x[1]), [1.0, 0.0])
    )


@pytest.fixture(scope="module")
def moser():
    """A chemostat with Moser's kinetics that starts without substrate."""
    return with_jacobian(solver(lambda t, x, p: _moser(x, p), [0.0, 1.0]))


def _moser(x, p):
    growth = 0.6 * x[0] ** p[0] / (1.5 ** p[0] + x[0] ** p[0]) * x[1]
    return p[1] * (10 - x[0]) - 2 * growth, growth - p[1] * x[1]


@pytest.mark.parametrize("exponent", [0.3, 0.7, 1.0, 2.5])
def test_a_power_of_a_state_that_starts_at_0(moser, exponent):
    def reference(p, t):
        def rates(_, x):
            return _moser(np.maximum(x, 0), p)

        return solve_ivp(rates, (0, t[-1]), [0, 1], "DOP853", t, rtol=1e-13, atol=1e-14).y

    assert_solves(moser, reference, [exponent, 0.2], [1, 5, 30], tolerance=1e-5)


@pytest.fixture(scope="module")
def weibull():
    """Survival with Weibull's hazard, from the start and after a lag."""

    def law(t, x, p):
        scale, shape, lag = p
        late = jnp.where(t > lag, shape / scale * ((t - lag) / scale) ** (shape - 1), 0.0)
        return [-late * x[0]]

    def at_once(t, x, p):
        return [-p[1] / p[0] * (t / p[0]) ** (p[1] - 1) * x[0]]

    return with_jacobian(solver(at_once, [500.0])), with_jacobian(solver(law, [500.0]))


@pytest.mark.parametrize("shape", [0.3, 0.7, 1.0, 1.5, 2.0, 3.5])
@pytest.mark.parametrize("lag", [0.0, 1.7])
def test_a_power_of_the_time(weibull, shape, lag):
    def exact(p, t):
        return [500 * np.exp(-((np.maximum(t - p[2] * (lag > 0), 0) / p[0]) ** p[1]))]

    assert_solves(weibull[lag > 0], exact, [3.0, shape, lag], [1, 2, 4, 9], tolerance=1e-5)


def test_a_root_of_the_time_since_a_lag():
    def law(t, x, p):
        return [p[0] * jnp.sqrt(jnp.maximum(t - p[1], 0))]

    def exact(p, t):
        return [p[0] * 2 / 3 * np.maximum(t - p[1], 0) ** 1.5]

    assert_solves(with_jacobian(solver(law, [0.0])), exact, [0.4, 2.3], [1, 3, 8])


def test_a_hill_term_of_a_dose_of_0():
    def law(t, x, p):
        return [p[0] / (1 + (0.0 * p[0] / p[1]) ** p[2]) * x[0]]

    def exact(p, t):
        return [np.exp(p[0] * t)]

    assert_solves(with_jacobian(solver(law, [1.0])), exact, [0.4, 0.2, 0.6], [1, 3])


@pytest.mark.parametrize("as_rest", [False, True], ids=["a rate of 0", "a share of 1"])
def test_the_derivative_by_what_would_seed_an_invader(mutating, as_rest):
    _, jacobian, _ = mutating([0.5 * as_rest, 0.5 + 0.5 * as_rest], [100.0])
    # Each of the two seeds the mutant at a rate of 1/2 for each unit of its change.
    found = jacobian[1, 0, 1] * -2 if as_rest else jacobian[1, 0, 0] * 2
    assert found == pytest.approx(np.expm1(100 * 0.9) / 0.9, rel=0.01 if as_rest else 1e-4)


def test_a_control_without_phages_costs_no_steps_for_them():
    """They would multiply by thousands of e-folds, if there were any."""

    def law(t, x, p):
        infection = 1e-7 * x[0] * x[2]
        growth = p[0] * x[0] * (1 - x[0] / 1e9)
        return growth - infection, infection - 2 * x[1], 2 * p[1] * x[1] - infection

    def exact(p, t):
        return 1e9 / (1 + 999 * np.exp(-p[0] * t)), 0 * t, 0 * t

    evaluated = with_jacobian(solver(law, [1e6, 0, 0], tolerance=1e-8))
    assert assert_solves(evaluated, exact, [0.7, 100], [10, 200]).steps < 500


def test_absent_states_that_would_feed_each_other_cost_no_steps():
    def law(t, x, p):
        return -0.02 * x[0], -x[1], p[0] * x[1] - x[2], p[0] * x[2] - 2 * x[3]

    solved = jax.jit(solver(law, [1.0, 0, 0, 0], tolerance=1e-8))
    runs = [solved(np.array([gain]), np.array([50.0])) for gain in (1.0, 30.0, 1e7)]
    for values, run in runs:
        assert values[:, 0].tolist() == pytest.approx([np.exp(-1), 0, 0, 0], rel=1e-7, abs=0)
        assert run.steps == runs[0][1].steps < 40

"""A run that starts from the steady state of earlier conditions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import debjax
from debjax import InputError, Status
from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.equilibria.start import (
    started_at_steady_state,
    steady_start_laws,
    steady_start_obstacle,
)
from debjax.dynamics.equilibria.steady import steady_state
from debjax.inference.problem import evaluate_one
from debjax.models.parameters import as_float
from debjax.numerics.ode.options import Integrator
from debjax.simulation.forcing import Forcing
from debjax.simulation.run import Run
from debjax.simulation.solve import integrator_for, solve
from debjax.study.study import compiled_of
from tests.helpers.simple_models import series


class Rivals(debjax.Model):
    """Two species on a substrate that inhibits the first."""

    D: float = debjax.parameter(0.1)
    feed: float = debjax.parameter(20.0)
    mu: float = debjax.parameter(0.5)
    K: float = debjax.parameter(2.0)
    inhibition: float = debjax.parameter(0.0)

    def states(self):
        return {"S": debjax.State(20.0), "X": debjax.State(0.1), "Z": debjax.State(0.0)}

    def rates(self, t, y):
        S, X, Z = y["S"], y["X"], y["Z"]
        first, second = self.mu * S / (self.K + S + self.inhibition * S**2), 3 * S / (1 + S)
        return {
            "S": self.D * (self.feed - S) - first * X / 0.4 - second * Z,
            "X": (first - self.D) * X,
            "Z": (second - self.D) * Z,
        }


def run_of(model, initial=(), **parameters):
    initial = {name: as_float(value) for name, value in dict(initial).items()}
    return Run(model.with_parameters(parameters), as_float(0.0), initial, Forcing({}), ())


@eqx.filter_jit
def rest(values):
    """The start and its derivatives by D, feed, mu, K, inhibition and the inoculum."""

    def start(values):
        D, feed, mu, K, inhibition, X = values
        earlier = run_of(Rivals(), {"X": X}, D=D, feed=feed, mu=mu, K=K, inhibition=inhibition)
        run = started_at_steady_state(earlier, earlier)
        return run.start(), (run.start(), run.start_status)

    return jax.jacrev(start, has_aux=True)(values)


def monod(values):
    D, feed, mu, K = values[:4]
    S = K * D / (mu - D)
    return jnp.array([S, 0.4 * (feed - S), 0.0])


def test_the_start_and_its_derivatives_are_monods():
    values = jnp.array([0.1, 20.0, 0.5, 2.0, 0.0, 0.1])
    slopes, (x, status) = rest(values)
    assert status == Status.OK
    np.testing.assert_allclose(x, monod(values), rtol=1e-12)
    np.testing.assert_allclose(slopes[:, :4], jax.jacfwd(monod)(values)[:, :4], 1e-10, 1e-13)
    # The second species would win, but was never there.
    assert x[2] == 0 and not slopes[2].any() and not slopes[:, 5].any()


def test_washout_is_a_steady_state():
    slopes, (x, status) = rest(jnp.array([0.6, 20.0, 0.5, 2.0, 0.0, 0.1]))
    assert status == Status.OK and x[1:].tolist() == [0, 0] and not slopes[1:].any()
    np.testing.assert_allclose([x[0], slopes[0, 1]], [20, 1], rtol=1e-12)


def test_the_inoculum_chooses_between_two_steady_states():
    def survives(X):
        def rates(t, y):
            growth = 0.5 * y[0] / (2 + y[0] + 0.2 * y[0] ** 2)
            return [0.2 * (20 - y[0]) - growth * y[1] / 0.4, (growth - 0.2) * y[1]]

        return solve_ivp(rates, (0, 400), [20.0, X], rtol=1e-8).y[1, -1] > 1

    low, high = 0.1, 100.0
    for _ in range(10):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if survives(middle) else (middle, high)
    lost, kept = (
        rest(jnp.array([0.2, 20, 0.5, 2, 0.2, X]))[1][0] for X in (low / 1.05, high * 1.05)
    )
    assert lost[1] == 0
    np.testing.assert_allclose(kept[0], min(np.roots([0.04, -0.3, 0.4])), rtol=1e-10)


def test_a_batch_or_a_bad_inoculum_gives_a_status_and_no_number():
    for values, expected in (
        ([0.0, 20, 0.5, 2, 0, 0.1], Status.NO_STEADY_STATE),
        ([0.1, 20, 0.5, 2, 0, -1.0], Status.INVALID_INPUT),
    ):
        x, status = rest(jnp.array(values))[1]
        assert status == expected and np.isnan(x).all()


def test_a_shift_has_the_gradient_of_finite_differences():
    integrator = Integrator(1e-10)

    @jax.jit
    @jax.value_and_grad
    def after_shift(values):
        before, mu = values
        earlier, later = (run_of(Rivals(), D=D, mu=mu) for D in (before, 0.3))
        run = started_at_steady_state(earlier, later, integrator=integrator)
        return solve([run], [jnp.array([3.0])], integrator)[0].outputs["S"][0]

    values = np.array([0.1, 0.5])
    differences = [
        (after_shift(values + step)[0] - after_shift(values - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(after_shift(values)[1], differences, rtol=1e-6)
    assert steady_start_obstacle(run_of(Rivals()), integrator) == integrator.obstacle


@pytest.mark.long
def test_the_inoculum_sets_the_total_of_a_closed_culture():
    laws = steady_start_laws(run_of(Rivals(), D=0.0))

    def biomass(X):
        earlier = run_of(Rivals(), {"X": X}, D=0.0)
        return started_at_steady_state(earlier, earlier, laws, held=()).initial["X"]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(biomass))(0.3), [8.3, 1], rtol=1e-9)


@pytest.mark.long
def test_an_unstable_state_ends_the_run_with_its_status():
    earlier = run_of(debjax.model("monod"), x_r=2000.0, D=0.05)
    run = started_at_steady_state(earlier, earlier)
    (solved,) = solve([run], [jnp.array([0.0, 1.0])], Integrator(1e-8))
    assert Status(int(solved.status)) in (Status.UNSTABLE, Status.NO_STEADY_STATE)
    assert np.isnan(solved.outputs["x1"]).all()


class Leaky(debjax.Model):
    """A pool that is fed and drained at fixed rates, and the total of what it lost."""

    inflow: float = debjax.parameter(0.0)

    def states(self):
        return {"P": debjax.State(1.0), "Q": debjax.State(1.0), "lost": debjax.State(2.0)}

    def rates(self, t, y):
        drain = jnp.where(y["P"] > 0, 1.0, 0.0)
        return {"P": self.inflow - drain, "Q": 1 + drain - y["Q"], "lost": y["Q"]}


@pytest.mark.long
def test_a_running_total_can_be_held_and_a_pool_can_rest_on_a_switch():
    def started(inflow, held):
        earlier = run_of(Leaky(), inflow=inflow)
        return started_at_steady_state(earlier, earlier, held=held)

    assert started(0.25, ()).start_status == Status.NO_STEADY_STATE
    start = jax.jit(lambda inflow: started(inflow, ("lost",)).start())
    for inflow in (0.0, 0.25):
        np.testing.assert_allclose(start(inflow), [0, 1 + inflow, 2], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(jax.jacrev(start)(0.25), [0, 1, 0], atol=1e-7)


@pytest.mark.long
def test_newtons_method_gives_no_number_where_a_rate_jumps_at_an_empty_pool():
    for inflow in (0.0, 0.25):
        system = AutonomousSystem(run_of(Leaky(), inflow=inflow), held=["lost"])
        assert steady_state(system, ()).status == Status.NO_STEADY_STATE


@pytest.mark.long
def test_a_grid_stays_at_its_steady_start_and_has_the_right_gradient():
    model = debjax.model("cell-chemostat", cells=32)
    integrator = integrator_for(model, 1e-8, None, 1e-8)
    substrate = next(name for name, state in model.states().items() if state.grid is None)
    usual = float(model.parameters()["D"].value)

    @jax.jit
    @jax.value_and_grad
    def later(before):
        run = started_at_steady_state(run_of(model, D=before), run_of(model), (), integrator)
        course = solve([run], [jnp.array([0.0, 2.0])], integrator)[0].outputs[substrate]
        return course[1] / course[0]

    np.testing.assert_allclose(later(usual)[0], 1, rtol=1e-7)
    at, step = 0.8 * usual, 1e-4 * usual
    difference = (later(at + step)[0] - later(at - step)[0]) / (2 * step)
    np.testing.assert_allclose(later(at)[1], difference, rtol=1e-4)


def test_a_model_that_never_rests_is_refused():
    with pytest.raises(InputError, match="never comes to rest"):
        steady_start_laws(run_of(debjax.model("deb-structured")))


def binding(**more):
    """A + B bind reversibly. Two totals are conserved, so the Jacobian is singular."""
    names = ("A", "B", "C")
    return debjax.Study(
        "equations",
        equations={"A": "-v", "B": "-v", "C": "v"} | more,
        states={name: {"positive": False, "scale": 1e-8} for name in (*names, *more)},
        parameters={"v": "on * A * B - off * C", "on": 0, "off": {"start": 2.0, "lower": 0}},
        initial={"A": {"start": 3.0, "lower": 0}, "B": 1, "C": 0, "steady": {"on": 5}}
        | dict.fromkeys(more, 1),
        series=[series([0.0], [0.0], "C", sd=1)],
    )


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_a_network_of_signed_states_settles_within_its_conserved_totals(backend, monkeypatch):
    monkeypatch.setenv("DEBJAX_BACKEND", backend)
    study = binding()

    def exact(vector):
        values = dict(zip(study.names, jnp.exp(vector), strict=True))
        total = values["initial.A"] + 1 + values["off"] / 5
        bound = (total - jnp.sqrt(total**2 - 4 * values["initial.A"])) / 2
        return -(bound**2 + jnp.log(2 * jnp.pi)) / 2

    assert float(study.log_likelihood(study.start)) == pytest.approx(float(exact(study.start)))
    expected = np.asarray(jax.grad(exact)(study.start))
    for derivative in (jax.grad, jax.jacfwd):
        found = np.asarray(derivative(study.log_likelihood)(study.start))
        assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("more", [{"X": "1e-3"}, {"X": "Y", "Y": "-X"}], ids=["grows", "cycles"])
def test_signed_states_that_never_rest_have_no_steady_start(more):
    study = binding(**more)
    assert evaluate_one(compiled_of(study).problem, study.start).status == Status.NO_STEADY_STATE

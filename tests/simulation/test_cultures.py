"""Runs with events, transfers and movable times, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax import Dose, Event, Ramps, Status, Steps, Transfer


class Growth(debjax.Model):
    mu: float = debjax.parameter(0.3, "1/{t}", "growth rate")

    def states(self):
        return {"X": debjax.State(1.0)}

    def rates(self, t, y):
        return {"X": self.mu * y["X"]}

    def medium(self):
        return {"X": 0.0}


def assert_same_with_derivatives(ours, exact, point, modes=(jax.jacfwd,)):
    point = jnp.array(point)
    wanted = jax.jit(jax.jacfwd(lambda p: (exact(p),) * 2, has_aux=True))(point)
    for mode in modes:
        slopes, values = mode(lambda p: (ours(p),) * 2, has_aux=True)(point)
        np.testing.assert_allclose(values, wanted[1], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(slopes, wanted[0], rtol=1e-5, atol=1e-7)


def test_every_time_can_be_differentiated():
    def ours(p):
        start, step, dosed, every, keep, end = p
        run = debjax.simulate(
            Growth(),
            [end],
            initial={"t": start},
            parameters={"mu": Steps([(0, 0.3), (step, 0.1)])},
            doses=[Dose(dosed, "X", 2.0)],
            events=[Transfer(keep, every=every, name="diluted")],
        )
        return jnp.array([run.outputs[name][0] for name in ("X", "diluted_time")])

    def exact(p):
        start, step, dosed, every, keep, end = p
        first = jnp.exp(0.3 * (step - start) + 0.1 * (end - step)) * keep**2
        return jnp.array([first + 2 * jnp.exp(0.1 * (end - dosed)) * keep, start + 2 * every])

    assert_same_with_derivatives(ours, exact, [0.5, 2.0, 6.0, 4.0, 0.4, 10.0], [jax.jacrev])


def test_a_logged_table_in_any_order_and_a_bad_entry_in_it():
    def run(added):
        log = Event({"X": "k * X + a"}, time=[5, 0, 2], values={"k": [0.5, 0.2, 0.1], "a": added})
        return debjax.simulate(Growth(), [0, 2, 4, 5], events=[log], doses=[Dose(2, "X", 1)])

    at_two = 0.1 * 1.2 * np.exp(0.6) + 1
    wanted = [1.2, at_two, at_two * np.exp(0.6), 0.5 * at_two * np.exp(0.9) + 3]
    np.testing.assert_allclose(run([3, 1, 0]).outputs["X"], wanted, rtol=1e-7)
    failed = run([-9, 1, 0])
    assert failed.status == Status.BAD_EVENT
    assert failed.ending.time == pytest.approx(5)
    assert failed.ending.cause() == ("negative", "X", pytest.approx(wanted[3] - 12))
    np.testing.assert_allclose(failed.ending.outputs["X"], [*wanted[:3], np.nan], rtol=1e-7)


@pytest.mark.long
def test_a_turbidostat_and_the_times_of_its_dilutions():
    names = ["X", "pump_count", "pump_first", "pump_time", "pump_interval"]

    def ours(p):
        pump = Transfer(p[2], when="X > top", values={"top": p[1]}, name="pump")
        run = debjax.simulate(Growth(mu=p[0]), [1, 12], events=[pump])
        return jnp.array([run.outputs[name] for name in names]).T

    def exact(p):
        mu, top, keep = p
        first, interval = jnp.log(top) / mu, -jnp.log(keep) / mu
        count = jnp.floor((12 - first) / interval) + 1
        last = first + (count - 1) * interval
        late = [jnp.exp(12 * mu) * keep**count, count, first, last, interval]
        return jnp.array([[jnp.exp(mu), 0, 1, 1, 1], late])

    assert_same_with_derivatives(ours, exact, [0.4, 5.0, 0.7], [jax.jacfwd, jax.jacrev])


@pytest.mark.long
def test_times_that_enter_a_transformation_as_arguments_have_derivatives():
    def end(dose, ramps):
        run = debjax.simulate(Growth(), [6], parameters={"mu": ramps}, doses=[dose])
        return run.outputs["X"][0]

    def exact(times, corner):
        return jnp.exp(0.4 * (6 - corner / 2)) + jnp.exp(0.4 * (6 - times)).sum()

    by_dose, by_ramps = jax.grad(end, (0, 1))(Dose([5, 3], "X", 1), Ramps([(0, 0), (2, 0.4)]))
    wanted = jax.grad(exact, (0, 1))(jnp.array([5.0, 3.0]), 2.0)
    np.testing.assert_allclose(by_dose.time, wanted[0], rtol=1e-5)
    np.testing.assert_allclose(by_ramps.times[1], wanted[1], rtol=1e-5)


@pytest.mark.long
def test_second_derivatives_by_an_output_time():
    def end(p):
        return debjax.simulate(Growth(mu=p[0]), p[1:]).outputs["X"][0]

    point = jnp.array([0.3, 2.0])
    wanted = jax.hessian(lambda p: jnp.exp(p[0] * p[1]))(point)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(end))(point), wanted, rtol=1e-6)


@pytest.mark.long
def test_a_value_at_a_period_that_rounds_badly_is_the_one_after():
    times = np.round(0.1 * np.arange(1, 31), 1)
    run = debjax.simulate(Growth(), times, events=[Transfer(0.5, every=0.1, name="a")])
    np.testing.assert_array_equal(run.outputs["a_count"], np.arange(1, 31))


@pytest.mark.long
def test_serial_transfer_follows_the_feed_and_conserves_mass():
    def mass(keep):
        run = debjax.simulate(
            debjax.model("monod", levels=1),
            24.0 * np.arange(1, 5),
            parameters={"D": 0, "y_m1": 0.5, "x_r": Steps([(0, 10.0), (48, 30.0)])},
            initial={"x0": 4.0, "x1": 1.0},
            events=[Transfer(keep[0], every=24)],
        )
        return run.outputs["x0"] + run.outputs["x1"] / 0.5

    def exact(keep):
        totals = [6.0]
        for feed in (10, 30, 30, 30):
            totals.append(keep[0] * totals[-1] + (1 - keep[0]) * feed)
        return jnp.array(totals[1:])

    assert_same_with_derivatives(mass, exact, [0.2], [jax.jacrev])


@pytest.mark.long
def test_a_semi_continuous_culture_keeps_its_reserves():
    model, times = debjax.model("debf", levels=1), [12.0]
    plain = debjax.simulate(model, times).outputs
    diluted = debjax.simulate(model, times, events=[Transfer(0.7, every=12)]).outputs
    np.testing.assert_allclose(diluted["x1"], 0.7 * plain["x1"], rtol=1e-7)
    np.testing.assert_allclose(diluted["e1"], plain["e1"], rtol=1e-7)


class Drifting(debjax.Model):
    """Individuals grow at a constant speed, and breed where they are."""

    mu: float = debjax.parameter(0.3, "1/{t}", "rate of breeding")

    def states(self):
        grid = debjax.Grid(np.linspace(0, 10, 21))
        return {"n": debjax.State(1.0, grid=grid, shape=lambda g: jnp.exp(-((g.centres - 2) ** 2)))}

    def rates(self, t, y):
        return {"n": debjax.transport(y["n"], growth=0.5, death=-self.mu)}

    def outputs(self, t, y):
        return {"sizes": debjax.Output(y["n"])}


@pytest.mark.long
def test_a_transfer_on_a_grid_keeps_the_distribution_of_sizes():
    def run(p):
        pump = Transfer(p[1], when="n > 2", medium={"n": 0}, name="pump")
        return debjax.simulate(Drifting(mu=p[0]), [4.0], events=[pump]).outputs

    point = jnp.array([0.3, 0.4])
    plain = debjax.simulate(Drifting(), [4.0]).outputs["sizes"]
    np.testing.assert_allclose(run(point)["sizes"], 0.4 * plain, rtol=1e-4, atol=1e-5)
    assert_same_with_derivatives(
        lambda p: jnp.array([run(p)[name][0] for name in ("n", "pump_time")]),
        lambda p: jnp.array([p[1] * jnp.exp(4 * p[0]), jnp.log(2) / p[0]]),
        point,
        [jax.jacrev],
    )


def test_derivatives_that_would_be_wrong_are_refused_or_warned_of():
    class Capped(Growth):
        def rates(self, t, y):
            return {"X": jnp.where(y["X"] < 2, self.mu, -1.0)}

    class Choosy(Growth):
        def rates(self, t, y):
            return {"X": self.mu * jnp.argmax(jnp.array([2.0, y["X"]]))}

    with pytest.raises(debjax.InputError, match="by the output times or the starting time"):
        jax.jvp(lambda t: debjax.simulate(Capped(), [5], initial={"t": t}).status, (0.0,), (1.0,))
    with pytest.warns(UserWarning, match="cannot locate.*argmax"):
        jax.eval_shape(lambda mu: debjax.simulate(Choosy(mu=mu), [1]), 0.3)

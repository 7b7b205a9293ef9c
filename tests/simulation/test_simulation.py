"""Schedules, doses, zeros, failures and other solvers."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import debjax
from debjax import Dose, InputError, Ramps, Status, Steps
from tests.helpers.simple_models import Decay, Explosion

MONOD = debjax.model("monod")
STERILE = {"x1": 0.0, "x2": 0.0}
TIMES = np.array([0.0, 4.0, 10.0, 17.0, 20.0, 45.0])


def test_steps_in_dilution_and_feed_follow_the_closed_form():
    parameters = {"D": Steps([(0, 0.1), (10, 0.3)]), "x_r": Steps([(-5, 100), (17, 0)])}
    run = debjax.simulate(MONOD, TIMES, parameters=parameters, initial=STERILE)
    at_17 = 100 - 80 * np.exp(-1 - 0.3 * 7)
    expected = [*(100 - 80 * np.exp([0, -0.4, -1])), *(at_17 * np.exp([0, -0.9, -8.4]))]
    np.testing.assert_allclose(run.outputs["x0"], expected, rtol=1e-7)


def test_a_ramp_follows_the_closed_form_and_then_holds():
    run = debjax.simulate(Decay(), TIMES, parameters={"k": Ramps([(0, 0), (20, 0.2)])})
    lost = np.where(TIMES < 20, 0.005 * TIMES**2, 2 + 0.2 * (TIMES - 20))
    np.testing.assert_allclose(run.outputs["N"], 10 * np.exp(-lost), rtol=1e-7)


def test_a_brief_pulse_is_not_stepped_over():
    pulse = Steps([(0, 0), (500, 1000), (500.001, 0)])
    run = debjax.simulate(Decay(), [1000], parameters={"k": pulse})
    assert run.outputs["N"][0] == pytest.approx(10 / np.e, rel=1e-7)


def test_doses_add_up_and_count_from_their_own_time():
    given = [(0, 1.0), (10, 2.0), (10, 3.0), (12.5, 4.0), (45, 5.0), (99, 6.0)]
    run = debjax.simulate(Decay(), TIMES, doses=[Dose(t, "N", amount) for t, amount in given])
    expected = sum((t <= TIMES) * a * np.exp(-0.1 * (TIMES - t)) for t, a in [(0, 10), *given])
    np.testing.assert_allclose(run.outputs["N"], expected, rtol=1e-7)


def test_an_absent_species_is_exactly_zero_until_it_is_added():
    run = debjax.simulate(MONOD, TIMES, initial={"x2": 0}, doses=[Dose(17, "x2", 0.5)])
    assert run.outputs["x2"][:3].tolist() == [0, 0, 0]
    at_dose = {name: run.outputs[name][3] for name in MONOD.states()}
    assert at_dose["x2"] == pytest.approx(0.5)
    restarted = debjax.simulate(MONOD, TIMES[3:], initial={"t": 17, **at_dose})
    np.testing.assert_allclose(run.outputs["x1"][3:], restarted.outputs["x1"], rtol=1e-6)


def test_a_substrate_is_fed_from_zero():
    run = debjax.simulate(MONOD, TIMES, initial={"x0": 0, **STERILE})
    np.testing.assert_allclose(run.outputs["x0"], -100 * np.expm1(-0.06 * TIMES), rtol=1e-7)


class Cascade(debjax.Model):
    """Each of four pools feeds the next, and the first is fed only after t = 3."""

    def states(self):
        return {name: debjax.State(0.0) for name in "abcd"}

    def rates(self, t, y):
        return {"a": jnp.where(t > 3, 1.0, 0.0), "b": y["a"], "c": y["b"], "d": y["c"]}


def test_empty_pools_fill_one_from_another():
    y = debjax.simulate(Cascade(), [2.0, 5.0]).outputs
    expected = [[0, 2], [0, 2], [0, 8 / 6], [0, 16 / 24]]
    np.testing.assert_allclose([y[name] for name in "abcd"], expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [Steps, Ramps])
def test_a_feed_can_start_on_a_substrate_that_has_underflowed(kind):
    model, schedule = debjax.model("monod", levels=1), kind([(0, 0), (2000, 0), (2001, 0.06)])
    late = debjax.simulate(model, [2000, 2010], parameters={"D": schedule}).outputs
    assert late["x0"][0] == 0

    def rates(t, y):
        dilution = 0.06 * (min(t - 2000, 1) if kind is Ramps else t >= 2001)
        growth = 0.5 * y[0] / (8 + y[0]) * y[1]
        return [dilution * (100 - y[0]) - growth / 0.4, growth - dilution * y[1]]

    expected = integrate.solve_ivp(rates, (2000, 2010), [0, 18], "LSODA", rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose([late["x0"][1], late["x1"][1]], expected.y[:, -1], rtol=1e-6)


def test_a_population_recovers_on_time_from_far_below_the_smallest_float():
    class Growth(debjax.Model):
        r: float = debjax.parameter(1.0, domain="real")

        def states(self):
            return {"N": debjax.State(1.0)}

        def rates(self, t, y):
            return {"N": self.r * y["N"]}

    run = debjax.simulate(Growth(), [1000, 2000], parameters={"r": Steps([(0, -1), (1000, 1)])})
    np.testing.assert_allclose(run.outputs["N"], [0, 1], rtol=1e-6)


def test_times_may_repeat_and_come_in_any_order():
    times = np.array([7.0, 0.0, 7.0, 2.0, 7.0 + 1e-13])
    run = debjax.simulate(Decay(), times)
    np.testing.assert_allclose(run.outputs["N"], 10 * np.exp(-0.1 * times), rtol=1e-8)
    assert debjax.simulate(Decay(), [0.0]).outputs["N"] == pytest.approx([10])


class Drain(debjax.Model):
    def states(self):
        return {"N": debjax.State(1.0)}

    def rates(self, t, y):
        return {"N": -1.0}


@pytest.mark.parametrize(
    ("model", "options", "status"),
    [
        (Explosion(), {}, Status.STALLED),
        (Drain(), {}, Status.STALLED),
        (MONOD, {"parameters": {"k1": -1}}, Status.INVALID_INPUT),
        (MONOD, {"parameters": {"k1": np.nan}}, Status.INVALID_INPUT),
        (MONOD, {"initial": {"x1": -1, "x2": 1}}, Status.INVALID_INPUT),
        (Decay(), {"parameters": {"k": Steps([(0, 1), (2, -1)])}}, Status.INVALID_INPUT),
        (Decay(), {"doses": [Dose(1, "N", -1)]}, Status.INVALID_INPUT),
    ],
)
def test_a_failed_solve_gives_a_status_and_no_number(model, options, status):
    run = debjax.simulate(model, TIMES, **options)
    assert Status(int(run.status)) is status
    assert all(np.isnan(values).all() for values in run.outputs.values())


def test_one_failure_in_a_batch_leaves_the_others_and_their_gradients_right():
    def end(r):
        run = debjax.simulate(Explosion(r=r), [1.0])
        return run.outputs["N"][0], run.status

    (values, status), slopes = jax.vmap(jax.value_and_grad(end, has_aux=True))(
        jnp.array([0.5, 2, 0])
    )
    assert status.tolist() == [Status.OK, Status.STALLED, Status.OK]
    np.testing.assert_allclose(values, [2, np.nan, 1], rtol=1e-6)
    np.testing.assert_allclose(slopes[::2], [4, 1], rtol=1e-6)
    assert not np.isfinite(slopes[1])


def test_a_long_run_finds_its_own_step_limit():
    model = debjax.model("marr-pirt").with_parameters({"x_r": 200})
    traced = jax.jit(lambda model: debjax.simulate(model, [1e5], tolerance=1e-6))(model)
    assert traced.status == Status.STEP_LIMIT
    run = debjax.simulate(model, [1e5], tolerance=1e-6)
    assert 7.3177 < run.outputs["x2"][0] < 23.8254


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(diffrax.Tsit5(), 1e-6), (diffrax.Kvaerno5(), 1e-6), (diffrax.Euler(), 5e-3)],
)
def test_any_diffrax_solver_can_take_its_place(solver, tolerance):
    def prey(k1, solver):
        run = debjax.simulate(
            debjax.model("monod", levels=1),
            [12.0],
            parameters={"k1": k1, "D": Steps([(0, 0.06), (5, 0.2)])},
            doses=[Dose(8, "x0", 30)],
            solver=solver,
        )
        return run.outputs["x1"][0]

    both = jax.value_and_grad(prey)
    np.testing.assert_allclose(both(8.0, solver), both(8.0, None), rtol=tolerance)


def test_other_numbers_need_no_new_compilation():
    traces = []

    class Counted(Decay):
        def rates(self, t, y):
            traces.append(t)
            return super().rates(t, y)

    def run(k, start, time):
        parameters, doses = {"k": Steps([(0, k), (time / 2, 1)])}, [Dose(time / 3, "N", k)]
        debjax.simulate(Counted(), [time], parameters=parameters, initial={"N": start}, doses=doses)

    run(0.1, 1, 5)
    count = len(traces)
    run(2, 0.0, 7.5)
    assert len(traces) == count > 0


@pytest.mark.parametrize(
    "prelude",
    ["import jax.numpy as jnp; k = jnp.array(0.5); import debjax", "import debjax; k = 0.5"],
)
def test_double_precision_whatever_was_imported_first(prelude, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    code = f"""{prelude}
import jax.numpy as jnp
run = debjax.simulate(debjax.model("monod"), [12], parameters={{"mu_m1": k}})
print(jnp.ones(1).dtype, float(run.outputs["x1"][0]))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    dtype, prey = done.stdout.split()
    assert (dtype, float(prey)) == ("float64", pytest.approx(13.5174084, rel=1e-8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"mu_max1": 1}}, 'Did you mean "mu_m1"'),
        ({"initial": {"X1": 1}}, 'Did you mean "x1"'),
        ({"initial": {"t": 5}}, "before the start"),
        ({"doses": [Dose(-1, "x0", 1)]}, "before the start"),
        ({"parameters": {"D": Steps([(5, 0.1)])}}, "Add its value at time 0"),
        ({"tolerance": 0}, "tolerance must be from"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        debjax.simulate(MONOD, TIMES, **options)

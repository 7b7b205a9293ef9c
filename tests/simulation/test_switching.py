"""Solves across switches and events, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from tests.helpers.laws import assert_solves, solver, with_jacobian
from tests.helpers.simple_models import Spreading


def test_the_derivative_by_a_lag():
    def law(t, x, p):
        return [jnp.where(t > p[0], p[1], 0.0) * x[0] * (1 - x[0])]

    def exact(p, t):
        return [1 / (1 + 19 * np.exp(-p[1] * np.maximum(t - p[0], 0)))]

    assert_solves(with_jacobian(solver(law, [0.05])), exact, [2.7, 0.8], [1, 3, 6, 12])


def _slowing(t, x, p):
    return [jnp.where(x[0] < p[2], p[0], p[1]) * x[0]]


def _slowed(p, t):
    reached = jnp.log(p[2] / 0.1) / p[0]
    return [jnp.where(t < reached, 0.1 * jnp.exp(p[0] * t), p[2] * jnp.exp(p[1] * (t - reached)))]


def test_first_and_second_derivatives_through_a_threshold():
    p, times, solved = np.array([0.7, 0.15, 1.2]), np.array([2.0, 9.0]), solver(_slowing, [0.1])
    assert_solves(with_jacobian(solved, jax.jacfwd), _slowed, p, times)
    found = jax.jit(jax.hessian(lambda p: solved(p, times)[0][0, -1]))(p)
    right = jax.hessian(lambda p: _slowed(p, times)[0][-1])(p)
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-6)


def test_each_member_of_a_batch_has_its_own_switches():
    members = np.array([[0.7, 0.15, 1.2], [0.2, 0.5, 50.0], [1.5, 0.05, 0.3]])
    times, solved = np.array([2.0, 9.0]), solver(_slowing, [0.1])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda p: solved(p, times)[0].sum())))(members)
    right = jax.vmap(jax.value_and_grad(lambda p: _slowed(p, times)[0].sum()))(members)
    for ours, theirs in zip(found, right, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def pulsed():
    """A state that gains only while `sin(p[0] t)` is above `p[1]`."""
    return with_jacobian(solver(lambda t, x, p: [1.0 * (jnp.sin(p[0] * t) > p[1])], [0.0]))


@pytest.mark.parametrize("level", [0.5, 0.999, 0.99999])
@pytest.mark.parametrize("periods", [1, 16, 300])
def test_no_pulse_of_a_train_is_stepped_over(pulsed, periods, level):
    frequency = 2 * np.pi * periods / 100
    values, jacobian, _ = pulsed([frequency, level], [100.0])
    assert values[0, 0] == pytest.approx(periods * 2 * np.arccos(level) / frequency, rel=1e-6)
    by_level = -periods * 2 / np.sqrt(1 - level**2) / frequency
    assert jacobian[0, 0, 1] == pytest.approx(by_level, rel=1e-5)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda s: jnp.maximum(0, 1 - jnp.abs(s)), 1.0),
        (lambda s: jnp.exp(-(s**2)), np.sqrt(np.pi)),
        (lambda s: jax.nn.sigmoid(20 * (s + 1)) * jax.nn.sigmoid(20 * (1 - s)), 2.0),
    ],
    ids=["triangle", "bell", "two smooth edges"],
)
def test_a_brief_pulse_is_not_stepped_over(pulse, area):
    solved = jax.jit(solver(lambda t, x, p: [pulse((t - p[0]) / p[1])], [1.0], tolerance=1e-8))
    for middle, width in [(31.0, 0.3), (417.3, 0.01), (900.1, 0.05)]:
        values, _ = solved(np.array([middle, width]), np.array([1000.0]))
        assert values[0, 0] - 1 == pytest.approx(area * width, rel=1e-4)


def test_a_state_slides_along_a_switch_and_leaves_it():
    """A heater holds `x` at its set point, until a growing loss is more than it can make up."""

    def law(t, x, p):
        heat = jnp.where(x[0] < p[0], p[1], 0.0)
        return heat - 0.2 * t, heat

    def exact(p, t):
        reached, overcome = (p[1] - np.sqrt(p[1] ** 2 - 0.4 * (p[0] - 1))) / 0.2, p[1] / 0.2
        late = p[0] - 0.1 * np.maximum(t - overcome, 0) ** 2
        x = np.where(t < reached, 1 + p[1] * t - 0.1 * t**2, late)
        return x, x - 1 + 0.1 * t**2

    assert_solves(with_jacobian(solver(law, [1.0, 0.0])), exact, [3.0, 2.0], [0.5, 4, 9, 13])


def test_uptake_of_order_0_stops_when_the_pool_is_empty_and_then_takes_the_feed():
    def law(t, x, p):
        uptake = jnp.where(x[0] > 0, p[0], 0.0)
        return p[1] - uptake, uptake

    def exact(p, t):
        pool = np.maximum(3 - (p[0] - p[1]) * t, 0)
        return pool, 3 + p[1] * t - pool

    evaluated = with_jacobian(solver(law, [3.0, 0.0]))
    assert_solves(evaluated, exact, [0.7, 0.2], [2, 7, 20])
    values, _, _ = evaluated([0.7, 0.0], [2.0, 7.0, 20.0])
    np.testing.assert_allclose(values, exact([0.7, 0.0], np.array([2.0, 7.0, 20.0])), rtol=1e-8)


def test_a_chemostat_whose_cells_take_all_that_is_fed():
    def law(t, x, p):
        growth = jnp.where(x[0] > 0, 0.5, 0.0) * x[1]
        return p[0] * (20 - x[0]) - growth / p[1], growth - p[0] * x[1]

    def exact(p, t):
        return 0 * t, p[1] * 20 + 0.1 * np.exp(-p[0] * t)

    run = assert_solves(with_jacobian(solver(law, [20.0, 0.1])), exact, [0.1, 0.4], [20, 40, 900])
    assert run.steps < 2000


def _turbidostat():
    """Cells grow on a reserve that follows them at the rate `p[0]`, and are halved at a density."""

    def law(t, x, p):
        return 0.5 * x[1], p[0] * (x[0] - x[1])

    def dilution(p):
        return [debjax.Event({"x0": "x0 / 2"}, when="x0 > 2", name="diluted")]

    return jax.jit(solver(law, [1.0, 1.0], dilution, tolerance=1e-8))


def test_a_fast_rate_costs_a_turbidostat_few_more_steps():
    solved = _turbidostat()
    slow, fast = (solved(np.array([rate]), np.array([30.0]))[1] for rate in (1.0, 1e6))
    assert fast.outputs["diluted_count"][0] == np.floor(30 * 0.5 / np.log(2))
    assert fast.outputs["diluted_interval"][0] == pytest.approx(np.log(2) / 0.5, rel=1e-5)
    assert slow.status == debjax.Status.OK
    assert fast.steps <= 3 * slow.steps


@pytest.fixture(scope="module")
def ball():
    """A ball that falls from a height of 1, and keeps the share `p[0]` of its speed at a bounce."""

    def bounce(p):
        return [debjax.Event({"x1": "-kept * x1"}, when="x0 < 0", values={"kept": p[0]})]

    return jax.jit(solver(lambda t, x, p: (x[1], -2.0), [1.0, 0.0], bounce, signed=True))


@pytest.mark.parametrize("kept", [0.1, 0.5, 0.9])
def test_events_that_pile_up_end_the_run_with_a_status(ball, kept):
    at_rest = (1 + kept) / (1 - kept)
    values, _ = ball(np.array([kept]), np.array([1 + kept]))
    assert values[0, 0] == pytest.approx(kept**2, rel=1e-7)
    _, run = ball(np.array([kept]), np.array([at_rest + 1]))
    assert debjax.Status(int(run.status)) is debjax.Status.CHATTERING
    assert run.ending.time == pytest.approx(at_rest, rel=1e-3)


def test_an_event_that_leaves_its_condition_true_happens_once_and_one_that_undoes_it_chatters():
    def events(p):
        changes = {"x0": "where(pinned > 0, 2 * x1, x0 / 3)", "x1": "where(pinned > 0, x1, x1 / 3)"}
        values = {"pinned": p[0]}
        return [debjax.Event(changes, when="x0 > 2 * x1", values=values, name="cut")]

    solved = jax.jit(solver(lambda t, x, p: (x[0], 0.5 * x[1]), [1.0, 1.0], events))
    values, run = solved(np.array([0.0]), np.array([3.0]))
    assert run.outputs["cut_count"][0] == 1
    np.testing.assert_allclose(values[:, 0], np.exp([3, 1.5]) / 3, rtol=1e-8)
    _, run = solved(np.array([1.0]), np.array([3.0]))
    assert debjax.Status(int(run.status)) is debjax.Status.CHATTERING
    assert run.ending.time == pytest.approx(2 * np.log(2), rel=1e-6)


class WithOptions(debjax.Model):
    lag: float = debjax.parameter(1.0)
    sign: str = "growth"
    members: int = 2
    lags: bool = True

    def states(self):
        return {"N": debjax.State(jnp.ones(self.members))}

    def rates(self, t, y):
        awake = t > self.lag if self.lags else True
        rates = jnp.full(self.members, 0.5 if self.sign == "growth" else -0.5)
        return {"N": awake * rates * y["N"]}


def test_a_model_with_switches_keeps_its_plain_options():
    def total(lag):
        return debjax.simulate(WithOptions(lag), [3.0]).outputs["N"].sum()

    assert jax.value_and_grad(total)(1.0) == pytest.approx((2 * np.e, -np.e), rel=1e-7)


class Waking(Spreading):
    lag: float = debjax.parameter(1.0)

    def rates(self, t, y):
        rate = jnp.where(t > self.lag, self.r, 0.0)
        return {"N": debjax.transport(y["N"], growth=lambda x: rate * x)}

    def outputs(self, t, y):
        return {"size": debjax.Output(y["N"].mean)}


def test_a_lag_and_a_threshold_on_a_grid():
    """Sizes grow exponentially after a lag, and the population is halved at a mean size of 2."""

    def mean_and_total(p):
        cull = debjax.Event({"N": "N / 2"}, when="size > 2", name="cull")
        run = debjax.simulate(Waking(lag=p[0], r=p[1], cells=60), [4.0], events=[cull])
        return run.outputs["cull_first"][0], run.outputs["N"][0]

    lag, rate = 1.3, 0.4
    (time, total), slopes = jax.jit(jax.value_and_grad(mean_and_total, has_aux=True))(
        np.array([lag, rate])
    )
    growing = (np.log(2) - 0.2**2 / 2) / rate
    assert total == pytest.approx(0.5, rel=1e-9)
    assert time == pytest.approx(lag + growing, rel=5e-3)
    np.testing.assert_allclose(slopes, [1, -(time - lag) / rate], rtol=1e-4)

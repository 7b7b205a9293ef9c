"""What events and doses do to a run's states, without the solver."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax import Dose, Event, InputError, Transfer
from debjax.simulation.forcing import Forcing
from debjax.simulation.run import Run
from debjax.simulation.structured_run import StructuredRun


class Pools(debjax.Model):
    k: float = debjax.parameter(0.5, "1/{t}", "rate of loss")

    def states(self):
        return {"A": debjax.State(1.0), "N": debjax.State(jnp.array([2.0, 3.0]))}

    def rates(self, t, y):
        return {"A": -self.k * y["A"], "N": 0.0}

    def outputs(self, t, y):
        return {"both": debjax.Output(y["A"] + y["N"].sum())}


def run_of(model, events=(), doses=(), schedules=None):
    return Run(model, jnp.asarray(0.0), {}, Forcing(schedules or {}), doses, events)


@eqx.filter_jit
def after(run, t, x, due, rows):
    return run.after_events(jnp.asarray(t), x, jnp.asarray(due), jnp.asarray(rows, float))


def test_formulas_read_the_states_from_before_and_events_run_in_order():
    swap = Event({"A": "N[1]", "N[1]": "A + both * k"}, every=2)
    double = Event({"N": "2 * N + t"}, when="A < 0.5")
    run = run_of(Pools(), [swap, double])
    x, was_set = after(run, 10.0, run.start(), [True, True], [0, 0])
    np.testing.assert_allclose(x, [3, 2 * 2 + 10, 2 * (1 + 6 * 0.5) + 10])
    x, was_set = after(run, 10.0, run.start(), [True, False], [0, 0])
    np.testing.assert_allclose(x, [3, 2, 4])
    assert was_set.tolist() == [True, False, True]


def test_triggers_count_periods_and_times_and_rows_follow_their_times():
    logged = Event({"A": "v"}, time=[7, 3, 5], values={"v": [70, 30, 50]})
    run = run_of(Pools(), [Event({"A": 1}, every=2), logged, Event({"A": 1}, when="both > 5")])
    assert jax.jit(Run.triggers)(run, 5.0, run.start(), 5.0).tolist() == [2, 1, 1]
    assert after(run, 5.0, run.start(), [False, True, False], [2, 1, 1])[0][0] == 50


def test_a_named_event_keeps_a_record():
    run = run_of(Pools(), [dataclasses.replace(Event({"A": 1}, when="A < 0.5"), name="low")])
    names = ["low_count", "low_time", "low_first", "low_interval"]
    x = run.start()
    assert [run.outputs(1.5, x)[name] for name in names] == [0, 1.5, 1.5, 1.5]
    for t in (2.0, 5.0, 9.0):
        x = after(run, t, x, [True], [0])[0]
    assert [run.outputs(10.0, x)[name] for name in names] == [3, 9, 2, 4]
    assert not run.rates(10.0, x, 10.0)[3:].any()


def test_a_transfer_uses_the_medium_of_its_time_and_leaves_reserves():
    feed = {"x_r": debjax.Steps([(0, 10.0), (24, 40.0)])}
    run = run_of(debjax.model("droop", levels=1), [Transfer(0.25, every=24)], schedules=feed)
    before = {"x0": 2.0, "x1": 8.0, "q1": 0.3}
    x, was_set = after(run, 24.0, run.flatten(before), [True], [0])
    assert run.named(x) == {"x0": 0.5 + 30, "x1": 2.0, "q1": 0.3}
    assert not run.named(was_set)["q1"]


def test_a_total_on_a_grid_is_set_by_scaling_or_else_from_the_shape_of_a_dose():
    class Sized(debjax.Model):
        def states(self):
            return {"n": debjax.State(1.0, grid=debjax.Grid([0, 1, 2, 4]))}

        def rates(self, t, y):
            raise NotImplementedError

    @jax.jit
    def set_total(counts):
        system = StructuredRun(run_of(Sized(), [Event({"n": "n / 2 + 4"}, time=1)]), 0)
        return system.after_events(1.0, {"n": counts}, jnp.array([True]), jnp.zeros(1))[0]["n"]

    np.testing.assert_allclose(set_total(jnp.array([10.0, 6.0, 0.0])), [7.5, 4.5, 0])
    np.testing.assert_allclose(set_total(jnp.zeros(3)), [1, 1, 2])


@pytest.mark.parametrize("amounts", [np.arange(40.0), 3.0])
def test_a_long_table_of_doses_adds_up_those_at_one_time(amounts):
    times = np.random.default_rng(0).integers(0, 25, 40).astype(float)
    bolus = jax.jit(Run.bolus)
    run = run_of(Pools(), doses=[Dose(times, "A", amounts)])
    for t in (-1.0, 2.5, *np.unique(times), 99.0):
        added, receives = bolus(run, t)
        assert added.tolist() == [np.sum(amounts * (times == t)), 0, 0]
        assert receives.tolist() == [t in times, False, False]


def test_the_code_for_doses_does_not_grow_with_their_number():
    def size(count):
        def added(amount):
            doses = [Dose(i, "A", amount if i % 2 else 1.0) for i in range(count)]
            return run_of(Pools(), doses=doses).bolus(3.0)

        return len(jax.make_jaxpr(added)(2.0).eqns)

    assert size(2000) == size(50)


def test_traced_numbers_outside_their_range_are_invalid():
    @jax.jit
    def is_valid(keep=0.5, every=1.0, time=2.0, dosed=1.0, step=3.0):
        events = [Transfer(keep, every=every, medium={"A": 0}), Event({"A": 1}, time=[9, time])]
        schedules = {"k": debjax.Steps([(0, 1.0), (step, 2.0), (5, 1.0)])}
        return run_of(Pools(), events, [Dose(dosed, "A", 1)], schedules).is_valid(10.0)

    good = {"keep": 1.0, "every": 1.0, "time": 0.0, "dosed": 0.0, "step": 3.0}
    assert is_valid(**good)
    for name, bad in {"keep": 1.1, "every": 0.0, "time": -1.0, "dosed": -1.0, "step": 6.0}.items():
        assert not is_valid(**good | {name: bad})
        assert not is_valid(**good | {name: np.nan})


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda: Event({"A": 1}), "exactly one of every, time and when"),
        (lambda: Event({"A": 1}, every=1, when="A > 1"), "exactly one"),
        (lambda: Event(every=1), "needs states to set"),
        (lambda: Event({"A": 1}, every=0), "above 0"),
        (lambda: Event({"A": 1}, every="daily"), "in numbers"),
        (lambda: Event({"A": 1}, time=[1, np.nan]), "time must be a number"),
        (lambda: Event({"A": 1}, time=[3, -1]), "time -1 is before the start"),
        (lambda: Event({"A": 1}, when="A - 5"), "is not one"),
        (lambda: Event({"A": -1}, time=1), "A cannot be negative"),
        (lambda: Event({"a": 1}, time=1), 'Did you mean "A"'),
        (lambda: Event({"N[2]": 1}, time=1), r"elements are N\[0\] to N\[1\]"),
        (lambda: Event({"N": [1, 2, 3]}, time=1), "cannot take 3 numbers"),
        (lambda: Event({"A": "N"}, time=1), "one number is needed"),
        (lambda: Event({"A": "bath"}, time=1), 'no name "bath". Did you mean "both"'),
        (lambda: Event({"A": "v"}, time=[1, 2], values={"v": [1, 2, 3]}), "each of the 2 times"),
        (lambda: Event({"A": 1}, time=1, name="my event"), "cannot name an event"),
        (lambda: Transfer(100, every=1), "from 0 to 1, not 100"),
        (lambda: Transfer(0.1, every=1), "what fresh medium holds"),
        (lambda: Transfer(0.1, every=1, medium={"A": -2}), "cannot be -2 in the medium"),
    ],
)
def test_a_bad_event_is_refused(event, words):
    with pytest.raises(InputError, match=words):
        debjax.simulate(Pools(), [1.0], events=[event()])

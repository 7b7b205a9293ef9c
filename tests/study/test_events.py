"""Events, transfers and estimated times in a study, against closed forms."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import debjax
from debjax import Study
from debjax.numerics.ode.status import Status
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, Spreading, series
from tests.helpers.studies import differences, evaluated, gradient, reloaded

TIMES = np.array([1.0, 2.9, 4.4, 6.3, 7.7, 9.5])


def decayed(t, jumps, rate=lambda a, b: 0.1 * (b - a), start=10.0):
    """N at `t`, after each (time, function) of the `jumps`. `rate` integrates the loss."""
    value, last = start, 0.0
    for time, jump in sorted(jumps, key=lambda pair: pair[0]):
        if time <= t:
            value, last = jump(value * np.exp(-rate(last, time))), time
    return value * np.exp(-rate(last, t))


def run_of(study, experiment=0):
    problem = compiled_of(study).problem
    chosen = problem.experiments[experiment]
    return chosen.run(chosen.constants(problem.free_parameters.untransform(study.start)))


def test_every_number_of_an_intervention_can_be_estimated():
    study = Study(
        Decay(),
        parameters={
            "k": {"steps": [[0, 0.1], ["shift", 0.3]]},
            "shift": {"start": 5.2},
            "boost": {"start": 1.5},
        },
        doses=[{"time": {"start": 3.3}, "state": "N", "amount": 2}],
        events=[{"time": [8.4, {"start": 0.5}], "set": {"N": "boost * N + k"}}],
        transfers=[
            {"every": {"start": 3.7}, "keep": {"start": 0.4}, "medium": {"N": {"start": 6}}}
        ],
        series=[series(TIMES, np.full(6, 8.0), "N", sd=2)],
        tolerance=1e-10,
    )
    assert study.names == [
        *("shift", "boost", "dose.1.time", "event.1.time.2"),
        *("transfer.1.every", "transfer.1.keep", "transfer.1.medium.N"),
    ]

    def expected(vector):
        shift, boost, dosed, first, every, keep, medium = *vector[:2], *np.exp(vector[2:])
        jumps = [(dosed, lambda n: n + 2)]
        jumps += [(first, lambda n: boost * n + 0.1), (8.4, lambda n: boost * n + 0.3)]
        jumps += [(i * every, lambda n: keep * n + (1 - keep) * medium) for i in (1, 2)]

        def rate(a, b):
            return 0.1 * (b - a) + 0.2 * (max(b, shift) - max(a, shift))

        return stats.norm.logpdf(8.0, [decayed(t, jumps, rate) for t in TIMES], 2).sum()

    np.testing.assert_allclose(gradient(study), differences(expected, study.start), rtol=1e-5)
    labels = compiled_of(study).reported[1]
    assert (labels["transfer.1.every"].meaning, labels["transfer.1.medium.N"].meaning) == (
        "period of a transfer",
        "N in fresh medium",
    )


LOG = """\
Vessel;Date;Kept (fraction);added;N
A;01.03.2024 12:00;0,5;1;
A;01.03.2024 10:00;;;9
A;01.03.2024 15:00;0,25;2;
B;01.03.2024 11:00;0,1;0;
B;01.03.2024 13:00;0,2;3;
B;01.03.2024 16:00;0,3;4;
"""


@pytest.fixture
def logged(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    table = {"file": tmp_path / "log.csv", "time": "date", "since": "2024-03-01 08:00"}
    changes = {"keep": "Kept (fraction)", "medium": {"N": "scale * added"}}
    return Study(
        Decay(),
        parameters={"scale": {"start": 2.0}},
        transfers=[table | changes | {"group": "vessel", "name": "move"}],
        series=[
            series(TIMES, np.ones(6), "N + move_count", sd=1, experiment=name, name=name)
            for name in "AB"
        ],
        tolerance=1e-9,
    )


def test_vessels_with_logs_of_different_lengths_are_one_program(logged, tmp_path):
    assert len(compiled_of(logged).problem.stacking.stacks) == 1
    rows = [[(4, 0.5, 2), (7, 0.25, 4)], [(3, 0.1, 0), (5, 0.2, 6), (8, 0.3, 8)]]
    found = evaluated(logged).predicted
    for own, predicted in zip(rows, found, strict=True):
        jumps = [(t, lambda n, k=k, m=m: k * n + (1 - k) * m) for t, k, m in own]
        counts = [sum(time <= t for time, _ in jumps) for t in TIMES]
        np.testing.assert_allclose(predicted - counts, [decayed(t, jumps) for t in TIMES], 1e-7)


def test_a_log_is_copied_into_the_snapshot_and_keeps_its_rows_when_set(logged, tmp_path):
    halved = logged.with_values({"transfer.1.keep": 0.5, "transfer.1.medium.N": "scale"})
    source = tmp_path / "result"
    source.mkdir()
    (source / "decay.py").write_text("from tests.helpers.simple_models import Decay\n")
    raw = compiled_of(logged).raw
    named = Study(f"{source}/decay.py:Decay", **_arguments(raw.document))
    again = reloaded(named, source)
    (tmp_path / "log.csv").unlink()
    for study in (again, halved, again.with_values({"scale": 3})):
        times = [run_of(study, index).events[0].time.tolist() for index in (0, 1)]
        assert times == [[4, 7], [3, 5, 8]]
    assert run_of(again, 1).events[0].values["column_1"].tolist() == [0.1, 0.2, 0.3]
    assert run_of(halved).events[0].keep.number == 0.5


def _arguments(document):
    return {key: document[key] for key in ("parameters", "transfers", "series", "experiments")}


def test_the_size_of_an_experiment_does_not_grow_with_its_times():
    def leaves(count):
        times = np.linspace(1, 9, count)
        study = Study(
            Decay(),
            doses=[{"time": times, "state": "N", "amount": {"start": 1}}],
            events=[debjax.Event({"N": "N + v"}, time=times, values={"v": times})],
            transfers=[debjax.Transfer(times / 10, time=times, medium={"N": 0})],
        )
        return len(jax.tree.leaves(compiled_of(study).problem.experiments))

    assert leaves(10_000) == leaves(3)


def test_experiments_with_events_of_their_own_are_stacked():
    study = Study(
        Decay(),
        parameters={"k": {}},
        experiments={"a": {}, "b": {}},
        events=[
            {"experiment": "a", "time": [1, 2], "set": {"N": {"start": 3}}},
            {"experiment": "b", "time": [5], "set": {"N": {"start": 4}}},
        ],
        doses=[
            {"experiment": "b", "time": [3, 1, 3], "state": "N", "amount": [1, 2, 4]},
            {"experiment": "a", "time": [2], "state": "N", "amount": [1]},
        ],
        series=[series(TIMES, TIMES, "N", sd=1, experiment=name, name=name) for name in "ab"],
    )
    assert len(compiled_of(study).problem.stacking.stacks) == 1
    (doses,) = run_of(study, 1).doses
    assert (doses.time.tolist(), doses.amount.tolist()) == ([1, 3], [2, 5])


def test_set_reaches_each_number_and_can_change_the_timing():
    study = Study(
        "monod",
        parameters={"lag": {"start": 4}},
        doses=[{"time": [1, 2], "state": "x1", "amount": 1}],
        events=[{"time": "lag", "set": {"x1": "2 * x1"}}],
        transfers=[{"every": 24, "keep": {"start": 0.1}}],
    )
    values = {"transfer.1.keep": 0.2, "transfer.1.time": [30, 10], "transfer.1.medium.x0": 7}
    values |= {"event.1.time": 9, "event.1.set.x0": 3, "dose.1.time": 5, "dose.1": 4}
    changed = study.with_values(values)
    assert changed.names == []
    run = run_of(changed)
    event, transfer = run.events
    assert (transfer.every, transfer.time.tolist(), transfer.keep.number) == (None, [10, 30], 0.2)
    assert (transfer.medium["x0"].number, event.set["x0"].number, *event.time) == (7, 3, 9)
    assert (*run.doses[0].time, run.doses[0].amount, run.doses[0].movable) == (5, 4, False)
    swept = compiled_of(changed).problem.experiments[0].setting({"dose.1.time": 6.0})
    assert swept.doses[0].movable


def test_holding_keeps_events_and_drops_doses():
    study = Study(
        Decay(),
        doses=[debjax.Dose(1, "N", 1)],
        transfers=[{"every": 2, "keep": 0.5, "medium": {"N": 0}}],
    )
    held = compiled_of(study).problem.experiments[0].holding({"transfer.1.keep": 0.25})
    run = held.run(held.constants(np.zeros(0)))
    assert (run.doses, run.events[0].keep.number) == ((), 0.25)


@pytest.mark.long
def test_trials_take_events_and_their_outputs():
    frame = pd.DataFrame({"share": [0.2, 0.5], "N": [1.0, 1.0]})
    measured = {"data": frame, "conditions": {"share": "share"}, "value": "N", "sd": 1}
    study = Study(
        Decay(),
        parameters={"share": 0.1, "k": {}},
        transfers=[{"every": 2, "keep": "share", "medium": {"N": 0}, "name": "move"}],
        series=[measured | {"observes": "N * move_count", "duration": 7}],
        tolerance=1e-9,
    )
    expected = 3 * 10 * np.exp(-0.7) * frame["share"] ** 3
    np.testing.assert_allclose(evaluated(study).predicted[0], expected, rtol=1e-7)


@pytest.mark.long
def test_a_turbidostats_period_is_fitted_sampled_swept_and_predicted(tmp_path):
    intervals = np.log(2) / 0.4 + np.array([0.01, -0.01, 0.02, -0.02])
    study = Study(
        "equations",
        equations={"X": "mu * X"},
        parameters={"mu": {"prior": "lognormal", "median": 0.5, "sigma": 1}, "top": 2},
        initial={"X": 1},
        transfers=[{"when": "X > top", "keep": 0.5, "medium": {"X": 0}, "name": "pump"}],
        series=[series([8, 9, 11, 12], intervals, "pump_interval", sd=0.02)],
    )
    fitted = debjax.fit(study, starts=2, progress=False, out=tmp_path / "fit")
    assert fitted.estimates.loc["mu", "estimate"] == pytest.approx(0.4, rel=1e-4)
    drawn = debjax.sample(study, progress=False)
    assert drawn.estimates.loc["mu", "estimate"] == pytest.approx(0.4, rel=2e-3)
    run = debjax.simulate(tmp_path / "fit", [10], parameters={"transfer.1.keep": 0.25})
    assert run.outputs["pump_interval"][0] == pytest.approx(np.log(4) / 0.4, rel=1e-4)
    swept = debjax.sweep(fitted, [10], vary={"transfer.1.keep": [0.25, 0.5]}, progress=False)
    np.testing.assert_allclose(
        np.ravel(swept.runs["pump_interval"]), np.log([4, 2]) / 0.4, rtol=1e-4
    )


@pytest.mark.long
def test_an_event_sets_the_total_on_a_grid():
    study = Study(Spreading(), events=[{"time": 0.5, "set": {"N": "N / 4"}}])
    np.testing.assert_allclose(debjax.simulate(study, [0.4, 1]).outputs["N"], [1, 0.25], 1e-6)


@pytest.mark.long
def test_estimated_times_that_cross_fail_the_run():
    study = Study(
        Decay(),
        parameters={"k": {"ramps": [[0, 0.1], ["peak", 0.3], [6, 0.1]]}, "peak": {"start": 3}},
        series=[series(TIMES, TIMES, "N", sd=1)],
    )
    assert [evaluated(study, peak=peak).status for peak in (5, 7)] == [0, Status.INVALID_INPUT]


def test_a_study_with_events_can_be_pickled():
    study = Study(
        "equations",
        equations={"x1": "mu * x1"},
        parameters={"mu": "1 / (1 + x1)"},
        initial={"x1": 1},
        events=[{"when": "x1 > 2", "set": {"x1": "x1 / 2"}, "name": "cut"}],
        derived={"first": "initial.x1"},
    )
    assert run_of(pickle.loads(pickle.dumps(study))).events[0].when.text == "x1 > 2"

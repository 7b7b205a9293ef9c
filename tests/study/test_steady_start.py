"""A study that starts from the steady state of earlier conditions."""

import numpy as np
import pytest
from scipy import stats

import debjax
from debjax import Study
from debjax.numerics.ode.status import Status
from debjax.study.study import compiled_of
from tests.helpers.simple_models import series
from tests.helpers.studies import differences, evaluated, gradient, reloaded

TIMES = np.array([0.0, 1, 3, 6])
MONOD = {"name": "monod", "levels": 1}


def tank(**keys):
    """A tank whose content relaxes to `feed / D`."""
    return Study("equations", equations={"S": "feed - D * S"}, tolerance=1e-10, **keys)


def test_the_start_moves_with_the_earlier_conditions_and_the_parameters():
    study = tank(
        parameters={
            "D": {"steps": [[0, 0.5], [10, 1]]},
            "T": 2,
            "feed": "gain * T",
            "gain": {"start": 3},
        },
        initial={"S": 1, "steady": {"D": {"start": 0.2, "lower": 0}}},
        experiments={"a": {}, "b": {"initial": {"steady": {"T": "2 * T"}}}},
        series=[series(TIMES, TIMES, "S", sd=9, experiment=name, name=name) for name in "ab"],
        derived={"first": "initial.S"},
    )
    assert study.names == ["gain", "initial.steady.D"]

    def expected(vector):
        feed, before = 2 * vector[0], np.exp(vector[1])
        starts = np.array([[feed / before], [2 * feed / before]])
        return stats.norm.logpdf(
            TIMES, 2 * feed + (starts - 2 * feed) * np.exp(-TIMES / 2), 9
        ).sum()

    np.testing.assert_allclose(gradient(study), differences(expected, study.start), rtol=1e-6)
    found = compiled_of(study).derived_at(np.asarray(study.start))
    assert found == pytest.approx({"a.first": 30, "b.first": 60})


def test_each_experiment_chooses_and_set_reaches_the_conditions(tmp_path):
    def earlier(study):
        problem = compiled_of(study).problem
        return [
            one.steady_start and float(one.constants(np.zeros(0))["initial.steady.D"])
            for one in problem.experiments
        ]

    own = {"b": {"initial": {"steady": False}}, "c": {"initial": {"steady": {"D": 0.3}}}}
    study = Study(MONOD, initial={"steady": {"D": 0.1}}, experiments={"a": {}, **own})
    assert earlier(study) == earlier(reloaded(study, tmp_path)) == [0.1, None, 0.3]
    assert earlier(study.with_values({"initial.steady.D": 0.2})) == [0.2, None, 0.2]
    assert earlier(study.with_values({"b.initial.steady.D": 0.2})) == [0.1, 0.2, 0.3]


def test_a_state_may_be_called_steady():
    study = Study("equations", equations={"steady": "-steady"}, initial={"steady": {"start": 2}})
    assert study.names == ["initial.steady"]


@pytest.mark.long
def test_a_state_can_be_left_out_or_overridden_afterwards():
    study = Study(
        "equations",
        equations={"S": "6 - D * S", "P": "S - P", "total": "S"},
        parameters={"D": 1},
        initial={"S": 1, "P": 1, "total": 4, "steady": {"D": 2}, "steady_except": ["total"]},
        events=[{"time": 0, "set": {"P": 50}}],
    )
    outputs = debjax.simulate(study, [0, 1]).outputs
    assert [outputs[name][0] for name in ("S", "P", "total")] == pytest.approx([3, 50, 4])


@pytest.mark.long
def test_no_steady_state_is_a_status_in_a_fit_and_a_sentence_elsewhere():
    study = tank(
        parameters={"D": 1, "feed": {"start": 1}},
        initial={"S": 1, "steady": {"D": -1}},
        series=[series(TIMES, TIMES, "S", sd=1)],
    )
    found = evaluated(study)
    assert found.log_density == -np.inf
    assert found.status in (Status.NO_STEADY_STATE, Status.UNSTABLE)
    for result in (debjax.check(study), debjax.simulate(study)):
        assert "steady" in " ".join(result.summary["doubts"])

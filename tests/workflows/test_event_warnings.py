"""The warnings about events that do not happen, and about switches that spoil a derivative."""

import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax.inference.diagnostics.switches import check_gradients
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, Line, series

TIMES = np.arange(1.0, 11)


def codes(result):
    return [finding.code for finding in result.findings]


def saw_tooth(start):
    """y rises at the rate 1, and falls by 1.5 each time that it passes 2."""
    events = [{"when": "y > 2", "set": {"y": "y - 1.5"}}]
    return debjax.simulate(debjax.Study(Line(), initial={"y": start}, events=events), [0, 6])


@pytest.mark.parametrize(
    ("start", "expected"), [(0, []), (3, ["event-true-at-start"]), (-20, ["event-never-happens"])]
)
def test_a_condition_that_does_not_turn_true_is_reported(start, expected):
    assert codes(saw_tooth(start)) == expected


def test_a_jump_is_drawn_upright():
    t, y = saw_tooth(0).plot("course").axes[0].lines[0].get_data()
    falls = np.flatnonzero(np.diff(y) < 0)
    np.testing.assert_allclose([t[falls], t[falls + 1]], [[2, 3.5, 5]] * 2, atol=1e-3)
    np.testing.assert_allclose(np.diff(y)[falls], -1.5, atol=2e-3)


@pytest.mark.long
def test_an_event_that_leaves_its_condition_true_is_reported():
    study = debjax.Study(
        Line(),
        doses=[{"time": 1, "state": "y", "amount": 5}],
        events=[{"when": "y > 2", "set": {"y": "y - 1"}}],
    )
    (finding,) = debjax.simulate(study, [0, 6]).findings
    assert (finding.code, finding.data["time"]) == ("event-stays-true", pytest.approx(1))


@pytest.mark.long
def test_an_event_that_is_meant_to_happen_once_is_no_fault():
    study = debjax.Study(Decay(), events=[{"when": "N < 5", "set": {"N": 0}}])
    result = debjax.simulate(study, [0, 20])
    assert result.outputs["N"].tolist() == pytest.approx([10, 0], rel=1e-12, abs=0)
    assert not result.warnings


class Choosing(debjax.Model):
    """y rises at 1 until the time `change`, and then at 2. The choice is made by an argmax."""

    change: float = debjax.parameter(4.5)

    def states(self):
        return {"y": debjax.State(0.0, positive=False)}

    def rates(self, t, y):
        return {"y": 1.0 + jnp.argmax(jnp.array([self.change, t]))}


def choosing():
    data = series(TIMES, TIMES + np.maximum(TIMES - 4.5, 0), "y", sd=0.1)
    return debjax.Study(Choosing(), parameters={"change": {"start": 4}}, series=[data])


def test_a_jump_that_cannot_be_located_is_named():
    (finding,) = debjax.check(choosing()).findings
    assert (finding.code, finding.doubt) == ("switch-not-located", False)
    assert "argmax" in finding.data["places"][0]


@pytest.mark.long
def test_a_jump_that_cannot_be_located_is_a_doubt_wherever_a_gradient_is_used():
    def doubts(result):
        return "switch-not-located" in [one.code for one in result.findings if one.doubt]

    keys = {"times": [0, 6], "vary": {"change": [3, 4]}, "progress": False}
    assert doubts(debjax.fit(choosing(), starts=2, progress=False))
    assert doubts(debjax.sweep(choosing(), gradients=True, **keys))
    assert not doubts(debjax.sweep(choosing(), **keys))


def restarted(time, start, sd=0.3, **bounds):
    """N decays, and is put back to 10 at a time that is to be estimated."""
    exact = 10 * np.exp(-0.1 * np.where(time <= TIMES, TIMES - time, TIMES))
    noise = 0.5 * sd * np.random.default_rng(0).standard_normal(len(TIMES))
    return debjax.Study(
        Decay(),
        parameters={"k": 0.1, "restart": {"start": start, **bounds}},
        events=[{"time": "restart", "set": {"N": 10}}],
        series=[series(TIMES, exact + noise, "N", sd=sd)],
    )


@pytest.mark.parametrize(
    ("study", "is_near"),
    [
        pytest.param((4.5, 4.3, 0.1), False, id="between"),
        pytest.param((5.0, 4.6), True, id="on"),
        pytest.param((4.95, 5.0), True, id="near"),
        pytest.param((5.0, 4.6, 1.2), True, id="noisy"),
    ],
)
def test_an_estimated_time_on_a_measurement_is_reported(study, is_near):
    result = debjax.fit(restarted(*study), starts=8, progress=False)
    assert result.estimates["estimate"]["restart"] == pytest.approx(study[0], abs=0.5)
    assert ("interval-crosses-switch" in codes(result)) == is_near
    assert ("Known" in " ".join(result.verdict)) != is_near


@pytest.mark.long
def test_a_time_after_the_data_has_no_effect():
    result = debjax.fit(restarted(30, 20, lower=15), starts=2, progress=False)
    assert {"no-effect", "event-never-happens"} <= set(codes(result))


@pytest.mark.long
def test_an_ordinary_lag_gives_no_warning(tmp_path):
    times = np.arange(0.5, 12, 0.5)
    noise = 0.03 * np.random.default_rng(3).standard_normal(len(times))
    data = series(times, 10 * np.exp(noise - 0.3 * np.maximum(times - 4, 0)), "N")
    study = debjax.Study(
        Decay(),
        parameters={"k": "where(t > lag, r, 0)", "lag": {"start": 3}, "r": {"start": 0.2}},
        series=[data | {"noise": "lognormal", "sd": 0.03}],
    )
    result = debjax.fit(study, starts=8, progress=False)
    assert result.estimates["estimate"]["lag"] == pytest.approx(4, abs=0.1)
    assert not result.warnings


@pytest.mark.long
def test_a_sweep_gives_the_gradient_by_the_time_of_an_event():
    keys = {"vary": {"restart": [4.5, 5]}, "gradients": ["restart"], "progress": False}
    result = debjax.sweep(restarted(5, 5), [0, 5, 8], **keys)
    assert not result.warnings
    # At the event's very time, the value and its gradient are both those just after it.
    for time in (5, 8):
        slopes = result.runs["gradient.N"].sel(t=time).values.ravel()
        np.testing.assert_allclose(slopes, np.exp(-0.1 * (time - np.array([4.5, 5]))), rtol=1e-4)


@pytest.mark.parametrize(
    ("rate", "warned"), [("where(N > 5, 0.3, 0.1)", True), ("where(t > 2, 0.3, 0.1)", False)]
)
def test_a_threshold_with_process_noise_is_reported(rate, warned):
    data = series(TIMES, 10 * np.exp(-0.2 * TIMES), "N", sd=1)
    study = debjax.Study(Decay(), parameters={"k": rate}, process_noise={"N": 0.1}, series=[data])
    found = check_gradients(compiled_of(study).problem, doubt=True)
    assert [one.code for one in found] == ["threshold-with-process-noise"] * warned

"""Whole commands on a model with arrays, and on Laplace noise. All data here are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import debjax
from tests.helpers import simple_models
from tests.inference.test_laplace import TIMES, VALUES, Still
from tests.study.test_arrays import Patches, exact


def test_a_simulation_has_a_column_for_each_element():
    result = debjax.simulate(debjax.Study(Patches()), [1.0, 2.0, 4.0])
    np.testing.assert_allclose(result.outputs["N"], exact(), rtol=1e-4)
    np.testing.assert_allclose(result.tables["trajectory"]["N[2]"], exact()[:, 2], rtol=1e-4)


def test_a_constant_under_laplace_noise_is_the_median_and_not_in_doubt():
    frame = pd.DataFrame({"t": TIMES[1:], "y": VALUES[1:]})
    series = {"data": frame, "time": "t", "value": "y", "observes": "a", "noise": "laplace"}
    result = debjax.fit(debjax.Study(Still(), parameters={"a": {"start": 1}}, series=[series]))
    median = np.median(VALUES[1:])
    expected = [median, np.abs(VALUES[1:] - median).mean()]
    assert result.estimates["estimate"].tolist() == pytest.approx(expected, rel=1e-4)
    assert not result.in_doubt


def test_an_array_can_be_given_whole_or_by_its_elements():
    study = debjax.Study(Patches(), parameters={"r": {"start": [0.1, 0.2, 0.3]}})
    np.testing.assert_allclose(study.to_dict(study.start)["r"], [0.1, 0.2, 0.3])
    np.testing.assert_allclose(
        study.to_vector({"r[2]": 0.3, "r[0]": 0.1, "r[1]": 0.2}), study.start
    )


def test_a_profile_under_laplace_noise_has_the_exact_ends():
    times, values = simple_models.TIMES, simple_models.line_data()
    study = debjax.Study(
        simple_models.Line(),
        parameters={"slope": {"start": -1}},
        initial={"y": {"start": 1}},
        series=[simple_models.series(times, values, "y", noise="laplace", sd=0.3)],
    )
    found = debjax.profile(study, "slope", starts=2, progress=False).intervals.loc["slope"]

    def loss(slope):  # at any slope, the best intercept is the median of what is left
        left = values - slope * times
        return np.abs(left - np.median(left)).sum() / 0.3

    best = optimize.minimize_scalar(loss, (-2, 0), tol=1e-12)
    ends = [optimize.brentq(lambda s: loss(s) - best.fun - 1.9207, best.x, far) for far in (-3, 3)]
    np.testing.assert_allclose([found["lower"], found["upper"]], ends, atol=0.02 * np.ptp(ends))

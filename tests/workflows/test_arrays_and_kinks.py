"""Whole commands on a model with arrays, and on Laplace noise. All data here are synthetic."""

import numpy as np
import pandas as pd
import pytest

import debjax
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

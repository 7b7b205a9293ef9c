"""Designs whose optimum is known."""

import numpy as np
import pytest

import debjax
from tests.helpers.simple_models import TIMES, Line, line_data, normal, series


def study(**parameters):
    one = series(TIMES, line_data() - 2, "y", sd=0.5)
    parameters = {"slope": "a * light", "a": normal(0, 10), "light": 1.0} | parameters
    return debjax.Study(Line(), parameters=parameters, series=[one])


def test_a_slope_is_best_seen_last_and_under_the_strongest_drive(tmp_path):
    times = np.arange(11.0)
    result = debjax.design(
        study(), vary={"light": (0.5, 3)}, times=times, samples=2, draws=2, out=tmp_path
    )
    assert result.summary["design"]["schedules"] == {"light": [[0, 3]]}
    assert result.summary["design"]["times"] == [9, 10]
    before, gain = TIMES @ TIMES + 0.5**2 / 100 + 0.5**2 / 900, result.summary["gains"]["a"]
    assert gain["designed"] == pytest.approx(np.sqrt(before / (before + 9 * 181)), rel=1e-5)
    assert gain["plain"] == pytest.approx(np.sqrt(before / (before + 125)), rel=1e-5)
    assert debjax.load(tmp_path).tables["plan"]["sample"].sum() == 2


def test_an_estimated_start_is_unknown_again_unless_it_is_set():
    one, wide = series(TIMES, line_data(), "y", sd=0.5), normal(0, 100)
    known = debjax.Study(Line(), parameters={"slope": wide}, initial={"y": wide}, series=[one])
    fit, keys = debjax.fit(known, starts=1), {"times": np.arange(11.0), "samples": 2, "draws": 2}
    assert debjax.design(fit, **keys).summary["design"]["times"] == [0, 10]
    assert debjax.design(fit, parameters={"initial.y": 1}, **keys).summary["design"]["times"] == [
        9,
        10,
    ]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vary": {"ligt": (1, 2)}}, 'nothing uses "ligt"'),
        ({"vary": {"light": (2, 1)}}, "must be finite and rise"),
        ({"vary": {"a": (1, 2)}}, "both estimated and set"),
        ({"times": [1, 2], "samples": 3}, "cannot take 3 samples"),
        ({"measure": ["z"]}, "there is no series"),
        ({"of": ["light"]}, "there is no parameter"),
    ],
)
def test_an_impossible_design_is_refused_before_any_fit(keys, words):
    with pytest.raises(debjax.InputError, match=words):
        debjax.design(study(), **keys)

"""The quantities of `[derived]`: their values, names, intervals and profiles."""

import numpy as np
import pytest

import debjax
from debjax import InputError, Study
from debjax.inference.derived import quantity_jacobian, quantity_values
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, lognormal, series
from tests.helpers.studies import differences

TIMES = np.array([1.0, 3, 5, 8, 12])
COUNTS = [series(TIMES, [8.9, 5.6, 4.9, 2.1, 1.4], "N", sd=0.6)]


def test_they_read_constants_starts_other_experiments_and_each_other():
    study = Study(
        Decay(),
        parameters={"k": {"start": 0.2}, "w": [1, {"start": 2}], "mass": lognormal(3)},
        initial={"N": {"start": 8}},
        experiments={
            "a": {},
            "b": {"parameters": {"k": {"start": 0.5}}},
            "c": {"parameters": {"k": "t"}},
        },
        derived={
            "twice": "2 * life",
            "life": {"value": "half_life / log(2)", "unit": "h", "meaning": "mean life"},
            "load": "mass * initial.N * sum(w)",
            "gap": "b.k - a.k",
            "ratio": "a.life / b.life",
            "still": "3",
        },
    )
    compiled, start = compiled_of(study), np.asarray(study.start)
    own = tuple(quantity for quantity in compiled.reported[0] if quantity.recipe)

    def expected(vector):
        v = {name: np.asarray(value) for name, value in study.to_dict(vector).items()}
        lives = 1 / v["k"], 1 / v["b.k"]
        load = v["mass"] * v["initial.N"] * (1 + v["w[1]"])
        return np.array(
            [*np.multiply(2, lives), *lives, load, v["b.k"] - v["k"], v["b.k"] / v["k"], 3]
        )

    names = ["a.twice", "b.twice", "a.life", "b.life", "load", "gap", "ratio", "still"]
    assert compiled.derived_at(start) == pytest.approx(
        dict(zip(names, expected(start), strict=True))
    )
    np.testing.assert_allclose(quantity_values(compiled.problem, start, own), expected(start))
    slopes = quantity_jacobian(compiled.problem, start, own)[1]
    np.testing.assert_allclose(slopes, differences(expected, start).T, atol=1e-6)
    assert [quantity.name for quantity in own if not quantity.positive] == ["load", "gap"]
    labels = compiled.reported[1]
    assert (labels["b.life"].unit, labels["b.life"].meaning) == ("h", "mean life")
    assert labels["gap"].meaning == "b.k - a.k"


def test_a_study_without_estimates_has_them_too():
    compiled = compiled_of(Study(Decay(), derived={"start": "initial.N * k"}))
    assert compiled.derived_at(np.zeros(0)) == pytest.approx({"start": 1.0})


@pytest.mark.parametrize("k", [{"steps": [[0, 0.1], [5, 0.2]]}, "0.1 * N"])
@pytest.mark.parametrize("formula", ["1 / k", "half_life"])
def test_what_changes_during_a_run_is_refused(k, formula):
    with pytest.raises(InputError, match=r"\[derived\] life: .* changes during a run"):
        Study(Decay(), parameters={"k": k}, derived={"life": formula})


def test_a_fit_gives_intervals_and_a_profile_equals_that_of_a_reparametrised_study():
    derived = {"life": "1 / k", "area": "initial.N * life", "net": "k - 0.17", "none": "log(-k)"}
    study = Study(Decay(), parameters={"k": {}}, initial={"N": {}}, series=COUNTS, derived=derived)
    # The delta method is exact for a reciprocal, while each profile's end is interpolated.
    for check, tolerance in ((False, 1e-6), (True, 1e-3)):
        summary = debjax.fit(study, starts=2, check_intervals=check, progress=False).summary
        k, found = summary["parameters"]["k"], summary["derived"]
        ends = ("estimate", "lower", "upper")
        assert [found["life"][end] for end in ends] == pytest.approx(
            [1 / k["estimate"], 1 / k["upper"], 1 / k["lower"]], rel=tolerance
        )
        assert found["net"]["lower"] < 0 < found["net"]["estimate"]
        assert "has no value" in found["none"]["note"]

    profiles = debjax.profile(study, starts=2, progress=False).summary
    assert list(profiles["derived"]) == ["life", "area", "net"]
    assert profiles["derived"]["net"]["lower"] == pytest.approx(
        profiles["parameters"]["k"]["lower"] - 0.17, abs=2e-4
    )
    other = Study(
        Decay(),
        parameters={"k": {}, "area": {"start": 60, "lower": 0}},
        initial={"N": "area * k"},
        series=COUNTS,
    )
    direct = debjax.profile(other, ["area"], starts=2, progress=False).summary["parameters"]
    assert [profiles["derived"]["area"][end] for end in ends] == pytest.approx(
        [direct["area"][end] for end in ends], rel=1e-3
    )


@pytest.mark.long
def test_a_posterior_has_their_draws_and_converges_whatever_they_are(tmp_path):
    derived = {"life": "1 / k", "fast": "k > 0.18", "still": "3", "partly": "sqrt(k - 0.18)"}
    study = Study(Decay(), parameters={"k": lognormal(0.2)}, series=COUNTS, derived=derived)
    result = debjax.sample(study, progress=False, out=tmp_path / "drawn")
    assert not result.in_doubt
    k, found = np.ravel(result.posterior["posterior"]["k"]), result.summary["derived"]
    assert found["life"]["upper"] == pytest.approx(np.quantile(1 / k, 0.975))
    assert found["fast"]["mean"] == pytest.approx(np.mean(k > 0.18))
    assert "has no value" in found["partly"]["note"]
    assert "life" in (tmp_path / "drawn" / "report.html").read_text()

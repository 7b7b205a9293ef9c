"""The forms of growth and loss in an inversion over time, and counts of cells. All is synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import debjax
from debjax import InputError
from debjax.inference.diagnostics.abundance import check_abundance
from debjax.inference.forms.agreement import FormEstimate, agreement, leaves_pattern
from debjax.inference.forms.restricted import restricted_fit
from debjax.report.messages import message_of
from debjax.study.changes import changed
from debjax.study.compiled import RawStudy
from debjax.study.inversion.forms import held_by_form
from debjax.study.inversion.steady import read_size_study
from debjax.study.inversion.time_series import series_document
from debjax.study.study import compiled_of
from debjax.workflows.inverting.invert import raw_inversion
from tests.inference.test_functions import Decay

HOURS = np.arange(0.0, 25, 2)
SIZES = pd.DataFrame(
    [[hour, 1, 9, 30, 41, 20, 3] for hour in HOURS], columns=["h", 10, 14, 20, 28, 40, 56]
)


def document(**keys):
    return series_document(read_size_study(raw_inversion(SIZES, {"wide": True, **keys})))


def compiled(tmp_path, **parameters):
    return changed(RawStudy(document(), "sizes", "", tmp_path), parameters)


def test_each_form_has_the_shape_that_it_is_named_for(tmp_path):
    study = compiled(tmp_path)
    smooths = {setting.name: smooth for setting, smooth in study.parsed.smooths}
    rng, sizes = np.random.default_rng(0), np.geomspace(10, 56, 9)
    scope = {name: rng.normal() for name in study.problem.free_parameters.names}
    scope |= {smooth.roughness: 1.0 for smooth in smooths.values()}

    def shape(name, held):
        logs = np.asarray(smooths[name].unbounded(scope | held, sizes))
        if logs.max() < np.log(1e-9):
            return "none"
        if np.ptp(logs) < 1e-12:
            return "constant"
        return "power" if np.ptp(np.diff(logs)) < 1e-12 else "free"

    found = {
        form: (shape("growth_by_size", held), shape("loss", held))
        for form, held in held_by_form(study).items()
    }
    assert found == {
        "free curves": ("free", "free"),
        "constant loss": ("free", "constant"),
        "no loss": ("free", "none"),
        "powers of size": ("power", "power"),
        "exponential": ("constant", "constant"),
    }


def test_a_function_that_the_study_replaces_is_not_varied(tmp_path):
    forms = held_by_form(compiled(tmp_path, loss=0.0))
    assert list(forms) == ["as given", "powers of size", "exponential"]
    assert held_by_form(compiled(tmp_path, loss=0.0, growth=0.03)) == {"as given": {}}


def decay(logs):
    """A problem that is linear on the scale of logarithms: log x = log x0 - r t."""
    series = {"data": pd.DataFrame({"t": HOURS, "x": np.exp(logs)}), "time": "t", "value": "x"}
    series |= {"observes": "x", "noise": "lognormal", "sd": 0.05}
    study = debjax.Study(
        Decay(), parameters={"r": {"start": 0.2}}, initial={"x": {"start": 3.0}}, series=[series]
    )
    return compiled_of(study).problem


NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(HOURS))


def test_a_restricted_fit_is_the_regression_through_the_held_point():
    logs = 1.3 - 0.1 * HOURS + NOISE
    problem = decay(logs)
    found = restricted_fit(problem, problem.free_parameters.start, {"initial.x": 1.2})
    rate = HOURS @ (1.2 - logs) / (HOURS @ HOURS)
    error = 0.05 / np.linalg.norm(HOURS)
    assert found.finished
    assert np.exp(found.fit.vector[0]) == pytest.approx(rate, abs=0.1 * error)
    assert found.fit.vector[1] == 1.2
    np.testing.assert_allclose(found.fit.covariance, np.diag([(error / rate) ** 2, 0]), rtol=0.01)
    expected = stats.lognorm.logpdf(np.exp(logs), 0.05, scale=np.exp(1.2 - rate * HOURS)).sum()
    assert found.log_likelihood == pytest.approx(expected, abs=0.02)


def test_counts_that_drift_from_the_fit_are_a_doubt_and_a_pattern():
    problem, truth = decay(1.3 - 0.1 * HOURS + NOISE), np.array([np.log(0.1), 1.3])
    assert not check_abundance(problem, truth, 0, division_rate=0.03)
    assert not leaves_pattern(problem, truth, 0)
    too_slow = np.array([np.log(0.11), 1.3])
    (finding,) = check_abundance(problem, too_slow, 0, division_rate=0.03)
    assert finding.doubt
    assert finding.data["counted"] == pytest.approx(0.04 + np.polyfit(HOURS, NOISE, 1)[0], rel=1e-3)
    assert "does not follow the counts" in message_of(finding)
    assert leaves_pattern(problem, truth + np.array([0, 0.5]), 0)


def form(name, rate, share=0.03, log_likelihood=0.0):
    return FormEstimate(name, rate, rate / (1 + share), rate * (1 + share), log_likelihood, 10)


@pytest.mark.parametrize(
    ("other", "misfit", "upper", "doubt"),
    [
        (form("near", 1.05), False, 1.05 * 1.03, False),
        (form("far", 1.5), False, 1.5 * 1.03, True),
        (form("far but vague", 1.5, share=0.3), False, 1.5 * 1.3, False),
        (form("far and refuted", 1.5, log_likelihood=-40), False, 1.03, False),
        (form("far among wrong ones", 1.5, log_likelihood=-40), True, 1.5 * 1.03, True),
    ],
)
def test_forms_are_in_doubt_when_far_apart_and_not_ruled_out(other, misfit, upper, doubt):
    found = agreement([form("first", 1.0), other], misfit)
    assert (found.lower, found.upper) == pytest.approx((1 / 1.03, upper))
    assert [finding.doubt for finding in found.findings] == [True] * doubt
    for finding in found.findings:
        assert f'1.50 for "{other.name}"' in message_of(finding)


def test_a_sharp_but_slight_difference_is_no_doubt():
    assert not agreement([form("a", 1.0, 0.001), form("b", 1.05, 0.001)], True).findings


def test_counts_are_corrected_for_dilutions_and_replicates_are_averaged():
    grown = 1e6 * np.exp(0.03 * HOURS)
    measured = grown * np.where(HOURS > 8, 0.5, 1) * np.where(HOURS > 16, 0.1, 1)
    table = pd.DataFrame({"h": HOURS + 100, "A": 2 * measured, "B": measured / 2})
    table["kept"] = pd.Series(HOURS).map({8: 0.5, 16: 0.1})
    table.loc[HOURS == 16, ["A", "B"]] = np.nan
    keys = {"data": table, "time": "h", "value": ["A", "B"], "keep": "kept", "from_start": True}
    series = document(abundance=keys)["series"][1]
    np.testing.assert_allclose(series["data"].T, np.array([HOURS, grown])[:, HOURS != 16])


def test_the_error_of_counts_is_their_own_scatter_and_a_chemostat_washes_cells_out():
    times = np.sort(np.random.default_rng(0).uniform(0, 24, 1000))
    logs = 0.3 * np.sin(times / 4) + 0.08 * np.random.default_rng(1).standard_normal(1000)
    made = document(abundance=pd.DataFrame({"h": times, "n": np.exp(logs)}), dilution=0.02)
    assert made["series"][1]["sd"] == pytest.approx(0.08, rel=0.1)
    assert made["parameters"]["death"] == 0.02


COUNTS = pd.DataFrame({"h": HOURS, "n": 5.0})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"abundance": COUNTS}, "how many cells were removed. Give `dilution`"),
        ({"dilution": 0.1}, "is for counts of cells"),
        ({"abundance": COUNTS.assign(h=HOURS + 20), "dilution": 0}, "20 to 44.* from_start"),
        ({"abundance": COUNTS.assign(n=HOURS), "dilution": 0}, "row .*: a count must be above 0"),
        ({"abundance": {"data": COUNTS, "time": 1, "value": 2, "keep": 2}}, "keep is the share"),
        ({"abundance": COUNTS, "dilution": 0.1, "parameters": {"death": 0.1}}, "includes washout"),
    ],
)
def test_bad_counts_get_one_clear_error(keys, message):
    with pytest.raises(InputError, match=message):
        document(**keys)

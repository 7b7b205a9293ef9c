"""The intervals that allow for the assumptions, against synthetic cells that break them."""

import numpy as np
import pytest

import debjax
from debjax import InputError
from debjax.inversion import budget
from debjax.inversion.assumptions import UNCERTAINTY, limits, uncertainty_of
from debjax.inversion.budget import Budget, uncertainty_budget
from debjax.inversion.mode import find_mode
from debjax.inversion.setup import set_up
from debjax.report.numbers import estimate_and_interval
from debjax.study.inversion.steady import read_size_study, steady_spec
from debjax.workflows.inverting.invert import raw_inversion
from tests.helpers.dividing_cells import binned
from tests.helpers.varied_cells import VariedCells
from tests.inversion.test_inversion import EXPONENTIAL, FLAGS, invert, save

LONG = pytest.mark.long
LINEAGE = EXPONENTIAL | {"sampling": "lineage"}
NOTHING = dict.fromkeys(UNCERTAINTY, 0.0)


def histograms(cells, count=20_000):
    sizes, _ = cells.measure(np.random.default_rng(0), count)
    return {kind: binned(own) for kind, own in sizes.items()}


def specified(source, **keys):
    return steady_spec(read_size_study(raw_inversion(source, keys)))


def budget_of(spec, **uncertainty):
    return uncertainty_budget(spec, find_mode(*set_up(spec), {}), NOTHING | uncertainty)


@pytest.fixture(scope="module")
def plain():
    return specified(histograms(VariedCells(slope=0))["snapshot"], **LINEAGE)


def test_the_shifts_against_their_first_order_formulas(plain):
    shifts = budget_of(plain, growth=0.1, daughter_fraction=0.01, blur=0.04, rate=0.1).shifts
    assert list(shifts) == ["daughter_fraction", "growth", "blur", "rate"]
    # In log size, a lineage's snapshot is the size at division less an even share of ln(1 / q).
    assert shifts["daughter_fraction"][0.49][0] == pytest.approx(np.log(0.5 / 0.49) / 2, rel=0.1)
    assert shifts["daughter_fraction"][0.49][2] == pytest.approx(
        np.log(np.log(0.49) / np.log(0.5)), rel=0.02
    )
    # Weighting it by a power of size moves its mean by that power times its variance. The fit
    # follows only roughly, since no steady state has just that shape.
    variance = plain.histograms["snapshot"].moments(np.log)[1] ** 2
    assert shifts["growth"][0.1][0] == pytest.approx(0.1 * variance, rel=0.25)
    assert shifts["growth"][0.1][2] == pytest.approx(0, abs=1e-3)
    assert shifts["blur"][0.04][1] == pytest.approx(np.log(1 - (0.04 / 0.12) ** 2) / 2, rel=0.15)
    np.testing.assert_allclose(np.exp(-shifts["rate"][1.1]), [1, 1, 1.1, 1.1])


def test_growth_rates_that_differ_against_simulated_cells(plain):
    (shift,) = budget_of(plain, growth_cv=0.2).shifts["growth_cv"].values()
    rng = np.random.default_rng(0)
    even, varied = (VariedCells(0, growth_cv=cv).cycles(rng, 100_000)[2] for cv in (0, 0.2))
    expected = [1, 1, varied.mean() / even.mean(), varied.std() / even.std()]
    np.testing.assert_allclose(np.exp(shift), expected, rtol=0.015)


def test_how_the_shifts_are_combined():
    one = np.ones(4)
    shifts = {"growth": {-1: -0.04 * one, 1: 0.12 * one}, "blur": {1: 0.01 * one}}
    shifts |= {"daughter_sd": {1: 0.03 * one}, "division": {"smooth": -0.02 * one}}
    sampling = np.exp([-0.03 * one, 0.03 * one])
    ends = Budget(shifts, []).widen(one, sampling, 0.95)
    np.testing.assert_allclose(np.log(ends[:, 0]), [-0.02 - 0.05, 0.13])
    np.testing.assert_allclose(Budget({}, []).widen(one, sampling, 0.95), sampling)
    halved = Budget({"growth": shifts["growth"]}, []).widen(one, np.ones((2, 4)), 0.673)
    np.testing.assert_allclose(np.log(halved[:, 0]), [-0.02, 0.06], rtol=1e-3)


def test_the_limits_lie_about_the_keys_and_within_what_is_possible(plain):
    keys = LINEAGE | {"daughter_fraction": 0.07, "daughter_sd": 0.02, "blur": 0.08}
    tried = limits(specified(plain.histograms["snapshot"], **keys), UNCERTAINTY)
    assert list(tried["daughter_fraction"]) == pytest.approx([0.05, 0.11])
    assert list(tried["daughter_sd"]) == pytest.approx([0, 0.07 / 3])
    assert list(tried["blur"]) == pytest.approx([0.03, 0.13])
    assert not any(limits(plain, NOTHING).values())


def test_a_measured_daughter_fraction_is_less_uncertain_unless_a_key_contradicts_it():
    measured = histograms(VariedCells(fraction=0.46))
    keys = LINEAGE | {kind: measured[kind] for kind in ("newborn", "dividing")}
    assert uncertainty_of(specified(None, **keys), {})["daughter_fraction"] < 0.003
    contradicted = uncertainty_of(specified(None, daughter_fraction=0.52, **keys), {})
    assert contradicted["daughter_fraction"] == pytest.approx(0.06, abs=0.004)


def test_a_limit_that_the_sizes_rule_out_is_drawn_in():
    # These cells all grow just twofold, so a daughter cannot get much less than a half.
    sizes = VariedCells(slope=0, cv=0.01).measure(np.random.default_rng(0), 20_000)[0]
    sharp = specified(binned(sizes["snapshot"], 100, (0.2, 1.6)), **LINEAGE)
    tried = budget_of(sharp, daughter_fraction=0.12).shifts["daughter_fraction"]
    assert 0.44 < min(tried) < 0.5


@LONG
def test_very_unequal_daughters_in_a_population():
    cells = VariedCells(fraction=0.3, sampling="population")
    spec = specified(histograms(cells)["snapshot"], daughter_fraction=0.3, **EXPONENTIAL)
    found = budget_of(spec, growth=0.5, control=1)
    assert not found.findings
    # Only here does the rule of division matter to the mean size along a line of descent.
    assert next(iter(found.shifts)) == "control"


def test_a_limit_that_cannot_be_fitted_is_named(plain, monkeypatch):
    fitted = budget._fitted
    monkeypatch.setattr(budget, "_fitted", lambda a, b: None if a.tilt > 0 else fitted(a, b))
    found = budget_of(plain, growth=0.5)
    assert list(found.shifts["growth"]) == [-0.5]
    assert [(one.code, one.data["assumptions"]) for one in found.findings] == [
        ("assumptions-untried", ["growth"])
    ]


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"blurr": 0.1}, 'Did you mean "blur"'),
        ({"blur": 5}, "0 to 0.3"),
        ({"growth": -1}, "0 to 2"),
        ({"control": 0.5}, "both sizer and adder"),
    ],
)
def test_an_impossible_uncertainty_is_refused(plain, uncertainty, message):
    with pytest.raises(InputError, match=message):
        invert(plain.histograms["snapshot"], uncertainty=uncertainty, **LINEAGE)


def test_the_wider_interval_holds_a_mean_that_the_plain_one_misses(cli):
    cells = VariedCells(V=lambda x: x**1.4, sd=0.03, blur=0.03, growth_cv=0.1)
    file = save(histograms(cells)["snapshot"], "sizes.csv")
    assert "NAME=NUMBER" in cli("invert", file, *FLAGS, "--uncertainty", "blur").err
    limit = ("--uncertainty", "daughter_fraction=0.01")
    run = cli("invert", file, *FLAGS, "--sampling", "lineage", *limit, "--out", "found")
    result = debjax.load("found")
    size = result.summary["division_size"]
    divided = cells.cycles(np.random.default_rng(1), 100_000)[1]
    lower, upper = size["mean_interval_with_assumptions"]
    assert lower < size["mean_interval"][0] < size["mean_interval"][1] < divided.mean() < upper
    assert upper - lower < 0.07
    assert size["sd_interval_with_assumptions"][0] < divided.std() < size["sd_interval"][0]
    assert result.summary["main_assumption"] == "growth"
    assert result.summary["assumptions"]["daughter_fraction"]["tried"] == [0.49, 0.51]
    assert f"({estimate_and_interval(size['mean'], lower, upper)[1]})" in run.out
    for text in (run.out, result.html()):
        assert "matters most is the growth law" in text and "0.49 or 0.51" in text


@LONG
@pytest.mark.parametrize("sampling", ["lineage", "population"])
def test_the_measurement_that_is_advised_settles_the_growth_law(sampling):
    cells = VariedCells(V=lambda x: x**1.4, sampling=sampling)
    measured = histograms(cells)
    found = invert(measured["snapshot"], dividing=measured["dividing"], rate=1, sampling=sampling)
    lower, upper = found.summary["division_size"]["mean_interval_with_assumptions"]
    assert lower < cells.cycles(np.random.default_rng(1), 100_000)[1].mean() < upper < lower + 0.02
    assert "growth" not in found.summary["assumptions"]

"""The Bayesian inversion, against closed forms and against cells simulated one by one."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import debjax
from debjax import Histogram, InputError
from debjax.inversion import posterior
from debjax.inversion.derived import derived_quantities, generation_times
from debjax.inversion.setup import set_up
from debjax.study.inversion.steady import read_size_study, steady_spec
from debjax.workflows.inverting.invert import raw_inversion
from tests.helpers.dividing_cells import RATES, Cells, binned, sigmoid, tyson_diekmann
from tests.helpers.grid_checks import order
from tests.helpers.paths import STORED
from tests.helpers.trajectories import assert_tree_depths
from tests.inversion.test_direct_formulas import exact

LONG = pytest.mark.long
EXPONENTIAL = {"growth": "exponential", "rate": 1.0}
FLAGS = ("--edges", "from,to", "--counts", "n", "--growth", "exponential", "--rate", 1)
POLE = "100 * max(size - 0.6, 0)^2 / max(1 - size, 1e-6)"


def invert(source, **keys):
    return debjax.invert(source, progress=False, **keys)


def laid_out(source, cells=144, **keys):
    return set_up(steady_spec(read_size_study(raw_inversion(source, keys))), cells)


def save(histogram, path):
    frame = {"from": histogram.lower, "to": histogram.upper, "n": histogram.counts}
    pd.DataFrame(frame).to_csv(path, index=False)
    return path


def sample(rate=tyson_diekmann, seed=0, count=20_000, k=1.0, **cells):
    rng = np.random.default_rng(seed)
    return [rng.permutation(sizes)[:count] for sizes in Cells(rate, **cells).sizes(rng, 300_000, k)]


def assert_recovers(result, cells, both=True, mean=0.01, sd=0.1):
    divided = cells.cycles(np.random.default_rng(1), 300_000, both)[1]
    found = result.summary
    assert found["division_size"]["mean"] == pytest.approx(divided.mean(), rel=mean)
    assert found["division_size"]["sd"] == pytest.approx(divided.std(), rel=sd)
    x = np.linspace(*np.quantile(divided, [0.05, 0.95]), 30)
    lower, upper = (
        np.interp(x, found["x"], found[f"division_rate_{k}"]) for k in ("lower", "upper")
    )
    assert np.mean((lower < cells.b(x)) & (cells.b(x) < upper)) > 0.6
    assert not result.in_doubt


@pytest.mark.parametrize(
    ("law", "sampling", "k", "division", "generation"),
    [
        ("linear", "population", 1.7940640, (0.7740337, 0.05421673), None),
        ("exponential", "population", 1.0, (0.7595979, 0.05287605), (np.log(2), 0.09917736)),
        ("exponential", "lineage", 1.0, (0.7595979, 0.05287605), None),
    ],
)
def test_the_forward_model_against_closed_forms(law, sampling, k, division, generation):
    _, stable, newborn, dividing = exact(law, sampling == "lineage")
    keys = {"growth": law, "rate": 1.0, "division": POLE, "sampling": sampling}
    inversion, start = laid_out(stable, newborn=newborn, dividing=dividing, **keys)
    found = derived_quantities(inversion, 1.0, start[None])
    assert found.doubling_rate[0] == pytest.approx(k, rel=1e-3)
    assert (found.division_mean[0], found.division_sd[0]) == pytest.approx(division, abs=3e-4)
    for shares, histogram in zip(found.shares, (stable, newborn, dividing), strict=True):
        assert np.abs(np.cumsum(shares[0] - histogram.counts / histogram.total)).max() < 3e-3
    if generation:
        times = generation_times(inversion, found)
        assert (times.mean[0], times.sd[0]) == pytest.approx(generation, rel=5e-3)


@LONG
def test_its_order_and_its_gradient_through_the_growth_rate():
    stable, errors = exact("linear")[1], []
    for cells in (40, 80, 160):
        inversion, start = laid_out(stable, cells, growth="linear", rate=1.0, division=POLE)
        errors.append(derived_quantities(inversion, 1.0, start[None]).division_sd[0] - 0.05421673)
    assert order(errors) > 1.8
    inversion, start = laid_out(
        stable, dividing=exact("linear")[3], rate=1.8, daughter_fraction=0.4
    )
    start, height = (
        start + 0.1 * np.cos(np.arange(len(start))),
        jax.jit(lambda z: inversion.log_density(z)),
    )
    expected = [(height(start + d) - height(start - d)) / 2e-6 for d in 1e-6 * np.eye(len(start))]
    np.testing.assert_allclose(jax.grad(height)(start), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("sampling", [pytest.param("population", marks=LONG), "lineage"])
def test_the_forward_model_where_unequal_daughters_overlap_their_mothers(sampling):
    cells, rng = Cells(sigmoid, lambda x: 0.3 + 0.5 * x, 0.42, 0.04), np.random.default_rng(0)
    k = cells.growth_rate(rng) if sampling == "population" else 0.0
    blurred = (x * rng.lognormal(0, 0.05, len(x)) for x in cells.sizes(rng, 400_000, k))
    snapshot, newborn, dividing = histograms = [binned(x, 150, (0, 3)) for x in blurred]
    keys = {"growth": "0.3 + 0.5 * size", "division": "7 / (1 + (0.75 / size)^18)", "blur": 0.05}
    keys |= {"sampling": sampling, "daughter_fraction": 0.42, "daughter_sd": 0.04}
    inversion, start = laid_out(snapshot, newborn=newborn, dividing=dividing, **keys)
    found = derived_quantities(inversion, 1.0, start[None])
    for shares, histogram in zip(found.shares, histograms, strict=True):
        assert np.abs(np.cumsum(shares[0] - histogram.counts / histogram.total)).max() < 4e-3
    born, divided, _ = cells.cycles(rng, 400_000, bool(k))
    spans, times = cells.time(divided) - cells.time(born), generation_times(inversion, found)
    assert found.doubling_rate[0] == pytest.approx(k or np.log(2) / spans.mean(), rel=4e-3)
    assert (times.mean[0], times.sd[0]) == pytest.approx((spans.mean(), spans.std()), rel=0.01)


def test_newborn_and_dividing_sizes_show_the_daughter_fraction():
    _, newborn, dividing = map(binned, sample(sigmoid, count=300_000, k=0, fraction=0.44, sd=0.04))
    keys = EXPONENTIAL | {"sampling": "lineage", "newborn": newborn, "dividing": dividing}
    found = steady_spec(read_size_study(raw_inversion(None, keys))).kernel
    assert (found.fraction, found.sd) == pytest.approx((0.44, 0.04), abs=0.002)


def test_the_command_recovers_a_rate_and_saves_a_result_that_runs_again(cli):
    snapshot = binned(1000 * sample()[0])
    run = cli("invert", save(snapshot, "<b>sizes.csv"), *FLAGS, "--json")
    assert run.status == 0
    # Even one divergence is reported, and about one draw in a thousand ends in one here.
    assert {one["code"] for one in run.json["findings"]} <= {"divergences"}
    assert run.json["divergences"] < 0.005 * run.json["chains"] * run.json["draws"]
    assert len(run.json["x"]) == len(run.json["division_rate"])
    result = debjax.load(run.json["folder"])
    assert "<b>sizes" not in result.html()
    assert result.posterior["posterior"]["division_mean"].shape[0] == 4
    assert result.estimates.loc["division_sd", "estimate"] == run.json["division_size"]["sd"]
    x, lower, upper = (
        np.array(run.json[k]) for k in ("x", "division_rate_lower", "division_rate_upper")
    )
    assert np.interp(450, x, upper / lower) > 30 * np.interp(760, x, upper / lower)

    result.summary["x"] = x / 1000
    result.summary["division_size"] = {
        k: run.json["division_size"][k] / 1000 for k in ("mean", "sd")
    }
    assert_recovers(result, Cells(tyson_diekmann))

    again = cli("invert", f"{run.json['folder']}/study.toml", "--method", "direct", "--json")
    expected = debjax.direct_division_rate(snapshot, lambda x: x)
    np.testing.assert_allclose(np.array(again.json["division_rate"], float), expected)
    refused = cli("simulate", run.json["folder"])
    assert (refused.status, "no model to predict with" in refused.err) == (2, True)
    assert "Use debjax invert" in cli("fit", f"{run.json['folder']}/study.toml").err


@pytest.mark.parametrize(
    "sizes",
    [
        lambda rng: rng.normal(5, 0.3, 20_000),
        lambda rng: np.append(rng.normal(1, 0.05, 10_000), rng.normal(8, 0.5, 10_000)),
        lambda rng: rng.uniform(0, 1, 20_000),
    ],
    ids=["beads", "two species", "flat"],
)
def test_sizes_that_steady_growth_cannot_give_get_no_curve(cli, tmp_path, sizes):
    run = cli("invert", save(binned(sizes(np.random.default_rng(0))), "odd.csv"), *FLAGS)
    assert run.status == 2
    assert "odd.csv: no division rate can" in run.err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": 1.0}, "cannot separate growth from division"),
        ({"growth": "exponential"}, "growth rate is missing"),
        ({"growth": "exponental", "rate": 1.0}, 'Did you mean "exponential"'),
        ({"growth": "2 * size", "rate": 1.0}, "no formula reads it"),
        ({"growth": "size - 0.5"}, "growth must be above 0"),
        (EXPONENTIAL | {"rate": -1.0}, "rate must be a number above 0"),
        (EXPONENTIAL | {"division": "a * size"}, '"a", which has no value'),
        (EXPONENTIAL | {"division": "size - 0.8"}, "division must be 0 or more"),
        (EXPONENTIAL | {"parameters": {"sigma": 1.0}}, 'no parameter "sigma"'),
        (EXPONENTIAL | {"daughter_fraction": 46}, "0.05 to 0.95"),
        (EXPONENTIAL | {"sampling": "linage"}, 'Did you mean "lineage"'),
        (EXPONENTIAL | {"period": 24}, "for histograms over time"),
        (EXPONENTIAL | {"threshold": 0.97}, "use narrower bins"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(keys, message):
    edges = np.linspace(0.3, 1, 71)
    with pytest.raises(InputError, match=message):
        invert(Histogram(edges[:-1], edges[1:], np.full(70, 50)), **keys)


@LONG
@pytest.mark.parametrize("name", RATES)
def test_three_shapes_of_division_rate(name):
    assert_recovers(invert(binned(sample(RATES[name], 5)[0]), **EXPONENTIAL), Cells(RATES[name]))


@LONG
def test_blur_debris_and_a_threshold():
    rng = np.random.default_rng(0)
    sizes = np.append(
        sample(sigmoid)[0] * rng.lognormal(0, 0.08, 20_000), 0.2 + rng.exponential(0.07, 6000)
    )
    result = invert(
        binned(sizes, 120, (0, 3)), threshold=0.2, blur=0.08, debris=True, **EXPONENTIAL
    )
    assert_recovers(result, Cells(sigmoid), mean=0.015)
    assert result.estimates.loc["debris_share", "estimate"] == pytest.approx(6 / 26, abs=0.01)


@LONG
def test_counts_that_are_not_independent_widen_the_bands():
    plain = binned(sample(count=3000)[0], 60)
    tenfold = Histogram(plain.lower, plain.upper, 10 * plain.counts + np.arange(60) % 3)
    shares = Histogram(plain.lower, plain.upper, plain.counts / 3000)
    results = [invert(one, **EXPONENTIAL) for one in (plain, tenfold, shares)]
    results.append(invert(plain, independent=750, **EXPONENTIAL))
    widths = np.array([np.ptp(one.summary["division_size"]["mean_interval"]) for one in results])
    np.testing.assert_allclose(widths[1:] / widths[0], [1, 1, 2], rtol=0.3)
    assert any("scatter more" in warning for warning in results[1].warnings)


@LONG
@pytest.mark.parametrize("given", ["newborn", "dividing"])
def test_growth_and_division_together(given):
    cells = Cells(sigmoid, lambda x: 1.2 * x / (0.6 + x))
    k = cells.growth_rate(np.random.default_rng(0))
    snapshot, newborn, dividing = sample(sigmoid, k=k, V=cells.V)
    other = {given: binned(newborn if given == "newborn" else dividing)}
    result = invert(binned(snapshot), rate=float(k), **other)
    assert_recovers(result, cells)
    x = np.linspace(0.42, 1.0, 12)
    np.testing.assert_allclose(
        np.interp(x, result.summary["x"], result.summary["growth_rate"]), cells.V(x), rtol=0.06
    )


@LONG
def test_parametric_forms():
    snapshot, wide = binned(sample(sigmoid)[0]), {"prior": "lognormal", "median": 1, "sigma": 1}
    named = invert(snapshot, division="sigmoid", **EXPONENTIAL)
    formula = "b_max / (1 + (0.75 / size)^18)"
    own = invert(snapshot, division=formula, parameters={"b_max": wide}, **EXPONENTIAL)
    for result, name, truth in ((named, "power", 18), (own, "b_max", 7)):
        assert_recovers(result, Cells(sigmoid))
        row = result.estimates.loc[name]
        assert abs(row["estimate"] - truth) < 0.8 * (row["upper"] - row["lower"]) < truth / 2
    wrong = invert(snapshot, division="power", **EXPONENTIAL)
    assert any("does not quite fit" in warning for warning in wrong.warnings)
    bent = invert(snapshot, growth="size^a", parameters={"a": {"lower": 0, "upper": 2}})
    assert any("hardly separate" in warning for warning in bent.warnings)
    assert json.dumps(bent.summary, allow_nan=False)


def test_an_inversion_stored_in_format_1_still_opens_and_reads():
    folder = STORED / "format-1" / "invert"
    result = debjax.load(folder)
    assert "Synthetic data" in result.html()
    snapshot = read_size_study(raw_inversion(folder / "study.toml", {})).histogram("snapshot")
    expected = debjax.direct_division_rate(snapshot, lambda x: x)
    np.testing.assert_allclose(result.tables["direct"]["division_rate"], expected)


def test_chains_that_have_not_converged_are_never_said_to_agree(monkeypatch):
    # Too few draws are enough to fail, however well R-hat and the sample size come out.
    monkeypatch.setattr(posterior, "_MOST_DRAWS", 150)
    result = invert(binned(1000 * sample()[0]), **EXPONENTIAL)
    (finding,) = [one for one in result.summary["findings"] if one["code"] == "not-converged"]
    assert result.in_doubt
    assert "chains agree" not in " ".join(result.summary["verdict"])
    assert list(finding["parameters"]) == ["division_mean", "division_sd", "division_rate"]
    assert (finding["draws"], finding["needed"]) == (150, {"r_hat": 1.01, "ess": 400, "draws": 200})
    assert result.estimates.loc["division_mean", "note"] == "not converged"
    assert_tree_depths(result.posterior["sample_stats"])

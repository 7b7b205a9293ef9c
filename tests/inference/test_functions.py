"""Parameters that are functions of a state or of size, given by a formula or unknown."""

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax import InputError
from tests.helpers.synchronised_cells import HOURS, LIGHT, synchronised_cells

LONG = pytest.mark.long


class Decay(debjax.Model):
    r: float = debjax.parameter(0.5, "1/{t}", "loss rate")

    def states(self):
        return {"x": debjax.State(4.0)}

    def rates(self, t, y):
        return {"x": -self.r * y["x"]}


def run(model, times, **parameters):
    return debjax.simulate(debjax.Study(model, parameters=parameters), times)


def test_a_formula_of_a_state_and_the_time():
    found = run(Decay(), [1, 2], r="c * x * t", c=0.5).outputs["x"]
    np.testing.assert_allclose(found, 1 / (0.25 + 0.25 * np.array([1, 4])), rtol=1e-6)


def test_a_formula_that_leaves_its_domain_fails_the_run():
    assert run(Decay(), [1, 20], r="x - 5 + 2 * cos(t)").in_doubt


@pytest.mark.long
def test_a_formula_of_size():
    """Sizes stand still, so each falls off at its own rate."""
    start = {"N": {"edges": [2, 4], "counts": [1]}}
    parameters = {"growth": 0, "loss": 0, "division": 0, "death": "0.1 * size"}
    study = debjax.Study(debjax.model("cell-rates"), parameters=parameters, initial=start)
    found = debjax.simulate(study, [5]).outputs["N"][0]
    assert found == pytest.approx(np.exp(-1) - np.exp(-2), rel=1e-4)


@LONG
@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("rotifer", ["phi_m", "rho", "F_m", "mu_0", "p"]),
        ("daphnia", ["gamma", "mu", "lambda_m", "nu"]),
        ("cell-chemostat", ["v0", "bhat", "mu"]),
    ],
)
def test_a_flat_function_of_size_changes_nothing(name, rates):
    model = debjax.model(name, cells=64)
    flat = {k: f"{float(model.parameters()[k].value)} + 0 * size" for k in rates}
    times = [model.duration / 10]
    assert run(model, times, **flat).outputs["N"] == pytest.approx(
        run(model, times).outputs["N"], rel=1e-6
    )


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("monod", {"k1": "size"}, 'there is no name "size"'),
        ("rotifer", {"D": "size"}, "one value of D for all sizes"),
        ("monod", {"k1": {"smooth": "x9", "over": [0, 1]}}, 'no name "x9"'),
        ("monod", {"k1": {"smooth": "t"}}, "needs the range"),
        ("monod", {"k1": {"smooth": "t", "over": [1, 0]}}, "lower end first"),
        ("monod", {"k1": {"smooth": "t", "over": [0, 1], "log": True}}, "range above 0"),
        (
            "monod",
            {"k1": "2 * f", "f": {"smooth": "t", "period": 24}},
            "f: it needs a typical value",
        ),
        ("monod", {"f": {"smooth": "t", "period": 24, "median": 1}}, 'nothing uses "f"'),
        ("monod", {"k1": "x0", "D": {"steps": [[0, "k1"]]}}, '"k1" varies with'),
    ],
)
def test_a_function_that_cannot_be_used_is_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        debjax.Study(debjax.model(name), parameters=parameters)


def decay_study(**keys):
    """Synthetic data of a loss rate of 0.3 + 0.2 sin t."""
    t = np.linspace(0.1, 8, 60)
    x = 4 * np.exp(
        -0.3 * t + 0.2 * (np.cos(t) - 1) + 0.01 * np.random.default_rng(0).standard_normal(60)
    )
    series = {"data": pd.DataFrame({"t": t, "x": x}), "time": "t", "value": "x", "observes": "x"}
    series |= {"noise": "lognormal", "sd": {"prior": "lognormal", "median": 0.05, "sigma": 1}}
    return debjax.Study(
        Decay(), parameters={"r": {"smooth": "t", "over": [0, 12], **keys}}, series=[series]
    )


def assert_follows(result, name, truth, first, last, tolerance):
    curve = result.tables["functions"].query(f"name == '{name}' and {first} <= x <= {last}")
    expected = truth(curve["x"])
    np.testing.assert_allclose(curve["estimate"], expected, rtol=tolerance)
    assert ((curve["lower"] < expected) & (expected < curve["upper"])).mean() > 0.75


@LONG
@pytest.mark.parametrize("command", ["fit", "sample"])
def test_an_unknown_function_of_time(command, tmp_path):
    keys = {"starts": 3} if command == "fit" else {}
    getattr(debjax, command)(decay_study(), out=tmp_path, progress=False, **keys)
    result = debjax.load(tmp_path, model=Decay())
    assert not result.in_doubt
    assert not any("roughness" in warning or "finest" in warning for warning in result.warnings)
    assert list(result.estimates.index) == ["sd.x"]
    assert_follows(result, "r", lambda t: 0.3 + 0.2 * np.sin(t), 0.5, 7.5, 0.12)
    curve = result.tables["functions"]
    spread = np.log(curve["upper"] / curve["lower"])
    assert spread[curve["x"] > 11].min() > 8 * spread[curve["x"].between(1, 7)].max()
    assert (
        f"roughness = {result.summary['functions']['r']['roughness']}"
        in (tmp_path / "study.toml").read_text()
    )
    assert debjax.simulate(result, [4]).outputs["x"][0] == pytest.approx(
        4 * np.exp(-1.4 + 0.2 * np.cos(4)), rel=0.01
    )
    assert debjax.simulate(result, [4], parameters={"r": 0.25}).outputs["x"][0] == pytest.approx(
        4 / np.e
    )


@LONG
def test_growth_loss_and_division_from_histograms_over_time(cli):
    table, log_number = synchronised_cells(np.random.default_rng(0))
    rate = log_number[-1] / 48
    table.to_csv("sizes.csv", index=False)
    LIGHT.to_csv("light.csv", index=False)
    flags = ("--edges", "from,to", "--counts", "n", "--time", "hour", "--period", 24)
    done = cli("invert", "sizes.csv", *flags, "--driver", "light.csv", "--json")
    assert done.status == 0
    assert done.json["mean_division_rate"]["estimate"] == pytest.approx(rate, rel=0.04)
    # The true loss is constant and the true growth a power, so the forms that remain agree.
    assert not done.json["doubts"]
    assert 0.97 * rate < done.json["division_rate_range"]["lower"] < rate
    assert rate < done.json["division_rate_range"]["upper"] < 1.03 * rate
    result = debjax.load(done.json["folder"])
    forms = result.tables["forms"]
    assert list(forms["name"][forms["in_range"] == 0]) == ["no loss", "exponential"]
    assert_follows(result, "growth_by_size", lambda x: 0.085 * (x / 50) ** -0.3, 30, 90, 0.08)
    assert_follows(result, "loss", lambda x: 0.01 + 0 * x, 30, 90, 0.25)
    course = result.tables["population_rates"].query("time < 24").set_index("time")
    assert course["division_rate"].idxmax() == pytest.approx(13, abs=1.5)
    numbers = debjax.simulate(result, [48]).outputs["N"]
    assert np.log(numbers[0]) / 48 == pytest.approx(
        done.json["mean_division_rate"]["estimate"], rel=0.005
    )


@LONG
def test_counts_from_a_chemostat_join_the_histograms(cli):
    rng = np.random.default_rng(1)
    table, log_number = synchronised_cells(rng, sampled=1000)
    counts = 3e7 * np.exp(log_number - 0.02 * HOURS + 0.02 * rng.standard_normal(len(HOURS)))
    table.to_csv("sizes.csv", index=False)
    LIGHT.to_csv("light.csv", index=False)
    pd.DataFrame({"hour": HOURS, "cells": counts}).to_csv("counts.csv", index=False)
    flags = ["--edges", "from,to", "--counts", "n", "--time", "hour", "--period", 24]
    flags += ["--driver", "light.csv", "--abundance", "counts.csv", "--dilution", 0.02]
    done = cli("invert", "sizes.csv", *flags, "--json")
    assert done.status == 0
    found, rate = done.json["division_rate_range"], log_number[-1] / 48
    assert 0.9 * rate < found["lower"] < rate < found["upper"] < 1.1 * rate
    assert [series["name"] for series in done.json["series"]] == ["sizes", "abundance"]

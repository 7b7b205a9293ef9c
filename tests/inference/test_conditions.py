"""Series whose rows are conditions: steady states and rate laws."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import debjax
from debjax import InputError, Status, Study
from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.equilibria.steady import steady_state
from debjax.inference.problem import evaluate_one
from debjax.study.study import compiled_of
from tests.helpers.paths import ROOT

ONE = {"name": "marr-pirt", "levels": 1}


def closed_form(D, x_r, y_m=0.4, m=0.02, mu_m=0.5, k=8):
    """Marr-Pirt's substrate and biomass."""
    f = (D + m) / mu_m
    x0 = np.minimum(np.where(f < 1, k * f / (1 - f), np.inf), x_r)
    return x0, y_m * D * (x_r - x0) / (D + m)


def series(frame, observes, value="v", **keys):
    conditions = {name: name for name in frame if name != value}
    return {
        "data": frame,
        "conditions": conditions,
        "value": value,
        "observes": observes,
        "sd": 1,
    } | keys


def predicted(study):
    problem = compiled_of(study).problem
    found = evaluate_one(problem, problem.free_parameters.start)
    assert np.isfinite(found.log_density), problem.fault(found)
    return found.predicted


def test_steady_states_and_their_gradient_match_the_closed_form():
    D, x_r = np.tile([0.003, 0.1, 0.3, 0.442, 0.6], 2), np.repeat([20.0, 100.0], 5)
    frame = pd.DataFrame({"D": D, "x_r": x_r, "v": 0.0})
    study = Study(
        ONE,
        parameters={
            "y_m1": {"start": 0.4},
            "m1": {"start": 0.02},
            "D": {"steps": [[0, 0.1], [5, 0.2]]},
        },
        series=[series(frame[::-1], "x0"), series(frame, "x1")],
    )
    assert len(compiled_of(study).problem.predictors) == 1

    def height(logs):
        return -0.5 * np.sum(np.square(closed_form(D, x_r, *np.exp(logs))))

    value, slopes = jax.jit(jax.value_and_grad(study.log_density))(study.start)
    start = np.asarray(study.start)
    assert value == pytest.approx(height(start) - 10 * np.log(2 * np.pi), rel=1e-11)
    wanted = [(height(start + step) - height(start - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert slopes == pytest.approx(wanted, rel=1e-6)


@eqx.filter_jit
def rest(model):
    return steady_state(AutonomousSystem.of(model), ())


def test_steady_states_of_random_chains_are_the_stable_ones():
    """The five-state chain, against the regions and formulas of its operating diagram."""
    rng, model, seen = np.random.default_rng(0), debjax.model("debf"), set()
    jacobian = eqx.filter_jit(lambda model, x: jax.jacfwd(AutonomousSystem.of(model).rates)(x))
    for _ in range(60):
        p = {k: float(v.value) * np.exp(rng.normal(0, 1)) for k, v in model.parameters().items()}
        D, x_r = p["D"], p["x_r"]
        f1, f2 = ((D + p[f"m{i}"]) / (p[f"mu_m{i}"] - D / p[f"g{i}"]) for i in (1, 2))
        X1, X2 = (p[k] * f / (1 - f) if 0 < f < 1 else np.inf for k, f in (("k1", f1), ("k2", f2)))
        uptake = p["mu_m1"] / p["y_m1"]
        found, case = rest(model.with_parameters(p)), "coexistence"
        if x_r < X1:
            case, wanted = "washout", [x_r, 0, 0]
        elif (alone := D * (x_r - X1) / (uptake * f1)) < X2:
            case, wanted = "prey", [X1, alone, 0]
        else:
            b = x_r - p["k1"] - uptake * X2 / D
            x0 = (b + np.sqrt(b**2 + 4 * x_r * p["k1"])) / 2
            f1 = x0 / (p["k1"] + x0)
            spare = (p["mu_m1"] * f1 - p["m1"]) / (1 + f1 / p["g1"]) - D
            wanted = [x0, X2, spare * X2 * p["y_m2"] / (p["mu_m2"] * f2)]
            matrix = jacobian(model.with_parameters(p), np.array([*wanted, f1, f2]))
            case = "cycle" if np.linalg.eigvals(matrix).real.max() > 0 else case
        seen.add(case)
        if case == "cycle":
            assert found.status in (Status.UNSTABLE, Status.NO_STEADY_STATE)
        else:
            assert np.asarray(found.x[:3]) == pytest.approx(wanted, rel=1e-8), p
    assert len(seen) == 4


def test_a_case_that_oscillates_is_named():
    frame = pd.DataFrame({"x_r": [50.0, 100.0], "v": 1.0})
    result = debjax.check(Study("monod", series=[series(frame, "x2")]))
    assert result.in_doubt
    assert "at x_r = 100, the steady state is unstable" in result.warnings[0]


def test_a_batch_ends_where_its_total_puts_it():
    frame = pd.DataFrame({"initial.x0": [10.0, 50.0], "v": 1.0})
    study = Study({"name": "monod", "levels": 1, "vessel": "batch"}, series=[series(frame, "x1")])
    assert predicted(study)[0] == pytest.approx(10 + 0.4 * np.array([10, 50]))


def test_rate_laws_are_read_at_the_given_states():
    frame = pd.DataFrame({"x0": [0.0, 8.0, 24.0], "T": [20.0, 20.0, 30.0], "v": 1.0})
    study = Study(
        {"name": "debf", "levels": 1},
        parameters={"T": 20, "mu_m1": "0.5 * 2^((T - 20) / 10)", "g1": 2},
        series=[
            series(frame, "J1"),
            series(frame, "mu1", settle=["e1"]),
            series(frame[["T", "v"]], "nu1"),
        ],
    )
    uptake, growth, turnover = predicted(study)
    f, mu_m = np.array([0, 0.5, 0.75]), np.array([0.5, 0.5, 1])
    assert uptake == pytest.approx(mu_m * f / 0.4)
    assert growth == pytest.approx(mu_m * f / (1 + f / 2))
    assert turnover == pytest.approx(2 * mu_m)


def test_an_individuals_rates_are_read_at_its_size():
    frame = pd.DataFrame({"size": [1.0, 2.0], "x": [1e5, 1e6], "v": 1.0})
    study = Study({"name": "daphnia", "cells": 20}, series=[series(frame, "feeding")])
    h = 7e-6 * frame["x"] / (1 + 7e-6 * frame["x"])
    assert predicted(study)[0] == pytest.approx(1.8e6 * h * frame["size"] ** 2)


def test_steady_size_distributions_match_the_characteristic_equation():
    model, edges = debjax.model("cell-chemostat", cells=64), np.linspace(0.3, 1, 15)
    bins = {"lower": edges[:-1], "upper": edges[1:], "v": 100}
    frame = pd.concat(pd.DataFrame({"D": D, **bins}) for D in (0.2, 0.5))
    histograms = {"data": frame, "conditions": {"D": "D"}, "bins": ["lower", "upper"]}
    totals = pd.DataFrame({"D": [0.2, 0.5], "v": 1.0})
    study = Study(model, series=[histograms | {"value": "v", "observes": "n"}, series(totals, "N")])
    counts, numbers = predicted(study)
    exact = eqx.filter_jit(lambda model: {k: o.value for k, o in model.derived().items()})
    for D, own, number in zip(totals["D"], counts.reshape(2, -1), numbers, strict=True):
        wanted = jax.tree.map(float, exact(model.with_parameters({"D": D})))
        assert number == pytest.approx(wanted["N_star"], rel=5e-3)
        assert own @ (edges[1:] + edges[:-1]) / 2800 == pytest.approx(
            wanted["stable_mean"], rel=5e-3
        )


STUDY = """
[model]
name = "marr-pirt"
levels = 1
[parameters]
y_m1 = { prior = "lognormal", median = 0.3, sigma = 1 }
m1 = { prior = "lognormal", median = 0.05, sigma = 1 }
[[series]]
file = "steady.csv"
conditions = { D = "D (per h)", x_r = "<b>feed</b>" }
value = "biomass"
observes = "x1"
noise = "lognormal"
sd = 0.02
"""


def test_a_fit_recovers_yield_and_maintenance_and_its_result_runs_again(cli, tmp_path):
    D, x_r = np.tile(np.linspace(0.02, 0.3, 8), 2), np.repeat([50.0, 100.0], 8)
    biomass = closed_form(D, x_r)[1] * np.exp(np.random.default_rng(1).normal(0, 0.02, 16))
    pd.DataFrame({"D (per h)": D, "<b>feed</b>": x_r, "biomass": biomass}).to_csv(
        "steady.csv", index=False
    )
    (tmp_path / "study.toml").write_text(STUDY)
    done = cli("fit", "study.toml", "--starts", 2, "--json", "--out", "r")
    assert (done.status, done.json["warnings"], done.json["time_unit"]) == (0, [], "h")
    for name, truth in (("y_m1", 0.4), ("m1", 0.02)):
        assert (
            done.json["parameters"][name]["lower"] < truth < done.json["parameters"][name]["upper"]
        )
    assert "<b>feed" not in (tmp_path / "r" / "report.html").read_text()
    assert debjax.check(debjax.load("r").study).summary["points"] == 16


@pytest.mark.parametrize(
    ("keys", "study", "words"),
    [
        ({"time": "D"}, {}, "conditions or times"),
        ({"conditions": {"Dil": "D"}}, {}, 'no parameter or state "Dil"'),
        ({"conditions": {"D": "bad"}}, {}, "row 1: D must be a finite number, 0 or more, not -1"),
        ({"conditions": {"D": "gap"}}, {}, 'row 0: the value 1 has no "gap"'),
        ({"conditions": None}, {}, "name their conditions"),
        ({"conditions": None, "time": "D", "settle": True}, {}, "settle is for"),
        ({"settle": ["x9"]}, {}, 'no state "x9"'),
        ({"conditions": {"x0": "D"}, "settle": ["x0"]}, {}, "so it is held"),
        ({}, {"parameters": {"D": {"start": 0.1}}}, "cannot be estimated"),
        ({}, {"parameters": {"x_r": "100 + t"}}, "x_r changes with time"),
        ({}, {"doses": [{"time": 1, "state": "x1", "amount": 1}]}, "takes no doses"),
    ],
)
def test_bad_conditions_are_refused(keys, study, words):
    frame = pd.DataFrame({"D": [0.1, 0.2], "bad": [1, -1], "gap": [None, 1], "v": 1.0})
    with pytest.raises(InputError, match=words):
        Study(ONE, series=[series(frame, "x1", **({"conditions": {"D": "D"}} | keys))], **study)


@pytest.mark.long
@pytest.mark.parametrize("name", ["esener1982", "droop1974"])
def test_the_real_studies_agree_with_debtool(real_data, name):
    result = debjax.sample(ROOT / "fitting" / name / "study.toml", progress=False)
    assert not result.in_doubt
    published = {
        "esener1982": {"k_M": 0.021, "y_VX": 0.904 / 1.345},
        "droop1974": {"y_EV1": 0.39, "y_EV_b1": 2.35, "k_M1": 0.0079},
    }
    for key, value in published[name].items():
        assert result.estimates["lower"][key] < value < result.estimates["upper"][key]


@pytest.mark.long
@pytest.mark.parametrize("name", ["study", "yields"])
def test_eseners_yields_are_fitted_as_closely_as_by_debtool(real_data, name):
    result = debjax.fit(ROOT / "fitting" / "esener1982" / f"{name}.toml", starts=4, progress=False)
    curve = result.tables["residuals"].query("series == 'yield'")
    r = curve["condition.D"]
    f = (0.021 + r) / (2.11 - r)
    formula = r * (1 + f / 0.904) * 0.904 / (f * 1.345 * 2.11)
    ours, theirs = (np.sum((curve["observed"] - x) ** 2) for x in (curve["predicted"], formula))
    assert ours <= theirs

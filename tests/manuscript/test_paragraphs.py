"""The methods paragraph follows what was really run, and cites that alone."""

import re

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax.inference.optimise.multistart import climbing
from debjax.report.manuscript.document import manuscript_of

PRIOR = {"prior": "lognormal", "median": 0.5, "sigma": 1}
HOURS = np.arange(1.0, 13.0)
SOFTWARE = {"debjax2026", "bradbury2018"}


def written(result):
    """Give a result's paragraph, the keys of its BibTeX, and its table, which must agree."""
    manuscript = manuscript_of(result.summary, result.tables)
    keys = set(re.findall(r"@\w+\{(\w+),", manuscript.bibtex()))
    cited = re.findall(r"\\citep\{(.*?)\}", manuscript.methods("latex"))
    assert {key for group in cited for key in group.split(",")} == keys
    text, table = manuscript.methods("text"), manuscript.parameters("markdown")
    assert not re.search(r"\b(None|nan)\b|  ", text)
    assert ("parameter table" not in text) or table
    print(text, table, sep="\n\n")  # for whoever reads them with -s
    return text, keys - SOFTWARE, table


def decay(series=(), values=None, **keys):
    """Make a study of synthetic exponential decay at the rate 0.2."""
    if values is None:
        values = 10 * np.exp(-0.2 * HOURS + 0.05 * np.random.default_rng(1).normal(size=12))
    data = pd.DataFrame({"t": HOURS, "y": values})
    keys = {"parameters": {"k": {"start": 0.3, "lower": 0.01, "upper": 5}}, **keys}
    return debjax.Study(
        {"name": "equations"},
        equations={"X": "-k * X"},
        initial={"X": 10},
        series=[{"data": data, "time": "t", "value": "y", "observes": "X", **dict(series)}],
        synthetic=True,
        **keys,
    )


def fit(study, **options):
    return debjax.fit(study, progress=False, **{"starts": 3, **options})


@pytest.fixture(scope="module")
def fitted():
    return fit(decay({"noise": "lognormal"}), seed=7)


@pytest.fixture(scope="module")
def with_priors():
    return decay({"noise": "lognormal", "sd": 0.05}, parameters={"k": PRIOR})


@pytest.fixture(scope="module")
def posterior(with_priors):
    return debjax.sample(with_priors, ess=100, chains=2, progress=False)


def test_a_plain_fit(fitted):
    text, keys, table = written(fitted)
    assert keys == {"hairer1996", "levenberg1944", "marquardt1963", "raue2009"}
    for phrase in (
        "equations written for this study",
        "Rodas4 (Hairer and Wanner 1996) at a relative tolerance of 10⁻⁶",
        "synthetic",
        "12 values of X",
        "independent log-normal errors",
        "maximising the likelihood",
        "Fisher scoring with Levenberg-Marquardt",
        "3 starting points, of which 3 reached",
        "were then checked against the profile likelihood",
        f"debjax {debjax.__version__}",
        "seed 7.",
    ):
        assert phrase in text
    assert not re.search("prior|Kalman|DOUBT|pooled|model error|scale was fixed", text)
    assert "from 0.01 to 5" in table


def test_another_solver_noise_and_search_give_another_text():
    study = decay(
        {"noise": "student-t", "degrees_of_freedom": 6, "limit": 1.2},
        parameters={"k": PRIOR},
        solver="Tsit5",
        tolerance=1e-7,
    )
    text, keys, _ = written(fit(study, starts=1, check_intervals=False))
    assert keys == {"tsitouras2011", "kidger2021", "levenberg1944", "marquardt1963"}
    for phrase in (
        "Tsit5",
        "10⁻⁷",
        "Student-t errors with 6 degrees of freedom",
        "2 values beyond a detection limit",
        "maximum a posteriori",
        "lognormal(median 0.5, sigma 1) for k; sd.X had none",
        "a single starting point",
        "were not checked",
    ):
        assert phrase in text
    assert not re.search("Rodas|log-normal|profile", text)


def test_the_quasi_newton_method_is_named_when_it_runs(monkeypatch, with_priors):
    monkeypatch.setattr(climbing, "_MOST_DIRECTIONS", 0)
    text, keys, _ = written(fit(with_priors, starts=1, check_intervals=False))
    assert "L-BFGS" in text
    assert "The noise scale was fixed" in text
    assert "Levenberg" not in text
    assert keys == {"hairer1996", "liu1989"}


def test_errors_that_run_together_bring_the_wider_intervals():
    result = fit(decay({"noise": "lognormal"}, 10 * np.exp(-0.2 * HOURS - 0.01 * HOURS**2)))
    text, _, table = written(result)
    assert "allow for model error" in text
    row = next(line for line in table.splitlines() if line.startswith("| k |"))
    plain, wide = (np.array(ends, float) for ends in re.findall(r"\| ([\d.]+) to ([\d.]+) ", row))
    assert wide[0] < plain[0] < plain[1] < wide[1]
    exact = result.estimates.loc["k", ["lower_with_model_error", "upper_with_model_error"]]
    np.testing.assert_allclose(wide, exact.astype(float), atol=0.02 * np.ptp(wide))


def test_a_posterior_names_its_sampler_and_its_worst_diagnostics(posterior, with_priors):
    text, keys, table = written(posterior)
    assert keys >= {"hoffman2014", "hastings1970", "vehtari2021", "phan2019"}
    assert f"2 chains of {posterior.posterior['posterior'].sizes['draw']} draws" in text
    r_hat = float(re.search(r"R-hat was ([\d.]+)", text)[1])
    assert 0 <= r_hat - posterior.estimates["r_hat"].max() < 1e-3
    assert "Posterior medians" in table
    assert not re.search("Levenberg|DOUBT", text)

    cut_short = debjax.sample(with_priors, jumps=False, chains=2, max_draws=10, progress=False)
    text, keys, table = written(cut_short)
    assert "hastings1970" not in keys
    assert "Metropolis" not in text
    assert text.startswith("[IN DOUBT")
    assert "IN DOUBT" in table.splitlines()[0]


def test_a_prediction_says_where_its_parameters_and_bands_come_from(fitted, posterior):
    text, _, table = written(debjax.simulate(fitted, [1, 20]))
    assert "estimates of an earlier fit" in text
    assert "linear approximation" in text
    assert "from t = 0 to 20" in text
    assert f"{fitted.estimates.loc['k', 'estimate']:.4f}" in table
    text, _, _ = written(debjax.simulate(posterior, [1, 20]))
    assert "posterior medians" in text
    assert "linear approximation" not in text
    text, _, table = written(debjax.simulate(fitted.study, [1, 20]))
    assert "Nothing was fitted" in text
    assert "bands" not in text
    assert "Starting values" in table


def test_a_profile_leaves_the_priors_out_unless_asked(with_priors):
    text, keys, table = written(debjax.profile(with_priors, starts=2, progress=False))
    assert "raue2009" in keys
    assert "priors on these parameters were left out" in text
    assert "2 starting points" in text
    assert "lognormal" not in text + table
    text, _, table = written(debjax.profile(with_priors, priors=True, starts=2, progress=False))
    assert "profile posterior density" in text
    assert "lognormal" in table


def test_a_design_and_a_comparison(fitted):
    text, keys, _ = written(debjax.design(fitted, samples=3, draws=2, progress=False))
    assert "chaloner1995" in keys
    assert "3 sampling times" in text
    assert "2 draws from the fit's normal approximation" in text
    text, keys, table = written(debjax.compare({"one": fitted, "two": fitted}, progress=False))
    assert keys == {"akaike1974", "schwarz1978"}
    assert "the same 12 synthetic" in text
    assert not table


def test_pooling_and_its_spread():
    rng = np.random.default_rng(0)
    rates = {"A": 0.15, "B": 0.2, "C": 0.3}
    data = pd.concat(
        pd.DataFrame(
            {"jar": jar, "t": HOURS, "y": 10 * np.exp(-k * HOURS + 0.05 * rng.normal(size=12))}
        )
        for jar, k in rates.items()
    )
    study = decay(
        {"data": data, "group": "jar", "noise": "lognormal", "sd": 0.05},
        parameters={"k": PRIOR | {"pooling": "partial"}},
    )
    text, _, table = written(fit(study, starts=1, check_intervals=False))
    assert "from 3 experiments" in text
    assert "partially pooled across experiments, as log-normal random effects" in text
    assert "Empirical Bayes" in text
    assert "Chosen by empirical Bayes" in table
    assert re.search(r"\| k \| A \|.*\n\|  \| B \|.*\n\|  \| C \|", table)


@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        ({"process_noise": {"X": 0.1}}, "extended Kalman filter (Jazwinski 1970)"),
        ({"series": {"correlation_time": 2}}, "assumed normal errors with a correlation"),
        ({"doses": [{"time": 3.5, "state": "X", "amount": 1}]}, "at the times of doses,"),
        (
            {"parameters": {"k": {"smooth": "t", "over": [0, 12], "median": 0.2}}},
            "smooth functions (k of t)",
        ),
    ],
)
def test_a_check_describes_the_study(keys, phrase):
    text, _, _ = written(debjax.check(decay(**keys)))
    assert phrase in text
    assert "nothing was fitted" in text


def test_a_grid_has_its_own_solver_and_cells():
    study = debjax.Study({"name": "cell-size", "cells": 40, "sampling": "lineage"})
    text, keys, _ = written(debjax.simulate(study, [0, 1]))
    assert keys == {"metz1986", "ketcheson2008"}
    assert "finite-volume scheme on a grid of 40 cells" in text
    assert "the option sampling = lineage." in text


@pytest.fixture(scope="module")
def chemostat():
    return debjax.Study(debjax.model("monod", levels=1), parameters={"D": 0.1})


def test_equilibria_are_not_said_to_be_integrated(chemostat):
    text, keys, table = written(debjax.steady(chemostat))
    assert keys == {"monod1949", "kooi1994"}
    assert "monod” model" in text
    assert "in a chemostat" in text
    assert "Newton's method from many random starting points" in text
    assert "| D | dilution rate | h⁻¹ | 0.1 |" in table
    text, keys, table = written(debjax.bifurcate(chemostat, {"D": (0.05, 1)}, progress=False))
    assert keys == {"monod1949", "kooi1994", "keller1977"}
    assert "D from 0.05 to 1 h⁻¹" in text
    assert "| D |" not in table


def test_the_cycle_of_transfers_has_its_own_method():
    model = {"name": "monod", "levels": 1, "vessel": "batch"}
    study = debjax.Study(
        model, parameters={"x_r": 100}, transfers=[{"every": 24, "keep": 0.01}], solver="Tsit5"
    )
    text, keys, _ = written(debjax.steady(study))
    assert "in batch culture" in text
    assert "With a transfer every 24 h" in text
    assert "hairer1996" in keys  # the map over a period does not use the study's solver
    assert "Tsit5" not in text


def test_a_sweep_gives_its_design(chemostat):
    options = {"times": [0, 10], "progress": False}
    text, keys, _ = written(debjax.sweep(chemostat, vary={"k1": [4, 8, 9]}, **options))
    assert "run 3 times up to t = 10 h, for 3 values of k1 from 4 to 9" in text
    assert not keys & {"saltelli2010", "joe2008"}
    ranges = {"k1": (1, 20), "x_r": (50, 100)}
    result = debjax.sweep(chemostat, ranges=ranges, samples=16, sensitivity=True, **options)
    text, keys, _ = written(result)
    assert keys >= {"saltelli2010", "joe2008"}
    assert "k1 from 1 to 20 and x_r from 50 to 100" in text


def test_a_reduction(chemostat):
    text, _, _ = written(debjax.reduce(chemostat, ["x0"], [0, 10, 20]))
    assert "quasi-steady-state approximation for x0" in text
    assert "Rodas4" in text


def test_init_says_how_its_data_were_made(cli, tmp_path):
    cli("init", "monod", "jar", "--set", "D=0.07", "--seed", 3)
    page = (tmp_path / "jar" / "synthetic-methods.md").read_text(encoding="utf-8")
    print(page)
    assert "The data are synthetic" in page
    assert "41 evenly spaced times" in page
    assert "seed 3." in page
    assert "| D | dilution rate | h⁻¹ | 0.07 |" in page
    assert "@article{monod1949," in page

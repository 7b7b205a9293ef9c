"""Size distributions as data: likelihoods against SciPy, bad tables, and whole fits."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import debjax
from debjax import InputError, Study
from debjax.inference.problem import evaluate_one
from debjax.study.study import compiled_of
from tests.helpers.paths import ROOT
from tests.helpers.simple_models import Spreading, lognormal

EDGES, TIMES = np.array([0.8, 1.2, 1.5, 1.8, 2.1, 2.6, 3.4]), np.array([1.0, 2.0])
COUNTS = np.array([[9, 40, 31, 12, 1, 0], [0, 3, 14, 30, 41, 8]])


def shares(edges=EDGES, r=0.4, times=TIMES, power=0):
    """Exact, for `Spreading`. Weighting a log-normal density by a power of size shifts it."""
    medians = np.exp(r * times[:, None] + power * 0.2**2)
    found = np.diff(stats.lognorm.cdf(edges, 0.2, scale=medians))
    return found / found.sum(axis=1, keepdims=True)


def table(values=COUNTS, edges=EDGES, times=TIMES):
    rows = [
        {"t": t, "lo": edges[:-1], "hi": edges[1:], "n": n}
        for t, n in zip(times, values, strict=True)
    ]
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def keys(data, **more):
    return {"data": data, "time": "t", "bins": ["lo", "hi"], "value": "n", "observes": "n"} | more


def study(*series, cells=300, r=None):
    estimated = {"r": r or {"start": 0.4}}
    return Study(Spreading(cells=cells), parameters=estimated, series=series)


def test_each_likelihood_against_scipy():
    """One study holds them all, since each would otherwise be compiled on its own."""
    widths, totals = np.diff(EDGES), COUNTS.sum(axis=1)
    heights = 7 * shares() / widths * np.exp(0.1 * np.cos(np.arange(12).reshape(2, 6)))
    seen = np.array([1.3, *EDGES[2:]])

    def multinomial(counts, chances):
        return stats.multinomial.logpmf(counts, counts.sum(axis=1), chances).sum()

    def scaled(values, shapes, log_density):
        """With each histogram's factor at its best."""
        return -sum(
            optimize.minimize_scalar(
                lambda c, v=v, s=s: -log_density(v, c * s).sum(), bounds=(0.1, 1e3)
            ).fun
            for v, s in zip(values, shapes, strict=True)
        )

    def freed(sds):
        return np.log(sds * np.sqrt(2 * np.pi)).sum()

    cases = [
        (keys(table()), multinomial(COUNTS, shares())),
        (keys(table(edges=EDGES ** (1 / 3)), size="edge^3"), multinomial(COUNTS, shares())),
        (keys(table(), threshold=1.3), multinomial(COUNTS[:, 1:], shares(seen))),
        (keys(table(), background=0.12), multinomial(COUNTS, 0.88 * shares() + 0.02)),
        (
            keys(table(), noise="dirichlet-multinomial", sd=0.2),
            stats.dirichlet_multinomial.logpmf(COUNTS, 25 * shares(), totals).sum(),
        ),
        (
            keys(table(heights), noise="lognormal", sd=0.3, density=True, background=0),
            scaled(heights, shares() / widths, lambda v, m: stats.lognorm.logpdf(v, 0.3, scale=m))
            + freed(np.full(2, 0.3)),
        ),
        (
            keys(table(), noise="normal", sd=0.3, density=False, weight="size"),
            scaled(COUNTS, shares(power=1), lambda v, m: stats.norm.logpdf(v, m, 0.3 * v.mean()))
            + freed(0.3 * COUNTS.mean(axis=1)),
        ),
    ]
    problem = compiled_of(study(*(series for series, _ in cases))).problem
    found = evaluate_one(problem, np.log([0.4])).log_likelihood
    np.testing.assert_allclose([x.sum() for x in found], [x for _, x in cases], atol=0.03)


def changed(row, **cells):
    data = table().astype(float)
    for column, value in cells.items():
        data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (keys(changed(2, lo=1.4)), "overlaps the bin 1.2 to 1.5 .* Mend the edges"),
        (keys(pd.concat([table(), table()])), "Add replicates together"),
        (keys(changed(2, hi=1.4)), "upper edge must be above its lower"),
        (keys(table().iloc[[0, 2, 1, *range(3, 12)]]), "out of order.* Sort the rows"),
        (keys(changed(2, lo=np.nan)), "lacks an edge"),
        (keys(changed(2, n=-3)), "cannot hold -3"),
        (keys(changed(2, n=2.5)), "not a whole count"),
        (keys(table(0 * COUNTS)), "no shape to fit"),
        (keys(table(edges=100 * EDGES)), "outside the model's grid.* Convert the unit"),
        (keys(table(), size="1 / edge"), "must rise with the edge"),
        (keys(table(), size="2"), "must read it"),
        (keys(table(), threshold=5), "every bin is below the threshold"),
        (keys(table(), noise="normal"), "bins differ in width"),
        (keys(table(), noise="lognormal", density=True), "needs values above 0"),
        (keys(table(), sd=0.1), "multinomial counts have no sd"),
        (keys(table(), weight="size"), "weighted values are not counts"),
        (keys(table(), observes="N"), "distribution"),
        ({"data": table(), "time": "t", "value": "n", "observes": "n"}, "bins"),
    ],
)
def test_a_bad_table_says_what_to_change(series, message):
    with pytest.raises(InputError, match=message):
        study(series)


def counted(total, seed=0):
    rng, times, edges = np.random.default_rng(seed), np.arange(1.0, 4), np.geomspace(0.8, 7, 21)
    return table(rng.multinomial(total, shares(edges, times=times)), edges, times)


def test_a_fit_on_too_few_cells_says_how_far_it_is_wrong(tmp_path):
    coarse = study(keys(counted(200_000)), cells=40, r={"start": 0.2})
    result = debjax.fit(coarse, starts=1, out=tmp_path)
    r = result.summary["parameters"]["r"]
    error = (0.4 - r["estimate"]) / (r["upper"] - r["lower"]) * 2 * 1.96
    assert abs(error) > 3
    assert result.summary["grid_check"]["shifts"]["r"] == pytest.approx(error, rel=0.5)
    assert result.in_doubt and "Double the model's option cells" in result.warnings[0]

    stored = debjax.load(tmp_path, model=Spreading(cells=40))
    assert stored.html() == result.html()
    assert "too coarse" in stored.html()
    assert stored.tables["histograms"]["observed"].sum() == 600_000
    assert stored.study.names == ["r"]


@pytest.mark.long
def test_the_posterior_of_overdispersed_counts_is_the_exact_one():
    rng, times, edges = np.random.default_rng(1), np.linspace(0.5, 3, 10), np.geomspace(0.8, 7, 13)
    chances = 0.99 * shares(edges, times=times) + 0.01 / 12
    counts = np.array([rng.multinomial(500, rng.dirichlet(p / 0.1**2)) for p in chances])
    series = keys(
        table(counts, edges, times), noise="dirichlet-multinomial", sd=0.1, background=0.01
    )
    result = debjax.sample(study(series, cells=150, r=lognormal(0.2)))
    assert not result.in_doubt and "The grid is fine enough" in result.html()

    rates = np.linspace(0.37, 0.43, 200)
    heights = stats.lognorm.logpdf(rates, 1, scale=0.2) + [
        stats.dirichlet_multinomial.logpmf(counts, 99 * shares(edges, r, times) + 1 / 12, 500).sum()
        for r in rates
    ]
    weights = np.exp(heights - heights.max())
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    found = result.summary["parameters"]["r"]
    assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.2 * sd)


@pytest.mark.long
def test_the_manuals_own_population_gets_every_command(cli):
    manual = (ROOT / "docs/tutorials/own-population.md").read_text(encoding="utf-8")
    Path("worms.py").write_text(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1])
    assert "mean_size1" in cli("models", "worms.py:Worms").out
    assert cli("init", "worms.py:Worms", "jar").status == 0
    fitted = cli("fit", "jar/study.toml", "--starts", "2", "--json")
    assert (fitted.status, fitted.json["doubts"]) == (0, [])
    found = fitted.json["parameters"]["Y1"]
    assert 0.4 < found["lower"] < 0.5 < found["upper"] < 0.6
    shutil.rmtree("jar")
    predicted = cli("simulate", "results/jar-fit", "--set", "D=2", "--times", "0,50", "--json")
    assert predicted.json["bands"]["N1"]["upper"][1] < 1e-30


@pytest.mark.long
def test_simulate_warns_of_a_grid_that_is_too_coarse_or_too_short(cli):
    arguments = ("simulate", "rotifer", "--times", "0:200:21", "--json")
    assert cli(*arguments).json["warnings"] == []
    assert "too coarse" in cli(*arguments, "--set", "cells=30").json["warnings"][0]
    short = cli(*arguments, "--set", "reach=1.1")
    assert short.status == 3 and "too short" in short.json["doubts"][0]

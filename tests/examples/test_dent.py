"""The real experiment of Dent, Bazin and Saunders (1976), against independently computed values."""

import re

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import debjax
from tests.helpers.dent_posterior import faults
from tests.helpers.paths import ROOT

FOLDER = ROOT / "fitting" / "dent1976"


def test_the_sum_of_squares_and_its_gradient_at_the_published_values(real_data):
    study = debjax.Study.from_file(FOLDER / "least-squares.toml")
    summary = debjax.check(study).summary
    assert (summary["points"], summary["rss"]) == (247, pytest.approx(10.724190, rel=1e-6))
    gradient = -2 * jax.grad(study.log_density)(study.start)
    np.testing.assert_allclose(gradient[:4], [-0.049493, 9.83749, -7.56611, 0.691209], rtol=2e-5)


def test_cell_volumes_at_the_published_values(real_data):
    result = debjax.check(FOLDER / "cell-volumes.toml")
    expected = 0.47812 + 9.8776 + 0.36843 + 2.530 + 3.3054e5
    assert result.summary["points"] == 330
    assert result.summary["rss"] == pytest.approx(expected, rel=2e-5)


@pytest.mark.long
def test_the_least_squares_fit_finds_the_ridge(real_data, cli):
    run = cli("fit", FOLDER / "least-squares.toml", "--json")
    assert run.status == 0
    assert run.json["rss"] <= 5.705
    assert any("m1 are not determined" in w and "g1 * m1" in w for w in run.json["warnings"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "lowest"), [("debf", 5.700), ("marr-pirt", 6.221), ("droop", 6.496), ("monod", 9.119)]
)
def test_each_chain_reaches_the_least_known_sum_of_squares(real_data, cli, model, lowest):
    plain = [f"--set=sd.{name}=1" for name in ("glucose", "bacteria", "amoebae")]
    run = cli("fit", FOLDER / "models" / f"{model}.toml", *plain, "--json")
    print(model, run.json["rss"], run.json["starts"])
    assert round(run.json["rss"], 3) <= lowest


@pytest.mark.long
def test_the_posterior(real_data, cli):
    assert cli("sample", FOLDER / "posterior.toml", "--out", "posterior").status == 0
    assert not faults(debjax.load("posterior").posterior["posterior"])


def drifting_chain(p, times):
    """Solve the model of drift-rich-prey.toml with SciPy, from equations written out afresh."""

    def rates(t, y):
        x0, x1, x2, e1, e2 = y
        f1, f2 = x0 / (p["k1"] + abs(x0)), x1 / (p["k2_0"] * np.exp(p["drift"] * t / 150) + x1)
        r1 = (p["kE1"] * e1 - p["m1"] * p["g1"]) / (e1 + p["g1"])
        r2 = (p["kE2"] * e2 - p["m2"] * p["g2"]) / (e2 + p["g2"])
        return [
            0.064 * (1 - x0) - p["j1"] * f1 * x1,
            (r1 - 0.064) * x1 - p["j2_0"] * np.exp(p["c"] * e1) * f2 * x2,
            (r2 - 0.064) * x2,
            p["kE1"] * (f1 - e1),
            p["kE2"] * (f2 - e2),
        ]

    start = [p[f"initial.{state}"] for state in ("x0", "x1", "x2", "e1", "e2")]
    return solve_ivp(rates, (0, 150), start, "LSODA", times, rtol=1e-7, atol=1e-10).y


@pytest.mark.long
def test_one_posterior_accounts_for_half_of_each_series(real_data):
    study = debjax.Study.from_file(FOLDER / "drift-rich-prey.toml")
    result = debjax.sample(study, seed=1)
    assert not result.in_doubt
    data = result.residuals
    times, moment = np.unique(data["time"], return_inverse=True)
    draws = result.vectors[:: len(result.vectors) // 50]
    values = [{k: float(v) for k, v in study.to_dict(draw).items()} for draw in draws]
    course = np.median([drifting_chain(one, times) for one in values], axis=0)[:, moment]
    for state, name in enumerate(["glucose", "bacteria", "amoebae"]):
        own = data["series"] == name
        seen = data["observed"][own].to_numpy()
        share = 1 - np.mean((seen - course[state, own]) ** 2) / seen.var()
        assert share > 0.5
        assert int(re.search(rf"(\d+)% in {name}", result.verdict[1])[1]) == pytest.approx(
            100 * share, abs=2
        )

"""The cycles of algae and rotifers that are attributed to Yoshida and co-authors (2003)."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import debjax
from tests.helpers.paths import ROOT

FOLDER = ROOT / "fitting" / "yoshida2003"


def two_clones(p, days):
    """Give the algae and the rotifers by SciPy, from equations written out afresh."""
    risk, half = np.array([p["p"], 1]), p["K2"] * np.array([1 + p["cost"], 1])

    def rates(_, y):
        nitrogen, algae, breeding, senescent = y[0], y[1:3], y[3], y[4]
        growth = p["r"] * nitrogen / (half + nitrogen) * algae
        intake = risk * algae / (p["K_B"] + risk @ algae)
        return [
            p["D"] * (1 - nitrogen) - growth.sum() / p["Y"],
            *(growth - p["G"] * intake * (breeding + senescent) - p["D"] * algae),
            (p["b"] * intake.sum() - p["D"] - p["m"] - p["ageing"]) * breeding,
            p["ageing"] * breeding - (p["D"] + p["m"]) * senescent,
        ]

    start = [p[f"initial.{state}"] for state in ("N", "C1", "C2", "B", "S")]
    y = solve_ivp(rates, (7, days[-1]), start, "LSODA", days, rtol=1e-10, atol=1e-13).y
    return y[1] + y[2], y[3] + y[4]


def test_the_study_is_the_model_of_two_clones(real_data):
    study = debjax.Study.from_file(FOLDER / "two-clones.toml")
    table = np.loadtxt(real_data / "yoshida2003" / "chemostat.csv", delimiter=",", skiprows=1)
    days, *seen = table[table[:, 0] >= 7].T
    values = {name: float(value) for name, value in study.to_dict(study.start).items()}
    expected = stats.lognorm.logpdf(seen, 0.3, scale=np.array(two_clones(values, days))).sum()
    assert debjax.check(study).log_likelihood == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_two_clones_give_the_long_opposed_cycles_and_forecast_better_than_one(real_data):
    fits = {
        name: debjax.fit(FOLDER / f"{name}.toml", check_intervals=False)
        for name in ("two-clones", "one-clone")
    }
    assert not fits["two-clones"].in_doubt
    seen = fits["two-clones"].residuals.pivot(index="time", columns="series", values="observed")
    days = seen.index.to_numpy()
    algae, rotifers = two_clones(fits["two-clones"].estimates["estimate"].to_dict(), days)
    assert np.var(seen["algae"] - algae) < 0.1 * np.var(seen["algae"])
    for cycle in (days < 24, (days > 24) & (days < 47)):  # the two whole peaks of algae
        peak, seen_peak = days[cycle][algae[cycle].argmax()], seen["algae"][cycle].idxmax()
        assert peak == pytest.approx(seen_peak, abs=2.5)
    assert np.corrcoef(algae, rotifers)[0, 1] < -0.8  # a quarter of a cycle apart would give 0

    ranking = debjax.compare(fits, holdout=0.2, stretches=2).ranking
    two, one = ranking.loc["two-clones"], ranking.loc["one-clone"]
    assert one["delta_bic"] > 50
    assert two["forecast_error"] < min(1, one["forecast_error"])


@pytest.mark.long
def test_a_checked_interval_holds_a_value_that_fits_nearly_as_well(real_data):
    # There is a point with r = 8.57 whose log density is only 1.1 below the best.
    assert debjax.fit(FOLDER / "two-clones.toml").estimates.loc["r", "lower"] < 8.57

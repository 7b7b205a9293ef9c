"""A fit's estimates and intervals do not depend on the units of time and of amounts."""

import os

import numpy as np
import pandas as pd
import pytest

import debjax

TIMES = np.linspace(1, 46, 16)
# The powers of the unit of time and of the unit of amounts in each name.
POWERS = {
    "mu_m1": (-1, 0),
    "y_m1": (0, 0),
    "m1": (-1, 0),
    "blank": (0, 1),
    "drift": (-1, 1),
    "sd.signal": (0, 1),
    "I_m1": (-1, 0),
}


def chemostat(hour, amount, **values):
    return {
        "model": {"name": "marr-pirt", "levels": 1},
        "parameters": {"D": 0.08 / hour, "x_r": 60 * amount, "k1": 5 * amount} | values,
        "initial": {"x0": 60 * amount, "x1": 1.5 * amount},
    }


def fitted(hour, amount):
    """Fit synthetic data in units in which an hour and a milligram have these sizes."""
    true = debjax.Study(**chemostat(1, 1, mu_m1=0.45, y_m1=0.5, m1=0.03))
    exact = debjax.simulate(true, TIMES).outputs
    noise = np.random.default_rng(1).normal(0, 0.4, (2, len(TIMES)))
    signal = exact["x1"] + 0.8 + noise[0]
    columns = {"signal": signal, "substrate": exact["x0"] + noise[1]}
    frame = pd.DataFrame(columns) * amount
    table = {"data": frame.assign(t=TIMES * hour), "time": "t"}
    estimates = {"mu_m1": {"start": 0.3 / hour}, "y_m1": {"start": 0.4}}
    estimates |= {name: {"start": 0} for name in ("m1", "blank", "drift")}
    study = debjax.Study(
        **chemostat(hour, amount, **estimates),
        series=[
            table | {"name": "signal", "value": "signal", "observes": "x1 + blank + drift * t"},
            table | {"value": "substrate", "observes": "x0", "sd": 0.4 * amount},
        ],
    )
    result = debjax.fit(study, starts=4, progress=False)
    table = result.estimates.loc[list(POWERS)]
    sizes = [hour**of_time * amount**of_amount for of_time, of_amount in POWERS.values()]
    numbers = table[["estimate", "lower", "upper"]].div(sizes, axis=0)
    return numbers, table["note"].tolist(), [finding.code for finding in result.findings]


@pytest.fixture(scope="module")
def plain():
    return fitted(1.0, 1.0)


DRAWN = np.random.default_rng(0).uniform(-12, 12, (int(os.environ.get("FUZZ", 8)), 2)).round(1)


@pytest.mark.parametrize("powers", [(12, 12), (12, -12), (-12, 12), (-12, -12), *DRAWN.tolist()])
def test_estimates_and_intervals_rescale_with_the_units(plain, powers):
    numbers, notes, codes = fitted(*10.0 ** np.array(powers))
    np.testing.assert_allclose(numbers, plain[0], rtol=1e-3)
    assert (notes, codes) == plain[1:]


@pytest.mark.parametrize("start", [0, 1, -1e-3])
def test_an_offset_among_large_counts_has_its_linear_interval(start):
    times = np.arange(12.0)
    counts = np.random.default_rng(2).normal(4e10 + 1e9 * times, 5e8)
    study = debjax.Study(
        "equations",
        equations={"N": "slope"},
        parameters={"slope": {"start": 5e8}, "offset": {"start": start}},
        initial={"N": 3e10},
        series=[
            {"data": pd.DataFrame({"t": times, "N": counts}), "time": "t", "value": "N"}
            | {"observes": "N + offset", "sd": 5e8}
        ],
    )
    found = debjax.fit(study, starts=2, progress=False).estimates.loc["offset"]
    (_, intercept), covariance = np.polyfit(times, counts, 1, cov="unscaled")
    expected = intercept - 3e10 + np.array([0, -1, 1]) * 1.959964 * 5e8 * covariance[1, 1] ** 0.5
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].astype(float), expected, 1e-4)


def test_the_spread_of_a_pooled_offset_rescales_too():
    def offsets(amount):
        rng, times = np.random.default_rng(0), np.arange(8.0)
        jars = {"a": -3, "b": 1, "c": 4, "d": 0}
        rows = [
            {"jar": k, "t": t, "N": rng.normal(20 + x, 0.5)} for k, x in jars.items() for t in times
        ]
        frame = pd.DataFrame(rows)
        study = debjax.Study(
            "equations",
            equations={"N": "0"},
            parameters={"blank": {"start": 0, "pooling": "partial"}},
            initial={"N": 20 * amount},
            series=[
                {
                    "data": frame.assign(N=frame["N"] * amount),
                    "group": "jar",
                    "time": "t",
                    "value": "N",
                }
                | {"observes": "N + blank", "sd": 0.5 * amount}
            ],
        )
        found = debjax.fit(study, starts=2, progress=False).estimates
        return found.loc[[f"{jar}.blank" for jar in jars], "estimate"] / amount

    np.testing.assert_allclose(offsets(1e10), offsets(1.0), atol=2e-3)

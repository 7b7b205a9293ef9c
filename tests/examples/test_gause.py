"""Gause's Paramecium, against the exact solution of the logistic equation between transfers."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import debjax
from tests.helpers.paths import ROOT

pytestmark = pytest.mark.long


def before_each_transfer(rate, capacity):
    counts = [2.0]
    for day in range(25):
        start = counts[-1] * (0.9 if day else 1)
        counts.append(capacity / (1 + (capacity / start - 1) * np.exp(-rate)))
    return np.array(counts)


def test_the_single_cultures_predict_the_winner(real_data):
    table = pd.read_csv(real_data / "gause1934" / "paramecium.csv").query("Time >= 2")
    result = debjax.fit(ROOT / "fitting" / "gause1934" / "alone.toml", progress=False)
    assert not result.in_doubt
    for state, name in {"A": "aurelia", "C": "caudatum"}.items():
        own = table[table["Species"].str.endswith(name) & (table["Treatment"] == "Monoculture")]

        def misses(logs, own=own):
            return np.log(before_each_transfer(*np.exp(logs))[own["Time"]] / own["Individuals"])

        best = np.exp(least_squares(misses, np.log([1, 300])).x)
        found = result.estimates["estimate"][[f"r_{state}", f"K_{state}"]]
        np.testing.assert_allclose(found, best, rtol=1e-4)

    (stable,) = debjax.steady(result, experiment="mixed").repeats.query("stable").to_dict("records")
    assert stable["reached"] and stable["C.after"] == 0 and stable["A.after"] > 0

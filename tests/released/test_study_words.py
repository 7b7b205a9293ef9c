"""The priors, noise models, functions and kinds of pooling that version 0.1.0 read in a study."""

import pandas as pd
import pytest

import debjax

COUNTS = pd.DataFrame({"t": [1.0, 2.0, 3.0], "count": [3, 5, 8]})
SERIES = {"data": COUNTS, "time": "t", "value": "count", "observes": "x1"}


def study(parameters=None, series=(SERIES,), **keys):
    model = debjax.model("monod", levels=1)
    return debjax.Study(model, parameters=parameters or {}, series=list(series), **keys)


@pytest.mark.parametrize(
    "estimate",
    [
        {"start": 0.5, "lower": 0.1, "upper": 0.9},
        {"prior": "lognormal", "median": 0.5, "sigma": 1},
        {"prior": "normal", "mean": 0.5, "sd": 1},
        {"prior": "halfnormal", "sd": 1},
        {"prior": "uniform", "lower": 0.1, "upper": 0.9},
        {"prior": "loguniform", "lower": 0.1, "upper": 0.9},
        {"prior": "gamma", "shape": 2, "rate": 4},
        {"prior": "beta", "alpha": 2, "beta": 2},
    ],
    ids=lambda estimate: estimate.get("prior", "bounds"),
)
def test_each_prior_is_read(estimate):
    assert "y_m1" in study({"y_m1": estimate}).names


@pytest.mark.parametrize(
    ("noise", "keys", "has_scale"),
    [
        ("normal", {}, True),
        ("lognormal", {}, True),
        ("student-t", {"degrees_of_freedom": 4}, True),
        ("log-student-t", {"degrees_of_freedom": 4}, True),
        ("poisson", {"volume": 1.0}, False),
        ("negative-binomial", {"volume": 1.0}, True),
        ("binomial", {"trials": 10}, False),
        ("beta-binomial", {"trials": 10}, True),
    ],
)
def test_each_noise_model_is_read(noise, keys, has_scale):
    names = study({"y_m1": {}}, [SERIES | {"noise": noise} | keys]).names
    assert ("sd.x1" in names) == has_scale


def test_each_function_of_a_formula_is_read():
    of_one = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tanh")
    terms = [f"{name}(y_m1)" for name in of_one] + ["min(y_m1, inf)", "max(y_m1, pi)^2"]
    assert "k1" not in study({"y_m1": {}, "k1": " + ".join(terms)}).names


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({"pooling": "shared"}, 1),
        ({"pooling": "separate"}, 2),
        ({"pooling": "partial", "between": 0.2}, 3),
    ],
)
def test_each_kind_of_pooling_is_read(keys, count):
    series = [SERIES | {"name": name, "experiment": name, "sd": 1.0} for name in "ab"]
    estimate = {"prior": "lognormal", "median": 0.5, "sigma": 1} | keys
    pooled = study({"y_m1": estimate}, series, experiments={"a": {}, "b": {}})
    assert len(pooled.names) == count

"""A study that is exported to PEtab passes the linter, and keeps its log likelihood."""

import importlib.util
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import petab.v1
import petab.v1.priors
import petab.v2
import pytest
from scipy import stats

import debjax
from debjax.study.study import compiled_of
from tests.helpers.paths import ROOT

TIMES = np.array([1.0, 2, 4, 6, 8, 9.5])
TABLE = pd.DataFrame({"t": TIMES, "y": 2 + np.sin(TIMES), "se": 0.2 + TIMES / 20, "c": TIMES / 10})


def series(observes="X", **keys):
    timed = {} if "conditions" in keys else {"time": "t"}
    return {"data": TABLE, "value": "y", "observes": observes, "sd": 0.5, **timed, **keys}


def vessel(parameters=None, initial=None, **tables):
    """A tracer in a vessel, whose steady state is `feed / (1 + k / D)`."""
    return debjax.Study(
        "equations",
        equations={"X": "D * (feed - X) - k * X", "used": "k * X"},
        parameters={"D": 0.5, "feed": 4, "k": {"start": 0.3, "lower": 0}, **(parameters or {})},
        initial={"X": 1, "used": 0.5, **(initial or {})},
        **{"series": [series()], "tolerance": 1e-10, **tables},
    )


HELD = {"steady_except": ["used"]}
STUDIES = {
    "noise": lambda: vessel(
        series=[
            series(noise="lognormal", sd={"start": 0.4}),
            series("X + used / 2", noise="laplace", errors="se", sd="2 * k"),
            series(errors="se", sd=3),
            series("max(X, 2)^2", noise="log-laplace"),
            series("-X", relative_sd={"start": 0.1}),
        ]
    ),
    "experiments": lambda: vessel(
        initial={"X": {"start": 2, "pooling": "separate"}},
        experiments={
            "a": {"parameters": {"D": {"steps": [[0, 0.1], [4, "2 * k"]]}}},
            "b": {"parameters": {"k": {"start": 0.6}, "feed": "3 + sin(t)"}, "initial": {"t": -1}},
        },
        doses=[{"time": [0, 4], "state": "X", "amount": [1, 2], "experiment": "a"}],
        series=[series(experiment="a"), series(experiment="b")],
    ),
    "steady start": lambda: vessel(
        {"feed": {"ramps": [[0, 4], [5, 1]]}},
        {"steady": {"D": "D / 4", "k": {"start": 0.1}}, **HELD},
        doses=[{"time": 3, "state": "X", "amount": {"start": 1}}],
        series=[series(), series("used")],
    ),
    "conditions": lambda: vessel(
        series=[
            series(conditions={"D": "c"}, settle=["X"]),
            series("k * X", conditions={"X": "c"}),
            series("used", conditions={"X": "c"}, duration=2),
        ],
        values={
            "rate": {"value": 0.7, "observes": "k + D", "under": {"D": "k"}, "scale": 2, "sd": 0.1}
        },
    ),
    "events": lambda: vessel(
        events=[
            {"when": "X > 2.2", "set": {"X": "X / 2"}, "name": "harvest"},
            {"time": [2, 7], "set": {"used": "used + v * X"}, "values": {"v": [1, 3]}},
        ],
        series=[series(), series("used"), series("harvest_count + harvest_interval")],
    ),
    "transfers": lambda: vessel(
        transfers=[{"every": 2, "keep": {"start": 0.8}, "medium": {"X": "feed / 2"}}],
        doses=[{"time": 2, "state": "X", "amount": 0.1}],
    ),
    "at rest": lambda: debjax.Study(
        "equations",
        equations={"X": "feed - k * X"},
        parameters={"feed": {"steps": [[0, 1], [3, 2]]}, "k": {"start": 0.9}},
        initial={"X": 1},
        series=[{"data": TABLE, "value": "y", "observes": "X", "sd": 0.5, "duration": math.inf}],
        tolerance=1e-10,
    ),
    "arrays": lambda: debjax.Study(
        "equations",
        equations={"N": "r * N * (1 - sum(N) / K)"},
        parameters={"r": [0.2, {"start": 0.5}, "K / 20"], "K": 6},
        initial={"N": {"start": [0.1, 0.2, 0.3]}},
        events=[{"time": 5, "set": {"N": "N / 2", "N[0]": 1}}],
        series=[series("sum(N)"), series("N[0]")],
        tolerance=1e-10,
    ),
    "built-in": lambda: debjax.Study(
        {"name": "droop", "levels": 1},
        parameters={"g1": {"start": 2}, "k1": "5 + x1 / 10"},
        transfers=[{"time": [3, 6], "keep": [0.5, 0.2]}],
        series=[series("mu1"), series("q1")],
        tolerance=1e-10,
    ),
}


def linted(summary):
    if summary["version"] == 1:
        problem = petab.v1.Problem.from_yaml(summary["problem"])
        assert not petab.v1.lint_problem(problem)
    else:
        problem = petab.v2.Problem.from_yaml(summary["problem"])
        assert not problem.validate()
    return problem


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", STUDIES)
def test_the_linter_passes_the_problem(name, version, tmp_path):
    study = STUDIES[name]()
    summary = debjax.export_petab(study, tmp_path, version=version)
    assert linted(summary).x_free_ids == [*summary["estimates"].values()]
    assert [*summary["estimates"]] == study.names


QUICK = [("noise", 1), ("experiments", 2), ("steady start", 1), ("transfers", 1)]


@pytest.mark.parametrize(
    ("name", "version"),
    [
        pytest.param(name, version, marks=() if (name, version) in QUICK else pytest.mark.long)
        for name in STUDIES
        for version in (1, 2)
    ],
)
def test_importing_again_keeps_the_log_likelihood(name, version, tmp_path):
    """It is compared away from the nominal values, so each estimate must still act as it did."""
    study = STUDIES[name]()
    summary = debjax.export_petab(study, tmp_path, version=version)
    again = debjax.Study.from_file(summary["problem"]).with_tolerance(1e-10)
    starts = [one.start for one in compiled_of(study).problem.free_parameters]
    values = dict(
        zip(study.names, np.multiply(starts, np.linspace(0.8, 1.1, len(starts))), strict=True)
    )
    renamed = {summary["estimates"][key]: value for key, value in values.items()}
    expected = float(study.log_likelihood(study.to_vector(values)))
    assert math.isfinite(expected)
    assert float(again.log_likelihood(again.to_vector(renamed))) == pytest.approx(
        expected, rel=1e-7
    )


PRIORS = [
    ({"prior": "lognormal", "median": 0.3, "sigma": 0.7}, stats.lognorm(0.7, scale=0.3), 1),
    ({"prior": "log-laplace", "median": 0.3, "scale": 0.5}, stats.loglaplace(2, scale=0.3), 1),
    ({"prior": "normal", "mean": 0.3, "sd": 2}, stats.norm(0.3, 2), 1),
    ({"prior": "halfnormal", "sd": 2}, stats.halfnorm(scale=2), 1),
    ({"prior": "laplace", "median": 0.3, "scale": 2}, stats.laplace(0.3, 2), 1),
    ({"prior": "uniform", "lower": 0.1, "upper": 2}, stats.uniform(0.1, 1.9), 1),
    ({"prior": "loguniform", "lower": 0.1, "upper": 2}, stats.loguniform(0.1, 2), 1),
    ({"prior": "gamma", "shape": 2, "rate": 5}, stats.gamma(2, scale=0.2), 2),
    ({"prior": "exponential", "rate": 4}, stats.expon(scale=0.25), 2),
    ({"prior": "cauchy", "median": 0.3, "scale": 2}, stats.cauchy(0.3, 2), 2),
    ({"prior": "rayleigh", "scale": 0.4}, stats.rayleigh(scale=0.4), 2),
]


@pytest.mark.parametrize(
    ("prior", "reference", "version"), PRIORS, ids=[p[0]["prior"] for p in PRIORS]
)
def test_petab_reads_each_prior_as_the_same_distribution(prior, reference, version, tmp_path):
    study, points = vessel({"k": prior}), np.array([0.2, 0.5, 1.5])
    summary = debjax.export_petab(study, tmp_path / "default")
    assert summary["version"] == version
    second = linted(debjax.export_petab(study, tmp_path / "second", version=2))
    found = [second.parameters[0].prior_dist]
    if version == 1:
        row = linted(summary).parameter_df.loc["k"].to_dict()
        found.append(petab.v1.priors.Prior.from_par_dict(row, "objective").distribution)
    for distribution in found:
        np.testing.assert_allclose(distribution.pdf(points), reference.pdf(points), rtol=1e-6)


def test_missing_bounds_are_chosen_and_reported(tmp_path):
    study = vessel({"D": {"start": 0.5, "lower": 0.1, "upper": 1}, "feed": {"start": -4}})
    summary = debjax.export_petab(study, tmp_path)
    assert summary["chosen_bounds"] == {"feed": [-4000, 4000], "k": [3e-4, 300]}
    assert [one["code"] for one in summary["findings"]] == ["export-bounds-chosen"]
    table = linted(summary).parameter_df
    assert table.loc["D", ["parameterScale", "lowerBound", "upperBound"]].tolist() == [
        "log10",
        0.1,
        1,
    ]
    assert table.loc["feed", "parameterScale"] == "lin"


def test_a_result_gives_its_estimates_as_the_nominal_values(tmp_path):
    data = pd.DataFrame({"t": TIMES, "y": 2.5 - 1.5 * np.exp(-0.8 * TIMES)})  # exact for k = 0.3
    study = vessel({"k": {"start": 1, "lower": 0}}, series=[series(data=data)])
    debjax.fit(study, starts=1, out=tmp_path / "fit")
    table = linted(debjax.export_petab(tmp_path / "fit", tmp_path / "problem")).parameter_df
    assert table.loc["k", "nominalValue"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("name", ["least-squares", "posterior"])
def test_the_dent_studies_pass_the_linter(name, real_data, tmp_path):
    summary = debjax.export_petab(ROOT / "fitting" / "dent1976" / f"{name}.toml", tmp_path)
    assert len(linted(summary).measurement_df) == summary["points"] == 247


@pytest.mark.long
def test_amici_gives_the_same_log_likelihoods(real_data):
    peers = ROOT / ".venv-bench" / "bin" / "python"
    python = Path(sys.executable) if importlib.util.find_spec("amici") else peers
    if not python.exists() or subprocess.run([python, "-c", "import amici"]).returncode:
        pytest.skip("AMICI is not installed; make bench installs it")
    path = os.pathsep.join([str(python.parent), os.environ["PATH"]])
    done = subprocess.run(
        [python, ROOT / "benchmarks" / "exported_studies.py"],
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| passes |") == 3

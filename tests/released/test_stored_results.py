"""A result of every kind, as version 0.1.0 wrote it, opens whole."""

import csv
import json
import math
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import debjax
from tests.helpers.paths import STORED

RELEASED = STORED / "format-1"
# Each folder, with the figures that its result must give.
FIGURES = {
    "bifurcate": "diagram",
    "bifurcate-two": "diagram",
    "check": "data residuals foreseen",
    "compare": "ranking",
    "compare-loo": "ranking",
    "design": "plan",
    "fit": "data residuals correlations starts",
    "fit-monod": "data residuals correlations starts",
    "invert": "histograms rates",
    "invert-bayesian": "histograms rates implied",
    "invert-series": "functions population_rates starts sizes.stacked sizes.heat sizes.misses",
    "predict": "course",
    "profile": "profiles",
    "reduce": "reduction",
    "sample": "data residuals correlations priors traces",
    "sample-monod": "data residuals foreseen correlations priors traces",
    "simulate": "course",
    "simulate-sizes": "course n.stacked n.heat",
    "steady": "eigenvalues",
    "sweep": "maps courses",
}
CLASSES = {
    "bifurcate": "BifurcationResult",
    "check": "CheckResult",
    "compare": "ComparisonResult",
    "design": "DesignResult",
    "fit": "FitResult",
    "invert": "InversionResult",
    "profile": "ProfileResult",
    "reduce": "ReductionResult",
    "sample": "PosteriorResult",
    "simulate": "SimulationResult",
    "steady": "SteadyResult",
    "sweep": "SweepResult",
}
# These results have no model to run.
WITHOUT_MODEL = ("compare", "compare-loo", "invert", "invert-bayesian")

each_result = pytest.mark.parametrize("name", FIGURES)


def stored_json(folder):
    return json.loads((folder / "summary.json").read_bytes())


def require_cells_of(table, path):
    """Compare a table with its file, as Python's own reader of CSV sees it."""
    with path.open(newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    assert list(table.columns) == headings
    for row, cells in zip(table.itertuples(index=False), rows, strict=True):
        for value, cell in zip(row, cells, strict=True):
            if isinstance(value, str):
                assert value == cell.removeprefix("'")
            else:
                assert value == float(cell) if cell else math.isnan(value)


def require_arrays_of(tree, path):
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as stored:
        xr.testing.assert_identical(tree, stored)


def test_every_stored_result_is_tested():
    assert {folder.name for folder in RELEASED.iterdir()} == set(FIGURES)


@each_result
def test_the_summary_the_tables_and_the_arrays_are_those_of_the_files(name):
    folder = RELEASED / name
    result = debjax.load(folder)
    assert result.summary == stored_json(folder)
    tables = [path for path in folder.glob("*.csv") if not path.name.startswith("study")]
    assert set(result.tables) == {path.stem for path in tables}
    for path in tables:
        require_cells_of(result.tables[path.stem], path)
    assert set(result.arrays) == {path.stem for path in folder.glob("*.nc")}
    for key, tree in result.arrays.items():
        require_arrays_of(tree, folder / f"{key}.nc")
    assert all(sentence in repr(result) for sentence in result.summary["verdict"])


@each_result
def test_it_opens_as_the_class_of_its_command(name):
    result = debjax.load(RELEASED / name)
    kind = getattr(debjax, CLASSES[result.summary["command"]])
    assert isinstance(result, kind)
    own = {key for base in type(result).__mro__ for key in vars(base)} - {*vars(debjax.Result)}
    for key in own:
        if isinstance(getattr(type(result), key, None), property):
            assert getattr(result, key) is not None


@each_result
def test_each_warning_is_a_finding(name):
    result, stored = debjax.load(RELEASED / name), stored_json(RELEASED / name)
    assert [finding.message for finding in result.findings] == stored["warnings"]
    assert {finding.message for finding in result.findings if finding.doubt} == {*stored["doubts"]}
    assert result.in_doubt == bool(stored["doubts"])


@each_result
def test_it_is_drawn_and_saved_again_with_nothing_lost(name, tmp_path):
    folder = RELEASED / name
    result = debjax.load(folder)
    figures = result.figures()
    assert set(figures) >= set(FIGURES[name].split())

    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Verdict" in page
    assert page.count("<img") == len(figures)
    stored, again = stored_json(folder), debjax.load(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} >= set(stored.pop("files"))
    assert {key: again.summary[key] for key in stored} == stored
    for key, table in result.tables.items():
        pd.testing.assert_frame_equal(again.tables[key], table, check_exact=True)
    for key in result.arrays:
        require_arrays_of(again.arrays[key], folder / f"{key}.nc")
    for path in folder.glob("study*"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", [name for name in FIGURES if name not in WITHOUT_MODEL])
def test_its_study_opens(name):
    result = debjax.load(RELEASED / name)
    study = result.study
    document = tomllib.loads((RELEASED / name / "study.toml").read_text(encoding="utf-8"))
    assert document["model"]["name"] == result.summary["model"]
    if result.summary["command"] in ("check", "fit", "sample", "demo"):
        assert list(study.names) == list(result.summary["parameters"])


@pytest.mark.parametrize("name", WITHOUT_MODEL)
def test_a_result_without_a_model_says_so(name):
    with pytest.raises(debjax.InputError, match="no model"):
        _ = debjax.load(RELEASED / name).study


@pytest.mark.parametrize("name", ["fit", "sample"])
def test_it_predicts_the_equilibrium_of_its_estimates(name):
    result = debjax.load(RELEASED / name)
    # At equilibrium the growth rate mu_m f - m is the dilution rate.
    f = (0.03 + result.estimates["estimate"]["m1"]) / 0.5
    predicted = debjax.simulate(result, [2000.0], parameters={"D": 0.03})
    np.testing.assert_allclose(predicted.outputs["x0"], 8 * f / (1 - f), rtol=1e-3)


@pytest.mark.parametrize(
    ("names", "comparison", "score"),
    [
        (("fit", "fit-monod"), "compare", "bic"),
        (("sample", "sample-monod"), "compare-loo", "elpd_loo"),
    ],
)
def test_they_are_ranked_as_they_were(names, comparison, score):
    ranking = debjax.compare([RELEASED / name for name in names], progress=False).summary["ranking"]
    stored = stored_json(RELEASED / comparison)["ranking"]
    assert [row["name"] for row in ranking] == [row["name"] for row in stored]
    assert [row[score] for row in ranking] == pytest.approx([row[score] for row in stored])


def test_the_stable_part_of_a_branch_can_be_selected():
    branches = debjax.load(RELEASED / "bifurcate").branches
    assert 0 < len(branches[branches["stable"]]) < len(branches)


def test_a_reduction_of_a_result_in_doubt_is_in_doubt():
    fitted = debjax.load(RELEASED / "fit")
    fitted.summary["warnings"] = fitted.summary["doubts"] = ["The search stopped."]
    assert debjax.reduce(fitted, times=[0, 1]).findings[0].code == "rests-on-doubt"

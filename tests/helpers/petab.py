"""Small PEtab problems, and a problem's predictions in the order of its own measurements."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from debjax.inference.problem import evaluate_one
from debjax.petab.problem import read_problem
from debjax.study.study import compiled_of

needs_petab = pytest.mark.skipif(
    importlib.util.find_spec("petab") is None, reason="the extra debjax[petab] is not installed"
)


def predictions(study, path):
    """Return the `simulation` and the scaled `residual` of each row, at the nominal values."""
    start = np.asarray(study.start)
    problem = compiled_of(study).problem.with_enough_steps(start)
    evaluation = evaluate_one(problem, start)
    table = read_problem(Path(path)).table.sort_values(["time", "value"], kind="stable")
    rows = table.groupby("series").groups
    found = []
    for series, *own in zip(problem.observations, evaluation.predicted, evaluation.sd, strict=True):
        predicted, sd = map(np.asarray, own)
        residual = series.noise.residual(series.values, predicted) / (sd * series.unit_of_sd())
        columns = {"simulation": predicted, "residual": residual, "sd": sd * series.unit_of_sd()}
        found.append(pd.DataFrame(columns, rows[series.name]))
    return pd.concat(found).sort_index()


def passes_its_case(real_data, version, case):
    """Check a case of PEtab's test suite, at its own tolerances."""
    import yaml

    import debjax

    folder = real_data / "petab_test_suite" / f"v{version}.0.0" / "sbml" / f"{case:04}"
    if not folder.is_dir():
        pytest.skip("DEBJAX_DATA has no petab_test_suite")
    path = folder / f"_{case:04}.yaml"
    wanted = yaml.safe_load((folder / f"_{case:04}_solution.yaml").read_text())
    study = debjax.Study(path)
    summary = debjax.check(study).summary
    assert summary["verdict"] == ["The study can be used."]
    assert abs(summary["log_likelihood"] - wanted["llh"]) < wanted["tol_llh"]
    found = predictions(study, path)
    assert abs((found["residual"] ** 2).sum() - wanted["chi2"]) < wanted["tol_chi2"]
    simulated = pd.concat(pd.read_csv(folder / one, sep="\t") for one in wanted["simulation_files"])
    np.testing.assert_allclose(
        found["simulation"], simulated["simulation"], rtol=0, atol=wanted["tol_simulations"]
    )
    if "log_prior" in wanted:
        priors = {name: one["log_prior"] for name, one in summary["parameters"].items()}
        assert priors == pytest.approx(wanted["log_prior"], rel=0, abs=wanted["tol_log_prior"])
        posterior = summary["log_likelihood"] + sum(priors.values())
        assert abs(posterior - wanted["unnorm_log_posterior"]) < wanted["tol_unnorm_log_posterior"]

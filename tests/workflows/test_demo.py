"""Whole jobs on synthetic data."""

import numpy as np
import pytest

import debjax
from debjax.models.catalogue import CATALOGUE
from debjax.workflows.starter.demo import TRUTH, demo_study


def test_the_demos_data_scatter_about_its_truth_as_stated():
    study = demo_study(seed=0, values={})
    assert study.names == list(TRUTH)
    height = float(study.log_density(np.log(list(TRUTH.values()))))
    assert height > study.log_density(study.start) + 100
    true = debjax.check(study.with_values(TRUTH), out=None)
    assert true.summary["synthetic"]
    assert true.summary["log_likelihood"] == pytest.approx(height, abs=15)


def test_the_demo_recovers_its_parameters(cli):
    run = cli("demo", "--json")
    assert run.status == 0
    for name, value in TRUTH.items():
        found = run.json["parameters"][name]
        assert abs(found["mean"] - value) < 3 * found["sd"], name


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "debf" else pytest.mark.long) for k in CATALOGUE]
)
def test_fit_runs_on_what_init_writes(cli, name):
    cli("init", name, "new")
    run = cli("fit", "new/study.toml", "--json")
    assert (run.status, run.json["doubts"]) == (0, [])
    assert not any("noise scale" in warning for warning in run.json["warnings"])

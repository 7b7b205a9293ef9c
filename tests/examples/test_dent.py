"""The real experiment of Dent, Bazin and Saunders (1976), against independently computed values."""

import jax
import numpy as np
import pytest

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

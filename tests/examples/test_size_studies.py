"""The studies of size-structured populations under `fitting`."""

import numpy as np
import pandas as pd
import pytest

import debjax
from tests.helpers.paths import ROOT

pytestmark = pytest.mark.long
FITTING = ROOT / "fitting"
SHIFT_TRUTH = {"p": 0.6, "rho": 0.03, "phi_m": 0.9, "alpha_h": 0.006}


def unexplained(result, series):
    own = np.log(
        result.tables["residuals"].set_index("series").loc[series, ["observed", "predicted"]]
    )
    return np.mean((own["observed"] - own["predicted"]) ** 2) / np.var(own["observed"])


def test_the_shift_gives_back_its_parameters():
    result = debjax.sample(FITTING / "rotifer-shift" / "structured.toml", progress=False)
    assert result.warnings == [] and result.summary["grid_check"]["cells"] == 800
    for name, truth in SHIFT_TRUTH.items():
        found = result.estimates.loc[name]
        assert abs(found["mean"] - truth) < 3 * found["sd"], name


def test_monod_herbert_misses_the_resurgence():
    result = debjax.fit(FITTING / "rotifer-shift" / "monod-herbert.toml", progress=False)
    eggs = result.tables["residuals"].query("series == 'eggs' and 300 <= time <= 400")
    assert np.ptp(np.log(eggs["observed"])) > 3 * np.ptp(np.log(eggs["predicted"]))


@pytest.mark.parametrize("name", ["unstructured", "structured"])
def test_both_models_follow_the_rotifers_cycles_and_not_the_algae(real_data, name):
    result = debjax.fit(FITTING / "blasius2020" / f"{name}.toml", progress=False)
    assert unexplained(result, "rotifers") < 0.6 < unexplained(result, "algae")


def test_the_rotifers_allocation_as_a_free_curve():
    result = debjax.fit(FITTING / "rotifer-shift" / "allocation.toml", starts=2, progress=False)
    curve = result.tables["functions"]
    z = np.clip((curve["x"] - 0.22) / 0.08, 0, 1)
    assert np.abs(curve["estimate"] - 0.9 * z**3 * (10 - 15 * z + 6 * z**2)).max() < 0.07


@pytest.mark.parametrize("temperature", [25, 27, 37])
def test_division_lengths_in_a_mother_machine(real_data, cli, temperature):
    rate, folder = {25: 0.0121, 27: 0.0149, 37: 0.0253}[temperature], real_data / "tanouchi2017"
    flags = ["--edges", "lower_um,upper_um", "--counts", f"frames_{temperature}C", "--rate", rate]
    flags += ["--growth", "exponential", "--sampling", "lineage", "--daughter-fraction", 0.46]
    seen = pd.read_csv(folder / f"cycles_{temperature}C.csv")["last_length_um"]
    for target in (
        [folder / "length_histogram.csv", *flags],
        [FITTING / "tanouchi2017" / f"{temperature}C.toml"],
    ):
        run = cli("invert", *target, "--json")
        assert run.status == 0
        assert run.json["division_size"]["mean"] == pytest.approx(seen.mean(), rel=0.06)
        assert run.json["division_size"]["sd"] == pytest.approx(seen.std(), rel=0.2)


PROCHLOROCOCCUS = FITTING / "zinser2009_prochlorococcus"
COUNTED = 0.632 / 24  # divisions an hour, from the counts of cells (Mattern and co-authors, 2022)


def test_the_range_from_the_sizes_of_prochlorococcus_holds_the_counted_rate(real_data):
    result = debjax.invert(PROCHLOROCOCCUS / "study.toml", progress=False)
    found = result.summary["division_rate_range"]
    assert found["lower"] < COUNTED < found["upper"]
    assert [one["code"] for one in result.summary["findings"] if one["doubt"]] == ["forms-disagree"]
    assert "in doubt" in result.summary["verdict"][0]
    first_day = result.tables["population_rates"].query("time < 32").set_index("time")
    assert 18 < first_day["division_rate"].idxmax() < 24


def test_counts_of_prochlorococcus_bring_the_forms_together(real_data):
    result = debjax.invert(PROCHLOROCOCCUS / "with-counts.toml", progress=False)
    found = result.summary["division_rate_range"]
    assert 0.85 * COUNTED < found["lower"] < COUNTED < found["upper"] < 1.15 * COUNTED
    assert not result.in_doubt

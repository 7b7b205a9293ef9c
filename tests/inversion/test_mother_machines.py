"""The intervals that allow for the assumptions, against the divisions that were really seen."""

import runpy

import pandas as pd
import pytest

import debjax
from tests.helpers.paths import ROOT

pytestmark = pytest.mark.long
RECONSTRUCT = runpy.run_path(str(ROOT / "fitting" / "taheri2015" / "reconstruct.py"))


def tanouchi(real_data, temperature, **keys):
    study = ROOT / "fitting" / "tanouchi2017" / f"{temperature}C.toml"
    cycles = pd.read_csv(real_data / "tanouchi2017" / f"cycles_{temperature}C.csv")
    return debjax.invert(study, progress=False, **keys), cycles


def assert_holds_within_8_percent(result, seen):
    size = result.summary["division_size"]
    lower, upper = size["mean_interval_with_assumptions"]
    assert 0.92 * size["mean"] < lower < seen.mean() < upper < 1.08 * size["mean"]
    assert not result.in_doubt


@pytest.mark.parametrize("temperature", [25, 27, 37])
def test_three_temperatures(real_data, temperature):
    result, cycles = tanouchi(real_data, temperature)
    assert_holds_within_8_percent(result, cycles["last_length_um"])


@pytest.mark.xfail(strict=True, reason="the share and the growth law both err in one direction")
def test_without_the_daughters_share(real_data):
    result, cycles = tanouchi(real_data, 37, daughter_fraction=0.5)
    assert_holds_within_8_percent(result, cycles["last_length_um"])


def test_the_adder_gives_the_spread_of_generation_times(real_data):
    result, cycles = tanouchi(real_data, 37, control="adder")
    seen = cycles["duration_min"].std()
    assert result.summary["generation_time"]["sd"] == pytest.approx(seen, rel=0.1)


@pytest.mark.parametrize("medium", RECONSTRUCT["MEDIA"])
def test_seven_media(real_data, tmp_path, medium):
    RECONSTRUCT["write_study"](tmp_path, medium, linear=False)
    result = debjax.invert(tmp_path / f"{medium}.toml", progress=False)
    cycles = pd.read_csv(real_data / "taheri2015" / f"{medium}.txt", sep="\t")
    assert_holds_within_8_percent(result, cycles["s_d_um_ss"])

"""The files of variants that the worked studies list, and the script that runs them."""

import re
import runpy

import numpy as np
import pytest

import debjax
from tests.helpers.paths import ROOT

SCRIPT = runpy.run_path(str(ROOT / "fitting" / "try_variants.py"))
FILES = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("fitting/*/variants.toml")), ids=lambda path: path.parent.name
)


@FILES
def test_the_page_has_a_row_for_every_variant(path):
    page = (path.parent / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w-]+)` \|", page, re.MULTILINE)
    assert set(SCRIPT["read"](path)["variants"]) - set(rows) == set()


@FILES
def test_every_variant_is_a_valid_study(real_data, path):
    for name in SCRIPT["read"](path)["variants"]:
        assert debjax.Study(**SCRIPT["document_of"](path, name)).names


def test_a_variant_of_a_synthetic_line_is_fitted_and_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    times = np.arange(1.0, 11)
    values = 2 + times + np.resize([0.5, -0.5], 10)
    np.savetxt("line.csv", np.c_[times, values], delimiter=",", header="t,y", comments="")
    (tmp_path / "line.toml").write_text("""
        format = 1
        synthetic = true
        model.name = "equations"
        equations.y = "slope"
        parameters.slope = 3
        initial.y = 1
        series = [{ name = "y", file = "line.csv", time = "t", value = "y", observes = "y" }]
    """)
    (tmp_path / "variants.toml").write_text("""
        holdout = 0.2
        stretches = 1
        starts = 2
        variants.free = { study = "line.toml", initial.y = { start = 1 } }
        [variants.both]
        like = "free"
        without = ["slope"]
        equations.y = "rate"
        parameters.rate = { start = 2 }
    """)
    SCRIPT["main"]("variants.toml", "both")
    name, _, share, _, error = capsys.readouterr().out.strip("| \n").split(" | ")
    misses = np.polyval(np.polyfit(times[:8], values[:8], 1), times[8:]) - values[8:]
    assert (name, share) == ("`both`", f"{np.corrcoef(times, values)[0, 1] ** 2:.0%}")
    assert error == f"{np.linalg.norm(misses) / np.linalg.norm(values[8:] - values[7]):.2f}"

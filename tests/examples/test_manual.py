"""The manual's examples run."""

import json
import re
import shutil
from pathlib import Path

import pytest

import debjax
from tests.helpers.paths import ROOT


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_example_study(tmp_path):
    shutil.copy(ROOT / "data" / "dilution-step-synthetic.csv", tmp_path / "counts.csv")
    (tmp_path / "jar.toml").write_text(blocks("study.md", "toml")[0])
    study = debjax.Study.from_file(tmp_path / "jar.toml")
    assert study.names == ["k1", "mu_m1", "uptake", "initial.x1", "sd.x1"]


def test_the_example_of_element_balances():
    scope = {}
    exec(blocks("models/stoichiometry.md", "python")[0], scope)
    found = scope["Yeast"]().outputs(0.0, {"S": 2.0, "W": 1.0})
    # The degree of reduction is 4 for the sugar and 4.35 for the biomass.
    assert float(found["RQ"].value) == pytest.approx(0.45 / (1 - 0.55 * 4.35 / 4))


def test_the_manual_lists_exactly_the_public_names():
    table = (ROOT / "docs" / "python.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = [line for line in table.splitlines() if line.startswith("| `")]
    assert set(re.findall(r"`(\w+)`", "".join(rows))) == set(debjax.__all__)


@pytest.mark.long
def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec("\n".join(blocks("python.md", "python")), scope)
    assert not scope["prediction"].in_doubt


@pytest.mark.long
def test_the_notebook_recovers_its_truth(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    cells, scope = json.loads(Path("first-fit.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), scope)
    for name, truth in (("y_m1", 0.4), ("m1", 0.02)):
        assert scope["result"].estimates.loc[name, "estimate"] == pytest.approx(truth, rel=0.15)

"""The commands as a user runs them."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax.models.catalogue import CATALOGUE
from tests.helpers.paths import ROOT


def test_help_does_not_import_jax():
    code = "import sys, debjax.cli.main; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    done = subprocess.run(
        [sys.executable, "-m", "debjax", "--help"], capture_output=True, text=True
    )
    commands = set(re.findall(r"^  ([a-z]+)  ", done.stdout, re.MULTILINE))
    assert commands == {
        "demo",
        "init",
        "import",
        "export",
        "models",
        "check",
        "simulate",
        "fit",
        "sample",
        "invert",
        "plate",
        "reduce",
        "steady",
        "profile",
        "compare",
        "design",
        "sweep",
        "data",
        "bifurcate",
        "plot",
    }


def test_models_lists_and_describes(cli):
    assert set(cli("models", "--json").json["models"]) == set(CATALOGUE)
    for name in CATALOGUE:
        assert "/dt" in cli("models", name).out
    described = cli("models", "droop", "--set", "levels=3", "--json").json
    assert described["parameters"]["k2"]["default"] == 9
    assert described["parameters"]["k3"]["default"] is None
    assert described["outputs"]["mu_prime1"]["unit"] == "1/h"


def test_simulate_a_bare_name(cli):
    run = cli(
        "simulate", "debf", "--times", "0:12:3", "--set", "g1=inf", "--set", "g2=inf", "--json"
    )
    assert (run.status, run.json["t"], run.json["warnings"]) == (0, [0, 6, 12], [])
    assert run.json["outputs"]["x2"][-1] == pytest.approx(6.30624243, rel=1e-7)
    assert cli("simulate", "monod", "--times", "12").out.split()[-1] == "10.9714"
    assert not list(Path().iterdir())


def test_set_takes_options_initial_states_formulas_and_schedules(cli):
    settings = [
        "levels=1",
        "initial.x1=0",
        "initial.x0=0",
        "x_r=2 * k1",
        "D={steps=[[0,0],[5,0.5]]}",
    ]
    run = cli("simulate", "monod", *(f"--set={s}" for s in settings), "--times", "5,7", "--json")
    assert run.json["outputs"]["x0"] == pytest.approx([0, 16 * (1 - np.exp(-1))])
    assert run.json["outputs"]["x1"] == [0, 0]
    assert "x2" not in run.json["outputs"]


def test_a_third_level_needs_its_numbers(cli):
    arguments = ["simulate", "monod", "--times", "5", "--set", "levels=3", "--json"]
    assert "mu_m3, y_m3, k3" in cli(*arguments).err
    run = cli(*arguments, "--set", "mu_m3=0", "--set", "y_m3=1", "--set", "k3=1")
    assert run.json["outputs"]["x3"] == pytest.approx([np.exp(-0.3)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "debff"], 'Did you mean "debf"'),
        (["simulate", "debf", "--set", "mu_max1=1"], 'Did you mean "mu_m1"'),
        (["simulate", "debf", "--set", "level=1"], 'Did you mean "levels"'),
        (["simulate", "debf", "--set", "k1=-1"], "above 0"),
        (["simulate", "debf", "--set", "D=fast"], 'no name "fast"'),
        (["simulate", "debf", "--set", "D"], "NAME=VALUE"),
        (["simulate", "debf", "--set", "D={steps=[[0,1]"], "cannot be read"),
        (["simulate", "debf", "--set", "inital.x0=1"], "initial.STATE"),
        (["simulate", "debf", "--times", "0:10"], "START:STOP:COUNT"),
        (["simulate", "debf", "--times", "10:0:5"], "after START"),
        (["simulate", "debf", "--times", "-1,2"], "before the start"),
        (["simulate", "debf", "--times", "1,nan"], "finite"),
        (["simulate", "debf", "--experiment", "low"], "no experiment"),
        (["simulate", "."], "not a result folder"),
        (["simulate", "debf", "--out", ROOT / "LICENSE" / "x"], "not a folder"),
        (["fit", "absent.toml"], "no file absent.toml"),
        (["check", "."], "cannot be read"),
        (["init", "monad", "new"], 'Did you mean "monod"'),
        (["models", "absent.py:Mine"], "no file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, arguments, message):
    run = cli(*arguments, "--json")
    assert (run.status, run.out) == (2, "")
    assert message in run.err
    assert run.err.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_failed_run_is_status_3_with_no_numbers_after_the_failure(cli):
    target = f"{ROOT / 'tests' / 'helpers' / 'simple_models.py'}:Explosion"
    run = cli("simulate", target, "--times", "0,2", "--json", "--out", "failed")
    assert (run.status, run.json["status"], run.json["outputs"]["N"]) == (
        3,
        "stalled",
        [1, None],
    )
    assert "blew up" in run.json["warnings"][0]
    assert "The run failed at t = 1" in Path("failed/report.html").read_text(encoding="utf-8")


def test_a_tolerance_that_is_too_loose_is_status_3(cli):
    arguments = ["simulate", "marr-pirt", "--set", "x_r=400", "--times", "0:20000:5", "--json"]
    assert cli(*arguments, "--tolerance", "1e-2").status == 3
    assert cli(*arguments).status == 0


@pytest.mark.parametrize("name", ["monod", "monod-herbert", "deb-lumped", "chain"])
def test_init_writes_a_study_that_reads_and_overwrites_nothing(cli, name):
    assert cli("init", name, "my study").status == 0
    checked = cli("check", "my study/study.toml", "--json")
    assert (checked.status, checked.json["defaults"], checked.json["warnings"]) == (0, {}, [])
    assert checked.json["synthetic"]
    assert cli("init", name, "my study").status == 2


def test_init_gives_an_animal_no_impossible_values(cli):
    assert cli("init", "deb-std", "flea").status == 0
    data = pd.read_csv("flea/synthetic.csv", comment="#")
    assert (data["E_R"].min(), data["S"].max()) == (0, 1)
    series = tomllib.loads(Path("flea/study.toml").read_text())["series"]
    limits = {one["value"]: (one.get("limit"), one.get("upper_limit")) for one in series}
    assert limits == {"L": (None, None), "E_R": (0, None), "S": (None, 1)}
    assert "censored" in Path("flea/synthetic-methods.md").read_text(encoding="utf-8")


def test_steady_prints_units(cli):
    printed = cli("steady", "monod", "--set", "levels=1").out
    assert "x0 (mg/L)" in printed
    assert "leading eigenvalue (1/h)" in printed


def test_the_manuals_own_model_gets_every_command(cli):
    manual = (ROOT / "docs/tutorials/own-model.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    Path("haldane.py").write_text(code + "\nprint('chatter')\n")
    assert "K_i" in cli("models", "haldane.py:Haldane").out
    assert cli("init", "haldane.py:Haldane", "jar").status == 0

    fitted = cli("fit", "jar/study.toml", "--starts", "4", "--json")
    assert (fitted.status, fitted.json["starts"]["total"]) == (0, 4)
    found = fitted.json["parameters"]["Y"]
    assert 0.45 < found["lower"] < 0.5 < found["upper"] < 0.55

    sampled = cli("sample", "jar/study.toml", "--max-draws", "20", "--json")
    assert sampled.status == 3
    assert sampled.json["parameters"]["Y"]["mean"] == pytest.approx(found["estimate"], abs=0.02)
    assert debjax.load("results/jar-sample").summary["seconds"] == sampled.json["seconds"]

    Path("haldane.py").unlink()
    predicted = cli("simulate", "results/jar-fit", "--set", "D=5", "--times", "0,50", "--json")
    assert predicted.json["bands"]["X"]["upper"][1] < 1e-50
    assert predicted.json["outputs"]["S"][1] == pytest.approx(20)

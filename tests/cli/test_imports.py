"""Each of these imports would add a tenth of a second or more to every command."""

import json
import os
import subprocess
import sys

UNNEEDED = {
    *("arviz", "arviz_stats", "dask", "distributed", "numpyro", "openpyxl"),
    *("scipy.integrate", "scipy.ndimage", "scipy.sparse", "scipy.stats"),
    "debjax.models.stoichiometry.entries",
    "debjax.models.structured.cell_population",
    "debjax.models.structured.daphnia",
    "debjax.models.structured.rotifer",
}
STUDY = """
[model]
name = "monod"
levels = 1
[parameters]
y_m1 = { prior = "lognormal", median = 0.4, sigma = 0.5 }
[[series]]
file = "jar.csv"
time = "t"
value = "y"
observes = "x1"
sd = 1
"""
COMMAND = """
import atexit, json, pathlib, sys
atexit.register(lambda: pathlib.Path("modules.json").write_text(json.dumps(list(sys.modules))))
from debjax.cli.main import main
main()
"""


def imported_by(folder, *arguments):
    (folder / "study.toml").write_text(STUDY)
    (folder / "jar.csv").write_text("t,y\n1,14\n2,19\n4,21\n6,23\n")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-c", COMMAND, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return set(json.loads((folder / "modules.json").read_text()))


def test_a_simulation_that_is_not_saved_imports_nothing_for_a_report(tmp_path):
    modules = imported_by(tmp_path, "simulate", "study.toml")
    assert modules & {*UNNEEDED, "h5py", "jinja2", "matplotlib", "scipy.optimize"} == set()


def test_a_check_and_its_report_import_only_what_they_use(tmp_path):
    modules = imported_by(tmp_path, "check", "study.toml", "--out", "checked")
    assert modules & {*UNNEEDED, "scipy.optimize"} == set()
    assert (tmp_path / "checked" / "report.html").exists()


def test_a_small_fit_imports_no_other_optimiser(tmp_path):
    assert (
        imported_by(tmp_path, "fit", "study.toml") & {*UNNEEDED, "optax", "scipy.optimize"} == set()
    )

"""Each model file gets the helper modules that lie beside it."""

import copy
import importlib
import shutil
import sys

import numpy as np
import pytest

import debjax

MODEL = """
import debjax
{at_top}

class Jar(debjax.Model):
    def states(self):
        return {{"N": debjax.State(1.0)}}

    def rates(self, t, y):
        {inside}
        return {{"N": -RATE * y["N"]}}
"""
LAYOUTS = {
    "beside": ({"at_top": "from jar_laws import RATE"}, {"jar_laws.py": "RATE = {}"}),
    "in a method": ({"inside": "from jar_laws import RATE"}, {"jar_laws.py": "RATE = {}"}),
    "through another": (
        {"at_top": "from jar_laws import RATE"},
        {"jar_laws.py": "from jar_kit.rates import RATE", "jar_kit/rates.py": "RATE = {}"},
    ),
}


def write(folder, rate, layout="beside"):
    imports, helpers = LAYOUTS[layout]
    files = {"model.py": MODEL.format_map({"at_top": "", "inside": ""} | imports)}
    files |= {name: code.format(rate) for name, code in helpers.items()}
    for name, code in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(code)
    (folder / "study.toml").write_text('[model]\nname = "model.py:Jar"\n')
    return folder / "study.toml"


def rate_of(target, **keys):
    return pytest.approx(-np.log(debjax.simulate(target, [1.0], **keys).outputs["N"][0]), 1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_helpers_of_one_name_stay_apart(tmp_path, layout):
    studies = [debjax.Study.from_file(write(tmp_path / str(k), k, layout)) for k in (1, 2)]
    assert [rate_of(study) for study in studies] == [1, 2]
    assert rate_of(copy.deepcopy(studies[0])) == 1
    assert rate_of(write(tmp_path / "1", 3, layout), out=tmp_path / "run") == 3
    shutil.rmtree(tmp_path / "1")
    assert rate_of(tmp_path / "run" / "study.toml") == 3


def test_a_helper_that_the_script_imported_is_left_as_it_was(tmp_path, monkeypatch):
    own, other = write(tmp_path / "own", 1), write(tmp_path / "other", 2)
    monkeypatch.syspath_prepend(own.parent)
    imported = importlib.import_module("jar_laws")
    try:
        assert [rate_of(other), rate_of(own)] == [2, 1]
        assert sys.modules["jar_laws"] is imported
    finally:
        del sys.modules["jar_laws"]

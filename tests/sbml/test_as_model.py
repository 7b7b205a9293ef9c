"""An SBML file in the place of a model's name, against closed forms."""

import sys
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest

import debjax
from debjax.sbml import library
from tests.sbml.models import write

TIMES = np.array([0.0, 1.0, 2.0])
# B starts at twice A, and is fed at a rate that is fixed by where A started.
LINKED = {
    "compartments": {"cell": 2},
    "species": {"A": {"InitialAmount": 8}, "B": 0},
    "parameters": {"k": 0.5, "feed": None, "light": None},
    "reactions": {
        "decay": ({"A": -1}, "cell * k * piecewise(A, A > 0, ln(A - 100))"),
        "supply": ({"B": 1}, "cell * feed"),
    },
    "starts": {"B": "2 * A", "feed": "A / 4"},
    "rules": {"light": "sin(time)"},
}
POOL = {
    "species": {"A": 1},
    "parameters": {"feed": 3, "k": 0.5},
    "reactions": {"supply": ({"A": 1}, "feed"), "decay": ({"A": -1}, "k * A")},
}


def check_linked(outputs, start, k=0.5):
    np.testing.assert_allclose(outputs["A"], start * np.exp(-k * TIMES), rtol=1e-5)
    np.testing.assert_allclose(outputs["B"], start * (2 + TIMES / 4), rtol=1e-5)
    np.testing.assert_allclose(outputs["light"], np.sin(TIMES), atol=1e-12)


def test_initial_assignments_follow_what_a_study_replaces(tmp_path):
    name = str(write(tmp_path, **LINKED))
    check_linked(debjax.simulate(debjax.Study(name), TIMES).outputs, 4)
    check_linked(debjax.simulate(debjax.Study(name, initial={"A": 6}), TIMES).outputs, 6)
    check_linked(debjax.simulate(debjax.Study(name), TIMES, initial={"A": 3}).outputs, 3)
    study = debjax.Study(name, parameters={"cell": 8, "k": 1})
    check_linked(debjax.simulate(study, TIMES).outputs, 1, k=1)


def test_a_model_runs_and_has_derivatives(tmp_path):
    model = debjax.model(write(tmp_path, **LINKED))
    assert list(model.parameters()) == ["cell", "k"]
    check_linked(debjax.simulate(model, TIMES, initial={"A": 6}).outputs, 6)

    def last(k):
        return debjax.simulate(model.with_parameters({"k": k}), TIMES).outputs["A"][-1]

    assert jax.jvp(last, (0.5,), (1.0,))[1] == pytest.approx(-8 * np.exp(-1), rel=1e-4)
    study = debjax.Study(model.with_parameters({"cell": 8}))
    check_linked(debjax.simulate(study, TIMES).outputs, 1)


def test_a_growing_compartment_dilutes_concentrations_and_keeps_amounts(tmp_path):
    path = write(
        tmp_path,
        compartments={"cell": 2},
        species={
            "A": 3,
            "N": {"InitialConcentration": 3, "HasOnlySubstanceUnits": True},
            "held": {"InitialConcentration": 5, "BoundaryCondition": True},
        },
        parameters={"slope": None},
        reactions={"decay": ({"A": -1, "N": 1, "held": -1}, "cell * A")},
        rates={"cell": "2"},
        rules={"slope": "rateOf(A)"},
    )
    outputs = debjax.simulate(debjax.model(path), TIMES).outputs
    A = 3 * np.exp(-TIMES) / (1 + TIMES)
    expected = {"A": A, "N": 12 - 6 * np.exp(-TIMES), "held": 5 / (1 + TIMES)}
    for name, course in (expected | {"slope": -A - A / (1 + TIMES)}).items():
        np.testing.assert_allclose(outputs[name], course, rtol=1e-5)


@pytest.mark.parametrize(("start", "feed"), [(1e-18, 3e-18), (0, 3e-18)])
def test_tiny_units_are_solved_as_accurately(tmp_path, start, feed):
    tiny = {"species": {"A": start}, "parameters": {"feed": feed, "k": 5}}
    outputs = debjax.simulate(debjax.Study(str(write(tmp_path, **POOL | tiny))), TIMES).outputs
    expected = feed / 5 + (start - feed / 5) * np.exp(-5 * TIMES)
    np.testing.assert_allclose(outputs["A"], expected, rtol=1e-5)


def test_a_fit_opens_without_the_file_and_without_libsbml(tmp_path, monkeypatch):
    path, times = write(tmp_path, **POOL), np.arange(1.0, 9)
    data = pd.DataFrame({"time": times, "A": 3 / 0.8 + (2 - 3 / 0.8) * np.exp(-0.8 * times)})
    study = debjax.Study(
        str(path),
        parameters={"k": {"lower": 0}},
        initial={"A": {"lower": 0}},
        series=[{"data": data, "time": "time", "value": "A", "observes": "A", "sd": 0.01}],
    )
    assert study.to_dict(study.start) == pytest.approx({"k": 0.5, "initial.A": 1})
    debjax.fit(study, starts=1, out=tmp_path / "fit")
    path.unlink()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    library.libsbml.cache_clear()
    result = debjax.load(tmp_path / "fit")
    assert result.study.names == ["k", "initial.A"]
    estimates = [result.summary["parameters"][k]["estimate"] for k in result.study.names]
    assert estimates == pytest.approx([0.8, 2], rel=1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameters": {"kk": 1}}, 'nothing uses "kk"'),
        ({"parameters": {"A": 1}}, r"under \[initial\]"),
        ({"initial": {"AA": 1}}, 'Did you mean "A"'),
        ({"equations": {"C": "1"}}, "debjax import"),
        ({"parameters": {"cell": {"ramps": [[0, 1], [5, 2]]}}}, "diluted"),
        ({"parameters": {"cell": "1 + grown", "grown": "t"}}, "diluted"),
    ],
)
def test_slips_in_a_study_are_named(tmp_path, tables, message):
    with pytest.raises(debjax.InputError, match=message):
        debjax.Study(str(write(tmp_path, **POOL)), **tables)


def test_commands_take_the_file(cli, tmp_path):
    write(tmp_path, **POOL)
    assert "dA/dt = (supply - decay) / cell" in cli("models", "model.xml").out
    assert "12.0000" in cli("steady", "model.xml", "--set", "k=0.25").out
    assert 'Did you mean "feed"' in cli("simulate", "model.xml", "--set", "fed=1").err
    assert cli("import", "model.xml", "mine").status == 0
    (tmp_path / "model.xml").unlink()
    assert "6.0000" in cli("steady", "mine/study.toml").out


def test_a_model_by_itself_does_not_drop_events(tmp_path):
    path = write(tmp_path, **POOL, events=[{"when": "A > 2", "set": {"A": "0"}}])
    with pytest.raises(debjax.InputError, match='event "E1"'):
        debjax.model(path)


@pytest.mark.parametrize("flags", [[], ["--equations"]])
def test_init_writes_a_study_that_opens(cli, tmp_path, flags):
    write(tmp_path, **POOL)
    assert cli("init", "model.xml", "jar", "--set", "k=0.25", *flags).status == 0
    study = tomllib.loads((tmp_path / "jar" / "study.toml").read_text())
    assert study["model"]["name"] == ("equations" if flags else "../model.xml")
    assert sorted(debjax.Study.from_file("jar/study.toml").names) == ["feed", "k", "sd.A"]
    settled = pd.read_csv("jar/synthetic.csv", comment="#")["A"][20:].mean()
    assert settled == pytest.approx(3 / 0.25, rel=0.05)

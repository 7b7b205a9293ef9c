"""A model that is written in the study."""

import pickle
import re
import tomllib

import jax
import numpy as np
import pytest

import debjax
from debjax import InputError
from debjax.study.compiled import RawStudy, compile_study

LOGISTIC = """
[model]
name = "equations"
duration = 12

[equations]
N = "r * N"
angle = "-w"

[states]
N = { unit = "mg/L", meaning = "biomass" }
angle = { positive = false, scale = 0.5 }

[parameters]
r_max = 0.7
K = { value = 9, unit = "mg/L", meaning = "capacity" }
w = 0.25
r = "r_max * (1 - N / K)"
production = "r * N"

[initial]
N = 0.3
angle = 1

[units]
t = "d"
"""


def compiled(tmp_path, **tables):
    """Compile the logistic study with entries of its tables replaced, or removed by `None`."""
    document = tomllib.loads(LOGISTIC)
    for table, entries in tables.items():
        merged = document.get(table, {}) | entries
        document[table] = {name: value for name, value in merged.items() if value is not None}
    return compile_study(RawStudy(document, "test", "test.toml", tmp_path))


def first_run(study):
    (experiment,) = study.problem.experiments
    return experiment.run(experiment.constants(np.zeros(0)))


def test_a_study_of_equations_follows_the_closed_form(tmp_path):
    (tmp_path / "study.toml").write_text(LOGISTIC)
    result = debjax.simulate(debjax.Study.from_file(tmp_path / "study.toml"))
    t = result.t
    exact = 9 / (1 + 29 * np.exp(-0.7 * t))
    assert t[-1] == 12
    np.testing.assert_allclose(result.outputs["N"], exact, rtol=1e-5)
    np.testing.assert_allclose(result.outputs["angle"], 1 - t / 4, atol=1e-6)
    # Nothing reads this formula, and it is an output all the same.
    growth = 0.7 * exact * (1 - exact / 9)
    np.testing.assert_allclose(result.outputs["production"], growth, rtol=1e-3)


def test_the_model_shows_its_equations_and_labels(tmp_path):
    study = compiled(tmp_path)
    assert study.problem.experiments[0].model.equations().splitlines() == [
        "dN/dt = r * N",
        "dangle/dt = -w",
        "",
        "r = r_max * (1 - N / K)",
        "production = r * N",
    ]
    label = study.model_labels["N"]
    assert (label.unit, label.meaning, study.units["t"]) == ("mg/L", "biomass", "d")


def test_other_numbers_need_no_new_compilation(tmp_path):
    other = compiled(
        tmp_path,
        parameters={"r_max": 2, "w": -1},
        initial={"N": 0},
        states={"angle": {"positive": False, "scale": 3}},
    )
    one, two = (jax.tree.structure(first_run(study)) for study in (compiled(tmp_path), other))
    assert one == two
    assert hash(one) == hash(two)


def test_arrays_work_and_survive_pickling(tmp_path):
    study = compiled(
        tmp_path,
        parameters={"r_max": [1, 2], "r": "r_max * (1 - sum(N) / K)", "w": "r_max[1]"},
        initial={"N": [1, 2]},
    )
    run = first_run(study)
    again = pickle.loads(pickle.dumps(run))
    assert jax.tree.structure(again) == jax.tree.structure(run)
    rates = jax.jit(lambda: again.rates(0.0, again.start(), 0.0))()
    np.testing.assert_allclose(rates, [2 / 3, 8 / 3, -2])


def test_an_estimate_without_bounds_may_take_either_sign(tmp_path):
    study = compiled(tmp_path, parameters={"w": {"start": 1}, "K": {"start": 9, "lower": 0}})
    free = {one.name: (one.lower, one.logged) for one in study.problem.free_parameters}
    assert free == {"w": (-np.inf, False), "K": (0, True)}


A_AND_B = {"a": {"parameters": {"w": 1}, "initial": {"N": 1}}, "b": {}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equations": {"N": None, "angle": None}}, "needs an [equations] table"),
        ({"equations": {"dN/dt": "1"}}, "[equations] dN/dt: that name is reserved, or is not"),
        ({"equations": {"t": "1"}}, "[equations] t: that name is reserved"),
        ({"equations": {"N": ["r"]}}, "[equations] N: a rate of change is a formula in quotes"),
        ({"equations": {"N": "r *"}}, '[equations] N: "r *" is not a formula'),
        ({"equations": {"N": "r_mx * N"}}, 'Did you mean "r_max"?'),
        ({"equations": {"N": "r[0]"}}, "[equations] N: r is one number"),
        ({"equations": {"P": "N"}}, '[equations] P: the state "P" has no starting value'),
        ({"initial": {"n": 1}}, '[initial] n: there is no equation for "n"'),
        ({"states": {"angel": {}}}, 'Did you mean "angle"?'),
        ({"states": {"N": 3}}, "belongs under [initial]"),
        ({"states": {"N": {"scale": 0}}}, "[states] N: scale must be a number above 0"),
        ({"parameters": {"N": 1}}, '[parameters] N: "N" is a state'),
        ({"initial": {"N": -1}}, "write N = { positive = false } under [states]"),
        ({"initial": {"N": {"start": -1}}}, "write N = { positive = false } under [states]"),
        ({"initial": {"N": [1, -2]}}, "it starts at -2, but a state cannot be negative"),
        ({"states": {"N": {"negative": True}}}, "to let a state be negative, write positive = f"),
        ({"units": {"N": "g/L"}}, '[states] N: its unit is "mg/L" here and "g/L" under [units]'),
        ({"equations": {f"N{i}": 0 for i in range(2100)}}, "may have 2000 states, not 2102"),
        ({"model": {"duration": 0}}, "[model]: duration must be a finite number above 0"),
        ({"parameters": {"K": "r"}}, "the formulas go round in a circle"),
        ({"parameters": {"spare": 1}}, 'nothing uses "spare"'),
        ({"parameters": {"w": [1, 2]}}, '[equations] angle: "-w" is an array'),
        ({"parameters": {"w": None}, "experiments": A_AND_B}, '[experiments.b]: "w" has no value'),
        ({"initial": {"N": None}, "experiments": A_AND_B}, '"N" has no starting value in this'),
        ({"model": {"name": "monod"}}, 'Write name = "equations" under [model]'),
    ],
)
def test_a_slip_gets_one_clear_message(tmp_path, tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        compiled(tmp_path, **tables)

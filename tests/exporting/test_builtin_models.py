"""Each built-in model without a grid is the same model as SBML."""

import numpy as np
import pytest

import debjax
from debjax.models.catalogue import CATALOGUE
from debjax.models.inspection import all_outputs, grid_cells
from debjax.study.eager import without_compiling
from tests.exporting.reading import Evaluator

GRIDS = ("rotifer", "daphnia", "cell-size", "cell-chemostat", "cell-rates", "handling", "satiation")
ANIMALS = ("deb-std", "deb-abj")
NAMES = [name for name in CATALOGUE if name not in (*GRIDS, "deb-chemostat")]
SMALL = {"deb-structured": {"cohorts": 3}}
VARIANTS = [
    ("monod", {"vessel": "batch", "levels": 1}),
    ("chain", {"kinetics": ["droop", "deb-lumped"]}),
    ("multi-reserve", {"nutrients": 3}),
    ("gompertz", {"decline": True}),
]


def perturbed(model, seed=0):
    """Each parameter up to 10% lower. Temperatures stay, since the animal has rules about them."""
    rng = np.random.default_rng(seed)
    values = {k: float(one.value) for k, one in model.parameters().items() if k[0] != "T"}
    return {k: x * rng.uniform(0.9, 1) for k, x in values.items() if np.isfinite(x)}


def test_only_models_with_a_grid_or_a_flow_of_cohorts_are_left_out():
    assert {name for name in CATALOGUE if grid_cells(debjax.model(name))} == {*CATALOGUE} - {*NAMES}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, SMALL.get(name, {})) for name in NAMES if name not in ANIMALS),
        *VARIANTS,
        ("deb-std", {}),
        pytest.param("deb-abj", {}, marks=pytest.mark.long),
    ],
)
def test_the_file_is_valid_and_has_the_rates_and_outputs_at_other_values(name, options, tmp_path):
    """The parameters are changed in the file, so its formulas must follow them."""
    summary = debjax.export_sbml(name, tmp_path / "m.xml", parameters=options)
    model = debjax.model(name, **options)
    changed, rng = perturbed(model), np.random.default_rng(1)
    model = model.with_parameters(changed)
    with without_compiling():
        y = {k: np.asarray(state.default()) for k, state in model.states().items()}
        y = {k: x * rng.uniform(0.5, 1.5, x.shape) + 0.01 for k, x in y.items()}
        rates = model.rates(1.5, y)
        outputs = {} if name in ANIMALS else all_outputs(model, 1.5, y)
    states = dict(
        zip(summary["states"], np.concatenate([x.ravel() for x in y.values()]), strict=True)
    )
    file = Evaluator(tmp_path / "m.xml", 1.5, **changed, **states)
    assert file.errors() == []
    expected = np.concatenate([np.broadcast_to(rates[k], x.shape).ravel() for k, x in y.items()])
    np.testing.assert_allclose([*map(file.rate, states)], expected, rtol=1e-11, atol=1e-14)
    for output in outputs.keys() & {*summary["outputs"]}:
        assert file.value(output) == pytest.approx(float(outputs[output].value), rel=1e-11)
    is_fixed = "export-fixed-numbers" in [one["code"] for one in summary["findings"]]
    assert is_fixed == (name in ANIMALS)


def test_a_model_keeps_its_names_units_and_plain_equations(tmp_path):
    debjax.export_sbml("debf", tmp_path / "m.xml", parameters={"levels": 1})
    file = Evaluator(tmp_path / "m.xml")
    assert file.formula("f1") == "x0 / (k1 + x0)"
    assert file.formula("e1") == "nu1 * (f1 - e1)"
    dilution = file.model.getParameter("D")
    assert dilution.getName() == "D: dilution rate"
    (unit,) = file.model.getUnitDefinition(dilution.getUnits()).getListOfUnits()
    assert (unit.isSecond(), unit.getMultiplier(), unit.getExponent()) == (True, 3600, -1)


def test_an_infinite_parameter_is_taken_as_its_limit(tmp_path):
    debjax.export_sbml("droop", tmp_path / "m.xml", parameters={"levels": 1, "g1": np.inf})
    file = Evaluator(tmp_path / "m.xml")
    assert file.formula("mu1") == "mu_m1 * f1"
    assert file.value("q1") == pytest.approx(1 / file.value("y_m1"))


def assert_same_trajectory(name, values, folder):
    options = SMALL.get(name, {})
    summary = debjax.export_sbml(name, folder / "m.xml", parameters=options | values)
    model = debjax.model(name, **options).with_parameters(values)
    times = np.linspace(0, model.duration, 9)
    own = debjax.simulate(model, times, tolerance=1e-11).outputs
    again = debjax.simulate(folder / "m.xml", times, tolerance=1e-11).tables["trajectory"]
    shown = [k for k in own if k in again and np.ndim(own[k]) == 1]
    assert {*model.starts()} <= {*shown} and summary["states"]
    for key in shown:
        expected = np.asarray(own[key])
        size = np.abs(expected).max()
        np.testing.assert_allclose(again[key], expected, 1e-6, 1e-7 * size + 1e-14, err_msg=key)


QUICK = ("debf", "gompertz", "daphnia-individual")


@pytest.mark.parametrize("seed", [pytest.param(None, marks=pytest.mark.long), 0])
@pytest.mark.parametrize(
    "name", [k if k in QUICK else pytest.param(k, marks=pytest.mark.long) for k in NAMES]
)
def test_exporting_and_importing_again_keeps_the_trajectory(name, seed, tmp_path):
    values = {} if seed is None else perturbed(debjax.model(name), seed)
    assert_same_trajectory(name, values, tmp_path)

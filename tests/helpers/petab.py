"""Small PEtab problems, and a problem's predictions in the order of its own measurements."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from debjax.inference.problem import evaluate_one
from debjax.petab.problem import read_problem
from debjax.study.study import compiled_of

PARAMETERS_1 = "parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate"
PARAMETERS_2 = "parameterId | lowerBound | upperBound | nominalValue | estimate"
PRIORS_1 = f"{PARAMETERS_1} | objectivePriorType | objectivePriorParameters"
PRIORS_2 = f"{PARAMETERS_2} | priorDistribution | priorParameters"
MEASUREMENTS_1 = "observableId | simulationConditionId | time | measurement"
MEASUREMENTS_2 = "observableId | experimentId | time | measurement"

needs_petab = pytest.mark.skipif(
    importlib.util.find_spec("petab") is None, reason="the extra debjax[petab] is not installed"
)


def sbml_text(species, parameters, reactions=(), starts=None, rules=None, events=()):
    """Write a model whose `species` are concentrations in the compartment `cell`, of size 1.

    A reaction is its reactants, its products and its rate. `starts` are initial assignments,
    `rules` are assignment rules, and an event is its trigger and its assignments.
    """
    import libsbml

    def with_math(element, formula):
        element.setMath(libsbml.parseL3Formula(formula))
        return element

    def filled(element, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        return element

    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    filled(model.createCompartment(), Id="cell", Size=1.0, Constant=True)
    for name, start in species.items():
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        filled(model.createSpecies(), Id=name, Compartment="cell", **flags)
        model.getSpecies(name).setInitialConcentration(start)
    for name, value in parameters.items():
        filled(model.createParameter(), Id=name, Value=value, Constant=name not in (rules or {}))
    for index, (used, made, rate) in enumerate(reactions):
        reaction = filled(model.createReaction(), Id=f"r{index}", Reversible=False)
        for names, create in ((used, reaction.createReactant), (made, reaction.createProduct)):
            for name in names:
                filled(create(), Species=name, Stoichiometry=1.0, Constant=True)
        with_math(reaction.createKineticLaw(), f"cell * ({rate})")
    for name, formula in (starts or {}).items():
        with_math(filled(model.createInitialAssignment(), Symbol=name), formula)
    for name, formula in (rules or {}).items():
        with_math(filled(model.createAssignmentRule(), Variable=name), formula)
    for trigger, assignments in events:
        event = filled(model.createEvent(), UseValuesFromTriggerTime=True)
        with_math(filled(event.createTrigger(), InitialValue=True, Persistent=True), trigger)
        for name, formula in assignments.items():
            with_math(filled(event.createEventAssignment(), Variable=name), formula)
    return libsbml.writeSBMLToString(document)


def write_problem(folder, version, model, **tables):
    """Write a problem, and return its YAML file.

    Each table, or each of a list of them, is text with `|` between its cells.
    """
    import yaml

    (folder / "model.xml").write_text(model)
    files = {}
    for kind, given in tables.items():
        for index, text in enumerate([given] if isinstance(given, str) else given):
            name = f"{kind}s{index or ''}.tsv"
            lines = ("\t".join(map(str.strip, x.split("|"))) for x in text.strip().splitlines())
            (folder / name).write_text("".join(f"{line}\n" for line in lines))
            files.setdefault(f"{kind}_files", []).append(name)
    if version == 1:
        keys = {"format_version": 1, "parameter_file": files.pop("parameter_files")}
        keys["problems"] = [{"sbml_files": ["model.xml"], **files}]
    else:
        keys = {"format_version": "2.0.0", **files}
        keys["model_files"] = {"m": {"location": "model.xml", "language": "sbml"}}
    (folder / "problem.yaml").write_text(yaml.safe_dump(keys))
    return folder / "problem.yaml"


def decay_problem(folder, version=1, **tables):
    """Write a problem in which `A = 2 exp(-k t)`. Any of its `tables` may be replaced."""
    model = sbml_text({"A": 2.0, "B": 0.0}, {"k": 9.0}, [("A", "B", "k * A")])
    first = {
        "parameter": f"{PARAMETERS_1} \n k | log10 | 0.01 | 10 | 0.5 | 1",
        "observable": "observableId | observableFormula | noiseFormula \n a | A | 0.1",
        "condition": "conditionId \n c",
        "measurement": f"{MEASUREMENTS_1} \n a | c | 1 | 1.2 \n a | c | 2 | 0.7",
    }
    second = {
        "parameter": f"{PARAMETERS_2} \n k | 0.01 | 10 | 0.5 | true",
        "observable": first["observable"],
        "measurement": f"{MEASUREMENTS_2} \n a | | 1 | 1.2 \n a | | 2 | 0.7",
    }
    return write_problem(folder, version, model, **(first if version == 1 else second) | tables)


def predictions(study, path):
    """Return the `simulation` and the scaled `residual` of each row, at the nominal values."""
    start = np.asarray(study.start)
    problem = compiled_of(study).problem.with_enough_steps(start)
    evaluation = evaluate_one(problem, start)
    table = read_problem(Path(path)).table.sort_values(["time", "value"], kind="stable")
    rows = table.groupby("series").groups
    found = []
    for series, *own in zip(problem.observations, evaluation.predicted, evaluation.sd, strict=True):
        predicted, sd = map(np.asarray, own)
        residual = series.noise.residual(series.values, predicted) / (sd * series.unit_of_sd())
        columns = {"simulation": predicted, "residual": residual, "sd": sd * series.unit_of_sd()}
        found.append(pd.DataFrame(columns, rows[series.name]))
    return pd.concat(found).sort_index()


def passes_its_case(real_data, version, case):
    """Check a case of PEtab's test suite, at its own tolerances."""
    import yaml

    import debjax

    folder = real_data / "petab_test_suite" / f"v{version}.0.0" / "sbml" / f"{case:04}"
    if not folder.is_dir():
        pytest.skip("DEBJAX_DATA has no petab_test_suite")
    path = folder / f"_{case:04}.yaml"
    wanted = yaml.safe_load((folder / f"_{case:04}_solution.yaml").read_text())
    study = debjax.Study(path)
    summary = debjax.check(study).summary
    assert summary["verdict"] == ["The study can be used."]
    assert abs(summary["log_likelihood"] - wanted["llh"]) < wanted["tol_llh"]
    found = predictions(study, path)
    assert abs((found["residual"] ** 2).sum() - wanted["chi2"]) < wanted["tol_chi2"]
    simulated = pd.concat(pd.read_csv(folder / one, sep="\t") for one in wanted["simulation_files"])
    np.testing.assert_allclose(
        found["simulation"], simulated["simulation"], rtol=0, atol=wanted["tol_simulations"]
    )
    if "log_prior" in wanted:
        priors = {name: one["log_prior"] for name, one in summary["parameters"].items()}
        assert priors == pytest.approx(wanted["log_prior"], rel=0, abs=wanted["tol_log_prior"])
        posterior = summary["log_likelihood"] + sum(priors.values())
        assert abs(posterior - wanted["unnorm_log_posterior"]) < wanted["tol_unnorm_log_posterior"]

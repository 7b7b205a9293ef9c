"""Small SBML files, built with libSBML from short descriptions."""

import numpy as np
import pytest

from debjax.formulas import parse_formula
from debjax.sbml.document import study_of_file

libsbml = pytest.importorskip("libsbml")


def math_of(text):
    node = libsbml.parseL3Formula(text)
    assert node is not None, libsbml.getLastParseL3Error()
    return node


def created(element, **attributes):
    for key, value in attributes.items():
        getattr(element, f"set{key}")(math_of(value) if key == "Math" else value)
    return element


def write(
    folder,
    *,
    compartments=None,
    species=None,
    parameters=None,
    reactions=None,
    rules=None,
    rates=None,
    starts=None,
    functions=None,
    events=(),
    edit=None,
    level=(3, 2),
):
    """Write a model. A reaction is its stoichiometry, its law, and perhaps its own parameters."""
    document = libsbml.SBMLDocument(*level)
    model = created(document.createModel(), Id="test")
    varying = {*(rules or ()), *(rates or ()), *(name for one in events for name in one["set"])}
    for name, text in (functions or {}).items():
        created(model.createFunctionDefinition(), Id=name, Math=text)
    for name, size in (compartments or {"cell": 1}).items():
        created(model.createCompartment(), Id=name, Size=size, Constant=name not in varying)
    usual = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
    for name, given in (species or {}).items():
        own = given if isinstance(given, dict) else {"InitialConcentration": given}
        created(model.createSpecies(), Id=name, **{"Compartment": "cell", **usual, **own})
    for name, value in (parameters or {}).items():
        parameter = created(model.createParameter(), Id=name, Constant=name not in varying)
        if value is not None:
            parameter.setValue(value)
    for name, (counts, text, *own) in (reactions or {}).items():
        reaction = created(model.createReaction(), Id=name, Reversible=False, Fast=False)
        for one, count in counts.items():
            reference = reaction.createProduct() if count > 0 else reaction.createReactant()
            created(reference, Species=one, Stoichiometry=abs(count), Constant=True)
        law = created(reaction.createKineticLaw(), Math=text)
        for local, value in (own[0] if own else {}).items():
            make = law.createLocalParameter if level[0] == 3 else law.createParameter
            created(make(), Id=local, Value=value)
    for name, text in (rules or {}).items():
        created(model.createAssignmentRule(), Variable=name, Math=text)
    for name, text in (rates or {}).items():
        created(model.createRateRule(), Variable=name, Math=text)
    for name, text in (starts or {}).items():
        created(model.createInitialAssignment(), Symbol=name, Math=text)
    for number, given in enumerate(events, 1):
        _add_event(model, f"E{number}", **given)
    if edit:
        edit(model)
    path = folder / "model.xml"
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def _add_event(
    model, name, when, set, early=True, at_start=False, persistent=True, priority=None, delay=None
):
    event = created(model.createEvent(), Id=name, UseValuesFromTriggerTime=early)
    created(event.createTrigger(), Math=when, InitialValue=not at_start, Persistent=persistent)
    if priority is not None:
        created(event.createPriority(), Math=str(priority))
    if delay is not None:
        created(event.createDelay(), Math=str(delay))
    for target, text in set.items():
        created(event.createEventAssignment(), Variable=target, Math=text)


def study_of(folder, **model):
    return study_of_file(write(folder, **model))


def value_of(raw, **scope):
    return float(parse_formula(str(raw))({k: np.float64(v) for k, v in scope.items()}))

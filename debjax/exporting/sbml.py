"""Writing a system as a file of SBML, Level 3 Version 2."""

import html
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import libsbml

from debjax.exporting.algebra import evaluated, in_order, names_in
from debjax.exporting.labels import label_of
from debjax.exporting.mathml import DEFINED_FUNCTIONS, Writer, function_key
from debjax.exporting.naming import Identifiers, shared_parts
from debjax.exporting.system import FlatModel
from debjax.exporting.units import Factor, factors_of
from debjax.numerics.llvm.graph import Node, Number
from debjax.study.compiled import CompiledStudy

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def identifiers_of(system: FlatModel) -> Identifiers:
    """Give the system's names their identifiers before anything else can take them."""
    return Identifiers([*system.starts, *system.rules, *system.columns, *system.estimates])


def sbml_text(
    system: FlatModel, compiled: CompiledStudy, ids: Identifiers, notes: Sequence[str]
) -> str:
    """Return the file's text, with each of the `notes` as a paragraph about the model."""
    document = libsbml.SBMLDocument(3, 2)
    _Builder(document.createModel(), system, compiled, ids).build(notes)
    _require_consistent(document)
    return libsbml.writeSBMLToString(document)


class _Builder:
    """Fills one of libSBML's models. Each state is a species in a compartment of size 1."""

    def __init__(self, model: Any, system: FlatModel, compiled: CompiledStudy, ids: Identifiers):
        self._model, self._system, self._compiled, self._ids = model, system, compiled, ids
        self._parts = shared_parts(system)
        self._writer = Writer(ids, self._parts)
        self._units: dict[tuple[Factor, ...], str] = {}
        self._unit_ids = Identifiers()

    def build(self, notes: Sequence[str]) -> None:
        model, system, compiled = self._model, self._system, self._compiled
        model.setId(self._ids.fresh(compiled.raw.name))
        model.setName(_plain(compiled.title))
        _set_notes(model, notes)
        time_unit = compiled.units.get("t", "")
        if unit := self._unit(factors_of(time_unit), time_unit):
            model.setTimeUnits(unit)
        self._add_states()
        self._add_parameters()
        for name, rate in system.rates.items():
            rule = model.createRateRule()
            rule.setVariable(self._ids[name])
            rule.setMath(self._writer.tree(rate))
        self._add_events()
        for name in sorted(self._writer.called):
            function = model.createFunctionDefinition()
            function.setId(self._ids[function_key(name)])
            function.setMath(libsbml.parseL3Formula(DEFINED_FUNCTIONS[name]))

    def _add_states(self) -> None:
        units = {name: label_of(name, self._compiled).unit for name in self._system.rates}
        divisors = (unit.rpartition("/")[2] for unit in units.values() if "/" in unit)
        volume = next((unit for unit in divisors if _is_volume(unit)), "L")
        vessel = self._model.createCompartment()
        vessel.setId(self._ids.fresh("vessel"))
        vessel.setSpatialDimensions(3)
        vessel.setSize(1.0)
        vessel.setUnits(self._unit(factors_of(volume), volume))
        vessel.setConstant(True)
        for name, whole in units.items():
            species = self._labelled(self._model.createSpecies(), name)
            species.setCompartment(vessel.getId())
            species.setBoundaryCondition(False)
            species.setConstant(False)
            # A state that is not per that volume, such as a length, is an amount to SBML.
            amount = whole.removesuffix(f"/{volume}")
            is_concentration = amount != whole or not factors_of(whole)
            species.setHasOnlySubstanceUnits(not is_concentration)
            if factors := factors_of(amount):
                species.setSubstanceUnits(self._unit(factors, amount))
            self._start(
                name,
                species.setInitialConcentration if is_concentration else species.setInitialAmount,
            )

    def _add_parameters(self) -> None:
        system = self._system
        changed = {name for jump in system.jumps for name, _ in jump.changes}
        for name in (name for name in system.starts if name not in system.rates):
            self._start(name, self._parameter(name, constant=name not in changed).setValue)
        read = {*names_in([*system.dynamics(), *system.starts.values(), *system.rules.values()])}
        read |= {*system.kept}
        numbers: dict[str, Number] = {k: x for k, x in system.estimates.items() if k in read}
        firsts = evaluated((column[0] for column in system.columns.values()), system.estimates)
        numbers |= zip(system.columns, firsts, strict=True)
        formulas: dict[str, Number] = {name: node for node, name in self._parts.items()}
        for name, value in (system.rules | numbers | formulas).items():
            parameter = self._parameter(name, constant=not isinstance(value, Node))
            if isinstance(value, Node):
                formulas[name] = value
            else:
                parameter.setValue(float(value))
        # SBML asks for no order, but a reader does, and so do some programs.
        places = {node: i for i, node in enumerate(in_order(formulas.values(), system.rules))}
        for name in sorted(formulas, key=lambda name: places[formulas[name]]):  # pyright: ignore[reportArgumentType]
            rule = self._model.createAssignmentRule()
            rule.setVariable(self._ids[name])
            rule.setMath(self._writer.tree(formulas[name], defining=name))

    def _add_events(self) -> None:
        jumps = self._system.jumps
        # An event that waits for a state coincides with another only if they have one trigger.
        rules, triggers = self._system.rules, Counter(jump.trigger for jump in jumps)
        is_ranked = [
            triggers[jump.trigger] > 1
            or self._system.rates.keys().isdisjoint(names_in([jump.trigger], rules))
            for jump in jumps
        ]
        for place, jump in enumerate(jumps):
            event = self._model.createEvent()
            event.setId(self._ids.fresh(f"at {jump.name}"))
            # Of several that are due together, each reads what the one before it has left.
            event.setUseValuesFromTriggerTime(False)
            if is_ranked[place] and sum(is_ranked) > 1:
                event.createPriority().setMath(self._writer.tree(len(jumps) - place))
            trigger = event.createTrigger()
            trigger.setInitialValue(not jump.at_start)
            trigger.setPersistent(True)
            trigger.setMath(self._writer.tree(jump.trigger))
            for name, value in jump.changes:
                assignment = event.createEventAssignment()
                assignment.setVariable(self._ids[name])
                assignment.setMath(self._writer.tree(value))

    def _start(self, name: str, set_number: Any) -> None:
        if not isinstance(start := self._system.starts[name], Node):
            set_number(float(start))
            return
        assignment = self._model.createInitialAssignment()
        assignment.setSymbol(self._ids[name])
        assignment.setMath(self._writer.tree(start))

    def _parameter(self, name: str, constant: bool) -> Any:
        parameter = self._labelled(self._model.createParameter(), name)
        parameter.setConstant(constant)
        unit = label_of(name, self._compiled).unit
        if factors := factors_of(unit):
            parameter.setUnits(self._unit(factors, unit))
        return parameter

    def _labelled(self, element: Any, name: str) -> Any:
        label, identifier = label_of(name, self._compiled), self._ids[name]
        element.setId(identifier)
        # COPASI shows the name alone, so it begins with the identifier.
        element.setName(_plain(f"{identifier}: {label.meaning}") if label.meaning else identifier)
        if label.unit and not factors_of(label.unit):
            _set_notes(element, [f"Unit: {label.unit}"])
        return element

    def _unit(self, factors: tuple[Factor, ...], text: str) -> str:
        """Return the identifier of a unit, which is defined at its first use."""
        if factors and factors not in self._units:
            definition = self._model.createUnitDefinition()
            words = f"unit {text.removeprefix('1').replace('/', ' per ')}"
            self._units[factors] = self._unit_ids.fresh(words)
            definition.setId(self._units[factors])
            definition.setName(text)
            for kind, multiplier, exponent in factors:
                scale = round(math.log10(multiplier))
                is_prefix = math.isclose(multiplier, 10.0**scale)
                unit = definition.createUnit()
                unit.setKind(libsbml.UnitKind_forName(kind))
                unit.setExponent(float(exponent))
                unit.setScale(scale if is_prefix else 0)
                unit.setMultiplier(1.0 if is_prefix else multiplier)
        return self._units.get(factors, "")


def _is_volume(unit: str) -> bool:
    return [(one.kind, one.exponent) for one in factors_of(unit)] == [("litre", 1)]


def _plain(text: str) -> str:
    return _NOT_XML.sub(" ", text)


def _set_notes(element: Any, paragraphs: Sequence[str]) -> None:
    """Give an element notes. A paragraph of several lines, such as equations, keeps its layout."""
    tags: Mapping[bool, str] = {True: "pre", False: "p"}
    body = "".join(
        f"<{tag}>{html.escape(_plain(text))}</{tag}>"
        for text in paragraphs
        for tag in [tags["\n" in text]]
    )
    element.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{body}</body>')


def _require_consistent(document: Any) -> None:
    """Run libSBML's own checks. Those of units and of style give only advice, and are slow."""
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_MODELING_PRACTICE, False)
    document.checkConsistency()
    errors = (document.getError(i) for i in range(document.getNumErrors()))
    if faults := [e.getMessage() for e in errors if e.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]:
        raise RuntimeError(f"debjax has made SBML that is not valid: {faults[0]}")

"""Reading the parts of an SBML model, and refusing those that a study cannot hold exactly."""

import collections
import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.sbml.expressions import Expression, negative, number, product, quotient, total
from debjax.sbml.file import read_document
from debjax.sbml.mathml import MathReader
from debjax.sbml.names import Namespace
from debjax.sbml.network import Network, QuantityKind, SbmlEvent, SbmlQuantity
from debjax.sbml.units import per, stated_unit, unit_label

_EXTENTS = {1: "length", 2: "area", 3: "volume"}


def read_network(path: Path, other_ids: Iterable[str] = ()) -> Network:
    """Read an SBML file, or raise an `InputError` that names the element and its line.

    Args:
        path: The file.
        other_ids: Ids from outside the file, such as a PEtab problem's, that need names too.
    """
    document = read_document(path)
    return _ModelReader(path, document.getModel(), other_ids).network()


def _place(element: Any) -> str:
    """Describe an element, as in `line 12, assignment rule "x"`."""
    kind = re.sub("(?=[A-Z])", " ", element.getElementName()).lower()
    getters = ("getVariable", "getSymbol", "getId", "getSpecies")
    ids = (getattr(element, getter)() for getter in getters if hasattr(element, getter))
    called = next((f' "{one}"' for one in ids if one), "")
    return f"line {element.getLine()}, {kind}{called}"


def _references(reaction: Any) -> list[tuple[Any, bool]]:
    """List a reaction's references to species, each with whether the species is made."""
    used = [(one, False) for one in reaction.getListOfReactants()]
    return used + [(one, True) for one in reaction.getListOfProducts()]


class _ModelReader:
    """Gathers the quantities and events of libSBML's model."""

    def __init__(self, path: Path, model: Any, other_ids: Iterable[str]):
        self.path, self.model = path, model
        self.math = MathReader({one.getId(): one for one in model.getListOfFunctionDefinitions()})
        self.reactions = list(model.getListOfReactions())
        references = (one for reaction in self.reactions for one, _ in _references(reaction))
        self.references = [one for one in references if one.isSetId() and model.getLevel() > 2]
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies()]
        elements += [*model.getListOfParameters(), *self.references, *self.reactions]
        self.elements: dict[str, Any] = {}
        for element in elements:
            with self._at(element):
                if self.elements.setdefault(element.getId(), element) is not element:
                    raise InputError("another part of the model has this id too. Rename one.")
        self.namespace = Namespace()
        self.names = self.namespace.of_ids([*self.elements, *other_ids])
        self.scope: dict[str, Expression] = {one: self.names[one] for one in self.elements}
        self.quantities: dict[str, SbmlQuantity] = {}

    def network(self) -> Network:
        model = self.model
        steps = (
            (model.getListOfCompartments(), self._compartment),
            (model.getListOfSpecies(), self._species),
            (model.getListOfParameters(), self._parameter),
            (self.references, self._stoichiometry),
            (self.reactions, self._reaction),
            (model.getListOfRules(), self._rule),
            (model.getListOfInitialAssignments(), self._initial_assignment),
            (model.getListOfEvents(), self._event),
        )
        self.events: list[SbmlEvent] = []
        for elements, read in steps:
            for element in elements:
                with self._at(element):
                    read(element)
        title = " ".join(model.getName().split()) or model.getId()
        unit = stated_unit(model, "time")
        return Network(self.path, title, self.names, self.quantities, tuple(self.events), unit)

    @contextlib.contextmanager
    def _at(self, element: Any) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, {_place(element)}: {error}") from None
        except RecursionError:
            raise InputError(f"{self.path}, {_place(element)}: it is nested too deeply.") from None

    def _add(
        self, element: Any, kind: QuantityKind, sbml_id: str = "", **known: Any
    ) -> SbmlQuantity:
        name = self.names[sbml_id := sbml_id or element.getId()]
        meaning = " ".join(element.getName().split()) or ("" if "." in sbml_id else sbml_id)
        meaning = "" if meaning == name else meaning.removeprefix(f"{sbml_id}: ")
        self.quantities[name] = SbmlQuantity(sbml_id, kind, _place(element), meaning, **known)
        return self.quantities[name]

    def _read(self, element: Any, scope: Mapping[str, Expression] | None = None) -> Any:
        """Return the expression of an element, or `None` if it has no mathematics."""
        if element is None or not element.isSetMath():
            return None
        return self.math.read(element.getMath(), scope or self.scope)

    def _compartment(self, element: Any) -> None:
        extent = _EXTENTS.get(element.getSpatialDimensionsAsDouble())
        unit = stated_unit(self.model, extent) if extent else ""
        unit = unit_label(self.model, element.getUnits()) if element.isSetUnits() else unit
        start = number(element.getSize()) if element.isSetSize() else None
        self._add(element, "compartment", unit=unit, start=start)

    def _species(self, element: Any) -> None:
        space = self.model.getCompartment(element.getCompartment())
        if space is None:
            raise InputError(f'there is no compartment "{element.getCompartment()}".')
        size = self.names[space.getId()]
        is_amount = element.getHasOnlySubstanceUnits() or space.getSpatialDimensionsAsDouble() == 0
        start = None
        if element.isSetInitialAmount():
            start = number(element.getInitialAmount())
            start = start if is_amount or start == 0 else quotient(start, size)
        elif element.isSetInitialConcentration():
            start = number(element.getInitialConcentration())
            start = product([start, size]) if is_amount and start != 0 else start
        unit = stated_unit(self.model, "substance")
        if element.isSetSubstanceUnits():
            unit = unit_label(self.model, element.getSubstanceUnits())
        species = self._add(element, "species", start=start, unit=unit, amount_unit=unit)
        if not is_amount:
            species.compartment, species.unit = size, per(unit, self.quantities[size].unit)

    def _parameter(self, element: Any, sbml_id: str = "") -> None:
        start = number(element.getValue()) if element.isSetValue() else None
        unit = unit_label(self.model, element.getUnits())
        self._add(element, "parameter", sbml_id, start=start, unit=unit)

    def _stoichiometry(self, element: Any) -> None:
        start = number(element.getStoichiometry()) if element.isSetStoichiometry() else None
        self._add(element, "stoichiometry", start=start)

    def _reaction(self, element: Any) -> None:
        if element.isSetFast() and element.getFast():
            raise InputError(
                "it is a fast reaction, which debjax cannot hold at equilibrium. Give it a large "
                'rate constant, and fast="false".'
            )
        law, own = element.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise InputError("it has no kinetic law, so its rate is unknown. Give it one.")
        for local in map(law.getParameter, range(law.getNumParameters())):
            sbml_id = f"{element.getId()}.{local.getId()}"
            if sbml_id in self.names:
                raise InputError(f'it has two parameters called "{local.getId()}". Remove one.')
            own[local.getId()] = self.names[sbml_id] = self.namespace.new(sbml_id.replace(".", "_"))
            self._parameter(local, sbml_id)
        rate = self._read(law, collections.ChainMap(own, self.scope))
        unit = per(stated_unit(self.model, "extent"), stated_unit(self.model, "time"))
        self._add(element, "reaction", rule=rate, unit=unit)

        counts: dict[str, list[Expression]] = {}
        for reference, is_made in _references(element):
            count = self._count(reference)
            counts.setdefault(reference.getSpecies(), []).append(
                count if is_made else negative(count)
            )
        for sbml_id, terms in counts.items():
            self._add_flow(sbml_id, terms, self.names[element.getId()])

    def _count(self, reference: Any) -> Expression:
        """Return how many of a species one turn of a reaction takes or makes."""
        if reference.getLevel() > 2 and reference.isSetId():
            return self.names[reference.getId()]
        if reference.isSetStoichiometryMath():
            if (count := self._read(reference.getStoichiometryMath())) is not None:
                return count
        elif not math.isnan(count := reference.getStoichiometry()):
            return quotient(count, float(reference.getDenominator()))
        raise InputError(f'"{reference.getSpecies()}" has no stoichiometry in it. Give it one.')

    def _add_flow(self, sbml_id: str, counts: list[Expression], rate: str) -> None:
        if (species := self.model.getSpecies(sbml_id)) is None:
            raise InputError(f'there is no species "{sbml_id}".')
        fixed = sum(count for count in counts if isinstance(count, float))
        net = total([*(count for count in counts if not isinstance(count, float)), float(fixed)])
        if species.getBoundaryCondition() or net == 0:
            return
        if species.getConstant():
            raise InputError(
                f'it changes "{sbml_id}", which is constant. Make that a boundary species.'
            )
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        if factor and factor not in self.scope:
            raise InputError(f'there is no conversion factor "{factor}".')
        flow = product([self.scope[factor] if factor else 1.0, net, rate])
        self.quantities[self.names[sbml_id]].flows.append(flow)

    def _target(self, sbml_id: str, changes: bool) -> SbmlQuantity:
        """Return the quantity that a rule or an assignment sets."""
        if sbml_id not in self.elements or self.model.getReaction(sbml_id) is not None:
            raise InputError(f'there is no species, compartment or parameter "{sbml_id}" to set.')
        quantity = self.quantities[self.names[sbml_id]]
        if quantity.rule is not None:
            raise InputError(f'"{sbml_id}" has an assignment rule too. Remove one of the two.')
        if changes and self.elements[sbml_id].getConstant():
            raise InputError(f'it changes "{sbml_id}", which is constant. Set constant="false".')
        return quantity

    def _rule(self, element: Any) -> None:
        if (value := self._read(element)) is None:
            return
        if element.isAlgebraic():
            raise InputError(
                "debjax solves no algebraic rules. Solve it for one of its quantities, and write "
                "that as an assignment rule."
            )
        quantity = self._target(element.getVariable(), changes=True)
        if quantity.flows or quantity.rate is not None:
            raise InputError(f'a reaction or another rule changes "{quantity.id}" too. Keep one.')
        quantity.rate, quantity.rule = (value, None) if element.isRate() else (None, value)

    def _initial_assignment(self, element: Any) -> None:
        if (value := self._read(element)) is not None:
            quantity = self._target(element.getSymbol(), changes=False)
            if quantity.is_assigned:
                raise InputError(f'"{quantity.id}" has two initial assignments. Remove one.')
            quantity.start, quantity.is_assigned = value, True

    def _event(self, element: Any) -> None:
        if (trigger := self._read(element.getTrigger())) is None:
            return
        if self._read(element.getDelay()) is not None:
            raise InputError("it has a delay, and debjax has no delayed events.")
        assignments = {}
        for one in element.getListOfEventAssignments():
            if (value := self._read(one)) is not None:
                name = self.names[self._target(one.getVariable(), changes=True).id]
                if assignments.setdefault(name, value) is not value:
                    raise InputError(f'it sets "{one.getVariable()}" twice. Remove one.')
        if assignments:
            event = SbmlEvent(
                place=_place(element),
                trigger=trigger,
                assignments=assignments,
                priority=self._read(element.getPriority()),
                fires_at_start=not element.getTrigger().getInitialValue(),
                is_persistent=element.getTrigger().getPersistent(),
                reads_at_trigger=element.getUseValuesFromTriggerTime(),
            )
            self.events.append(event)

"""What an SBML model says, in the names of a study and with no part of libSBML."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from debjax.sbml.expressions import TIME, Expression
from debjax.sbml.mathml import MathReader, read_sympy

type QuantityKind = Literal["species", "compartment", "parameter", "stoichiometry", "reaction"]


@dataclasses.dataclass
class SbmlQuantity:
    """Anything of a model that has a value. Its expressions read the names of a study.

    Attributes:
        id: Its id. That of a reaction's own parameter is `REACTION.ID`.
        kind: What it is.
        place: Its kind, id and line, for messages.
        start: Its value at the start, which an initial assignment may give, or `None`.
        rule: What it always equals: an assignment rule, or a reaction's kinetic law.
        rate: The rate rule that it follows.
        compartment: For a species that stands for a concentration, the name of its compartment.
        flows: For a species, what each reaction adds to the rate of change of its amount.
        is_assigned: Whether an initial assignment gives its start.
        amount_unit: For a species, the unit of its amount.
    """

    id: str
    kind: QuantityKind
    place: str
    meaning: str = ""
    unit: str = ""
    start: Expression | None = None
    rule: Expression | None = None
    rate: Expression | None = None
    compartment: str | None = None
    flows: list[Expression] = dataclasses.field(default_factory=list)
    is_assigned: bool = False
    amount_unit: str = ""


@dataclasses.dataclass(frozen=True)
class SbmlEvent:
    """An event without a delay.

    Attributes:
        place: Its id and line, for messages.
        assignments: The new value of each quantity, by its name.
        fires_at_start: Whether a trigger that holds at the start sets it off.
        is_persistent: Whether it still happens if an earlier one at that time undoes its trigger.
        reads_at_trigger: Whether its values are worked out before any event of that time.
    """

    place: str
    trigger: Expression
    assignments: Mapping[str, Expression]
    priority: Expression | None
    fires_at_start: bool
    is_persistent: bool
    reads_at_trigger: bool


@dataclasses.dataclass(frozen=True)
class Network:
    """An SBML model.

    Attributes:
        path: Its file.
        title: Its name, or else its id.
        names: The name in a study of each id.
        quantities: Its quantities, by those names.
        events: Its events, in the file's order.
        time_unit: Its unit of time, if it states one.
    """

    path: Path
    title: str
    names: Mapping[str, str]
    quantities: Mapping[str, SbmlQuantity]
    events: tuple[SbmlEvent, ...]
    time_unit: str

    def quantity(self, sbml_id: str) -> SbmlQuantity | None:
        """Return the quantity that has this id, if the model has one."""
        return self.quantities.get(self.names.get(sbml_id, ""))

    def of_sympy(self, tree: Any, given: Mapping[str, Expression] | None = None) -> Expression:
        """Read a sympy expression of ids and of `time`. Those `given` stand for something else."""
        return read_sympy(tree, {"time": TIME, **self.names, **(given or {})})

    def of_libsbml(self, tree: Any, given: Mapping[str, Expression] | None = None) -> Expression:
        """Read a libSBML tree of ids, which calls none of the model's own functions."""
        return MathReader({}).read(tree, {**self.names, **(given or {})})

"""The triggers of SBML events as a study's conditions, and whether two can fire together."""

import dataclasses
import itertools

from debjax.errors import InputError
from debjax.sbml.expressions import (
    COMPARISONS,
    CONNECTIVES,
    TIME,
    Expression,
    Operation,
    apply,
    is_condition,
    names_in,
    operands_of,
    parts,
    product,
    replaced,
    total,
)
from debjax.sbml.functions import all_of, truth
from debjax.sbml.system import SbmlSystem

# A study's measurement comes after any event at its time, but `time > 5` does not yet hold at 5.
# So such a threshold is put this share later, which is just more than round-off.
_JUST_AFTER = 1e-12
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclasses.dataclass(frozen=True)
class Crossing:
    """A way for a trigger to turn true: something that changes steadily passes a level.

    Attributes:
        moving: What passes the level.
        level: The level, which changes only in jumps, if at all.
        rises: Whether it passes it upwards, or `None` if either way may do.
        sources: The states, or the time, by which it moves.
    """

    moving: Expression
    level: Expression
    rises: bool | None
    sources: frozenset[str] = frozenset()

    def may_be(self, other: "Crossing") -> bool:
        """Return whether the two may be one and the same crossing."""
        if self.moving != other.moving:
            return self.sources == other.sources
        are_numbers = isinstance(self.level, float) and isinstance(other.level, float)
        is_opposite = {self.rises, other.rises} == {True, False}
        return not (is_opposite or (are_numbers and self.level != other.level))


@dataclasses.dataclass(frozen=True)
class Trigger:
    """When an event happens.

    Attributes:
        condition: The test that turns true.
        reads: The states that it depends on.
        crossings: How it can turn true between events.
    """

    condition: Expression
    reads: frozenset[str]
    crossings: tuple[Crossing, ...]

    @property
    def is_timed(self) -> bool:
        """Whether nothing but the passing of time, or an event, can turn it true."""
        return all(one.sources == {TIME} for one in self.crossings)

    def shared_with(self, other: "Trigger") -> list[Crossing]:
        """List its crossings that may turn the `other` true at the same instant."""
        pairs = itertools.product(self.crossings, other.crossings)
        return [own for own, theirs in pairs if own.may_be(theirs)]


def read_trigger(expression: Expression, system: SbmlSystem, started: str | None) -> Trigger:
    """Return an event's trigger. With the state `started`, it also fires if true at the start."""
    flowing = {TIME, *(state for state, rate in system.rates.items() if rate != 0.0)}

    def is_steady(part: Expression) -> bool:
        """Return whether a part changes between events, and not only in jumps."""
        if not isinstance(part, Operation):
            return part in flowing
        jumps = is_condition(part) or part.operator in ("floor", "ceil")
        return not jumps and any(map(is_steady, part.operands))

    def timed(part: Expression) -> Expression | None:
        sides = operands_of(part, *COMPARISONS, "equal")
        if not isinstance(part, Operation) or not any(map(is_steady, sides)):
            return None
        operator, (moving, level) = part.operator, sides
        if level == TIME:
            operator, moving, level = _MIRRORED.get(operator, operator), level, moving
        if operator == "equal":
            if moving != TIME or is_steady(level):
                raise InputError(
                    "its trigger tests whether a changing value is exactly equal to another, "
                    "which holds for no length of time. Use a test such as >=."
                )
            return all_of(apply(">=", TIME, level), apply("<", TIME, _just_after(level)))
        if moving == TIME and operator in (">", "<=") and not is_steady(level):
            return apply(operator, TIME, _just_after(level))
        return None

    plain = truth(system.expanded(expression))
    whole = replaced(system.unfolded(plain), timed)
    crossings = []
    for part, holds in _tests(whole, True):
        left, right = (*operands_of(part, *COMPARISONS), 0.0, 0.0)[:2]
        assert isinstance(part, Operation)
        rises = None if holds is None else holds == (part.operator[0] == ">")
        if part.operator not in COMPARISONS:
            crossings += [Crossing(one, one, None) for one in part.operands if is_steady(one)]
        elif is_steady(left) and is_steady(right):
            crossings.append(Crossing(total([left, product([-1.0, right])]), 0.0, rises))
        elif is_steady(left):
            crossings.append(Crossing(left, right, rises))
        elif is_steady(right):
            crossings.append(Crossing(right, left, None if rises is None else not rises))
    crossings = [
        dataclasses.replace(one, sources=frozenset(names_in(one.moving) & flowing))
        for one in crossings
        if (one.moving, one.rises) != (TIME, False)
    ]
    condition = plain if whole == system.unfolded(plain) else whole
    if started is not None:
        condition = all_of(apply(">", started, 0.5), condition)
    reads = names_in(whole) & system.rates.keys() | ({started} if started else set())
    return Trigger(condition, frozenset(reads), tuple(crossings))


def _tests(part: Expression, holds: bool | None) -> list[tuple[Expression, bool | None]]:
    """List all that can jump in a condition, each with the outcome that helps it to hold."""
    if operands := operands_of(part, *CONNECTIVES):
        holds = not holds if operands_of(part, "not") and holds is not None else holds
        return [test for one in operands for test in _tests(one, holds)]
    return [
        (one, holds if one is part else None)
        for one in parts(part)
        if operands_of(one, *COMPARISONS, "floor", "ceil", "mod")
    ]


def _just_after(time: Expression) -> Expression:
    if isinstance(time, float):
        return float(f"{time + _JUST_AFTER * (abs(time) or 1):.15g}")
    size = apply("where", apply("equal", time, 0.0), 1.0, apply("abs", time))
    return total([time, product([_JUST_AFTER, size])])

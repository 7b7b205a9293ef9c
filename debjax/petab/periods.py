"""The experiments of a problem, each a sequence of periods that begin with some changes."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from debjax.petab.formulas import read_formula
from debjax.petab.library import petab
from debjax.petab.rows import PetabRow, by_id
from debjax.petab.symbols import Symbols
from debjax.sbml.expressions import Expression, names_in, replaced

_NO_TARGETS = ("conditionId", "conditionName")


class NewValue(NamedTuple):
    """The new value of something, and the row that gives it."""

    value: Expression
    row: PetabRow


type Changes = dict[str, NewValue]
"""Changes, by the study's name of what is changed."""


class Period(NamedTuple):
    """A part of an experiment. One that starts at minus infinity lasts until a steady state."""

    time: float
    changes: Changes


def targets(rows: Sequence[PetabRow], version: int) -> Iterator[tuple[str, PetabRow, str]]:
    """Yield each id that the condition table sets, with the row and the column of its value."""
    for row in rows:
        if version == 2:
            yield row.identifier("targetId"), row, "targetValue"
        else:
            for heading in (k for k in row.cells if k not in _NO_TARGETS and row[k]):
                if not petab().is_valid_identifier(heading):
                    raise row.error(
                        f'the column "{heading[:60]}" is not an id. Give it the id of what it '
                        "sets, or remove it."
                    )
                yield heading, row, heading


def read_conditions(
    rows: Sequence[PetabRow], version: int, symbols: Symbols, listed: Collection[str]
) -> dict[str, Changes]:
    """Return the changes of each condition. None may be of a name `listed` as a parameter."""
    if version == 1:
        rows = list(by_id(rows, "conditionId").values())
    conditions: dict[str, Changes] = {row.identifier("conditionId"): {} for row in rows}
    for target, row, column in targets(rows, version):
        name = symbols.settable(row, target)
        if name in listed:
            raise row.error(f'"{target}" is in the parameter table too. Remove it from one.')
        change = NewValue(read_formula(row, column, symbols.meaning), row)
        _add(conditions[row["conditionId"]], name, change)
    return conditions


def _add(changes: Changes, name: str, change: NewValue) -> None:
    if (first := changes.setdefault(name, change)) is not change:
        raise change.row.error(
            f'"{name}" is also set, at the same time, by {first.row.place}. Remove one of them.'
        )


def read_experiments(
    rows: Sequence[PetabRow], conditions: Mapping[str, Changes]
) -> dict[str, list[Period]]:
    """Return the periods of each experiment of PEtab 2, in order of time."""
    experiments: dict[str, dict[float, Changes]] = {}
    for row in rows:
        if (time := row.number("time")) == math.inf:
            raise row.error("a period cannot start at inf. For a steady start, write -inf.")
        changes = experiments.setdefault(row.identifier("experimentId"), {}).setdefault(time, {})
        if row["conditionId"]:
            condition = conditions[row.reference("conditionId", conditions, "condition")]
            for name, change in condition.items():
                _add(changes, name, change)
    return {
        name: [Period(time, periods[time]) for time in sorted(periods)]
        for name, periods in experiments.items()
    }


def paired_periods(earlier: Changes | None, main: Changes, symbols: Symbols) -> list[Period]:
    """Return the periods of PEtab 1 for a condition, and any `earlier` one that comes to rest.

    Each condition is applied to the model as its file has it. So a parameter that only the earlier
    one sets goes back to its own value, while a species or another state carries on.
    """
    if earlier is None:
        return [Period(0.0, main)]
    quantities, main = symbols.network.quantities, dict(main)
    assigned = {name for event in symbols.network.events for name in event.assignments}
    for name in (name for name in earlier if name not in main):
        one, row = quantities.get(name), earlier[name].row
        if one and (one.kind == "species" or one.rate is not None or name in assigned):
            continue
        if one is None or one.start is None:
            raise row.error(f'"{name}" has no value after this condition. Give it one in each.')
        main[name] = NewValue(one.start, row)
    return [Period(-math.inf, earlier), Period(0.0, simultaneous(main))]


def simultaneous(changes: Changes) -> Changes:
    """Make the values that read what the same condition sets read its new value."""

    def new(part: Expression) -> Expression | None:
        return changes[part].value if isinstance(part, str) and part in changes else None

    for _ in range(len(changes) + 1):
        pending = [one for one in changes.values() if names_in(one.value) & changes.keys()]
        if not pending:
            return changes
        changes = {k: one._replace(value=replaced(one.value, new)) for k, one in changes.items()}
    raise pending[0].row.error("its values read each other in a circle. Give one a number.")  # pyright: ignore[reportPossiblyUnboundVariable]

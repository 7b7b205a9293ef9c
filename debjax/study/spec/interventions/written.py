"""Doses, events and transfers that Python gives as objects, written as the tables of a study."""

from collections.abc import Iterable, Mapping
from typing import Any

from debjax.simulation.events import Event, Term, Transfer
from debjax.simulation.schedules import Dose
from debjax.study.spec.schema import plain


def tables_of(
    doses: Iterable[Any] = (), events: Iterable[Any] = (), transfers: Iterable[Any] = ()
) -> dict[str, Any]:
    """Return the lists `doses`, `events` and `transfers` of a study. A dict stays as it is.

    Examples:
        >>> tables_of(events=[Transfer(0.1, every=24)])["transfers"]
        [{'every': 24.0, 'keep': 0.1, 'medium': {}}]
    """
    given = {"doses": doses, "events": events, "transfers": transfers}
    if not all(isinstance(items, list | tuple) for items in given.values()):
        return given  # reading it will say so
    tables: dict[str, Any] = {section: [] for section in given}
    for section, items in given.items():
        for item in items:
            if isinstance(item, Dose):
                tables["doses"].append(_dose_table(item))
            elif isinstance(item, Event):
                tables["events"].append(_event_table(item))
            elif isinstance(item, Transfer):
                tables["transfers"].append(_event_table(item))
            else:
                tables[section].append(item)
    return plain(tables)


def _dose_table(dose: Dose) -> dict[str, Any]:
    return {"time": dose.time, "state": dose.state, "amount": dose.amount}


def _event_table(event: Event | Transfer) -> dict[str, Any]:
    when = None if event.when is None else event.when.text
    table = {"every": event.every, "time": event.time, "when": when, "name": event.name}
    table["values"] = event.values or None
    if isinstance(event, Event):
        return table | {"set": _values(event.set)}
    return table | {"keep": _value(event.keep), "medium": _values(event.medium)}


def _values(terms: Mapping[str, Term]) -> dict[str, Any]:
    return {name: _value(term) for name, term in terms.items()}


def _value(term: Term) -> Any:
    return term.number if term.formula is None else term.formula.text

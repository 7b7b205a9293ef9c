"""SBML's events as those of a study, in an order that gives simultaneous ones SBML's meaning.

A study's events that are due together happen in the order in which they are written, and each sees
what the earlier ones did. SBML orders them by priority, and otherwise leaves the order free. It
may also have an event's values worked out before any of them happens.
"""

import dataclasses
import graphlib
import itertools
from collections.abc import Mapping
from typing import Any

from debjax.errors import InputError
from debjax.limits import MOST_SBML_EVENTS
from debjax.sbml.expressions import TIME, Expression, names_in, text_of, written
from debjax.sbml.network import SbmlEvent
from debjax.sbml.system import SbmlSystem
from debjax.sbml.triggers import Trigger, read_trigger


@dataclasses.dataclass(frozen=True, eq=False)
class _ReadEvent:
    """An event, with the states that its values read and those that it changes."""

    source: SbmlEvent
    trigger: Trigger
    reads: frozenset[str]
    writes: frozenset[str]

    def commutes_with(self, other: "_ReadEvent") -> bool:
        return not (self._disturbs(other) or other._disturbs(self))

    def _disturbs(self, other: "_ReadEvent") -> bool:
        reads = other.writes | (frozenset() if other.source.reads_at_trigger else other.reads)
        return bool(self.writes & reads) or self.may_cancel(other)

    def may_cancel(self, other: "_ReadEvent") -> bool:
        return not other.source.is_persistent and bool(self.writes & other.trigger.reads)

    def spoils_values_of(self, other: "_ReadEvent") -> bool:
        return other.source.reads_at_trigger and bool(self.writes & other.reads)


class EventTables:
    """The `[[events]]` of a model.

    Attributes:
        tables: Their tables.
        states: The meaning of each further state that they need. All start at 0, and have no rate.
    """

    def __init__(self, system: SbmlSystem):
        self.system = system
        self.tables: list[dict[str, Any]] = []
        self.states: dict[str, str] = {}
        self.started = None
        given = system.network.events
        if len(given) > MOST_SBML_EVENTS:
            raise system.refusal(given[-1].place, f"a model may have {MOST_SBML_EVENTS} events.")
        if any(event.fires_at_start for event in given):
            # A study's condition that holds at the start does not fire, so it is made to turn true.
            self.started = self._new_state("started", "1 once the run has started")
            self.tables.append({"time": system.starts[TIME], "set": {self.started: 1.0}})
        self.events = [one for one in map(self._read, given) if one is not None]
        self.together = [
            pair for pair in itertools.permutations(self.events, 2) if self._meet(*pair)
        ]
        self._require_no_races()
        self._write(self._ordered())

    def _new_state(self, wanted: str, meaning: str) -> str:
        name = self.system.namespace.new(wanted)
        self.states[name] = meaning
        return name

    def _read(self, event: SbmlEvent) -> _ReadEvent | None:
        """Analyse an event, unless its trigger is constant, so that it never happens."""
        system = self.system
        with system.about(event.place):
            started = self.started if event.fires_at_start else None
            trigger = read_trigger(event.trigger, system, started)
            settings = system.settings(event.assignments)
            reads = {k for value in settings.values() for k in names_in(system.unfolded(value))}
        if not trigger.reads and TIME not in names_in(system.unfolded(trigger.condition)):
            return None
        return _ReadEvent(event, trigger, frozenset(reads), frozenset(settings))

    def _meet(self, one: _ReadEvent, other: _ReadEvent) -> bool:
        """Return whether two events may be due at one instant, by more than a coincidence."""
        if one.trigger.shared_with(other.trigger):
            return True
        others = (event.writes for event in self.events if event not in (one, other))
        causes = itertools.chain(others, [{self.started}])
        return any(cause & one.trigger.reads and cause & other.trigger.reads for cause in causes)

    def _refusal(self, one: _ReadEvent, other: _ReadEvent, why: str) -> InputError:
        return self.system.refusal(
            one.source.place,
            f"it may be simultaneous with another ({other.source.place}), and {why} Join the two "
            "into one event.",
        )

    def _require_no_races(self) -> None:
        """Refuse events whose outcome turns on more of SBML's queue than a fixed order holds."""
        ranked = [one for one in self.events if one.source.priority is not None]
        for one, other in itertools.permutations(ranked, 2):
            if one.commutes_with(other):
                continue
            is_timed = one.trigger.is_timed and other.trigger.is_timed
            # A priority shows that its author expects such a coincidence.
            if not is_timed and one.trigger.crossings != other.trigger.crossings:
                why = "debjax can keep to priorities only for one trigger, or for triggers on time."
                raise self._refusal(one, other, why)
            if (one, other) not in self.together:
                continue
            priorities = one.source.priority, other.source.priority
            if not all(isinstance(priority, float) for priority in priorities):
                raise self._refusal(one, other, "its priority is not a plain number.")
            if priorities[0] == priorities[1]:
                raise self._refusal(one, other, "their equal priorities leave the order to chance.")
        for cause, effect in itertools.permutations(self.events, 2):
            if not cause.writes & effect.trigger.reads:
                continue
            for rival in (other for one, other in self.together if one is cause):
                if rival is effect:
                    continue
                is_ranked = effect in ranked and rival in ranked
                is_blurred = rival.writes & effect.trigger.reads or rival.spoils_values_of(effect)
                if is_blurred or (is_ranked and not effect.commutes_with(rival)):
                    raise self._refusal(cause, rival, "it may set off a third event in between.")
                if effect.spoils_values_of(rival) or effect.may_cancel(rival):
                    raise self._refusal(cause, rival, "it may set off a third event in between.")

    def _ordered(self) -> list[_ReadEvent]:
        """Return the events in an order that SBML allows, in which none undoes a later trigger."""
        earlier: dict[_ReadEvent, list[_ReadEvent]] = {one: [] for one in self.events}
        for one, other in self.together:
            first, second = one.source.priority, other.source.priority
            is_before = isinstance(first, float) and isinstance(second, float) and first > second
            if is_before and not one.commutes_with(other):
                earlier[other].append(one)
            # The solver passes simultaneous times one by one, and may miss one that is undone.
            is_timed = any(TIME in c.sources for c in one.trigger.shared_with(other.trigger))
            if other.may_cancel(one) or (is_timed and other.writes & one.trigger.reads):
                earlier[other].append(one)
        sorter = graphlib.TopologicalSorter(earlier)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            one, other = error.args[1][:2]
            raise self._refusal(one, other, "one may undo the other's trigger.") from None
        ordered, ready = [], []
        while sorter.is_active():
            ready = sorted([*ready, *sorter.get_ready()], key=self.events.index)
            ordered.append(ready.pop(0))
            sorter.done(ordered[-1])
        return ordered

    def _write(self, ordered: list[_ReadEvent]) -> None:
        """Add the tables. Values that an earlier event could spoil are first noted in states."""
        later = []
        for index, event in enumerate(ordered):
            values = dict(event.source.assignments)
            rivals = (one for one in ordered[:index] if (one, event) in self.together)
            if any(one.spoils_values_of(event) for one in rivals):
                notes = {k: self._new_state(f"{k}_next", f"{k} after an event") for k in values}
                noted = {notes[name]: self.system.expanded(value) for name, value in values.items()}
                self.tables.append(_table(event, noted))
                values = notes
            later.append(_table(event, self.system.settings(values)))
        self.tables += later


def _table(event: _ReadEvent, settings: Mapping[str, Expression]) -> dict[str, Any]:
    values = {state: written(value) for state, value in settings.items()}
    return {"when": text_of(event.trigger.condition), "set": values}

"""Doses, events and transfers as SBML's events, each of which has one trigger."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np

from debjax.exporting.algebra import TIME
from debjax.exporting.cases import BEFORE, Case
from debjax.exporting.definitions import START_TIME, Definitions
from debjax.exporting.equations import Equations
from debjax.numerics.llvm.graph import Node, Number
from debjax.numerics.llvm.values import Numbers, each, single
from debjax.simulation.snapshot import split_target
from debjax.study.spec.interventions.entries import DoseEntry, EventEntry, GivenTimes
from debjax.study.spec.setting import Setting

_MOST_LISTED_PERIODS = 100


@dataclasses.dataclass(frozen=True)
class FlatEvent:
    """A change of some states, when a trigger turns true.

    Attributes:
        rank: those that are due together happen in the order of their ranks.
        name: the entry of the study that it comes from.
        trigger: the condition.
        at_start: whether it also happens if the trigger is true at the start.
        changes: the new value of each state that it sets.
    """

    rank: tuple[int, int]
    name: str
    trigger: Number
    at_start: bool
    changes: tuple[tuple[str, Number], ...]


class Events:
    """Translates the events of each case, which is measured for as long as the `horizon`.

    Attributes:
        counters: the start of each state that only events change, such as how often one happened.
        outputs: the outputs of the named events.
    """

    def __init__(self, definitions: Definitions, equations: Equations, horizon: float):
        self._horizon = horizon
        self._periods: dict[EventEntry, int] = {}
        self._definitions, self._equations, self._g = definitions, equations, definitions.g
        self.counters: dict[str, Number] = {}
        self.outputs: dict[str, Number] = {}
        self._own = [
            FlatEvent((0, i), "model.event", test, True, _pairs(self._assigned(after)))
            for i, (test, after) in enumerate(equations.own_events())
        ]

    def of_case(self, case: Case) -> list[FlatEvent]:
        """Return the model's own events, and then the study's events, transfers and doses."""
        compiled, jumps = self._definitions.compiled, list(self._own)
        if case.role == BEFORE or not case.is_timed:
            return jumps
        name = case.resolved(compiled).name
        for i, entry in enumerate(compiled.parsed.events):
            if name in entry.experiments:
                jumps += self._event(entry, (1, i), case)
        for i, dose in enumerate(compiled.parsed.doses):
            if name in dose.experiments and not case.changes:
                jumps += self._dose(dose, (2, i), case)
        return jumps

    def _dose(self, dose: DoseEntry, rank: tuple[int, int], case: Case) -> Iterator[FlatEvent]:
        g, states = self._g, self._equations.states[dose.state]
        shares = self._equations.shares(dose.state)
        for row, time in enumerate(self._times(dose.times, case)):
            if isinstance(dose.amount, Setting):
                amount = g.symbol(dose.amount.local)
            else:
                amount = float(dose.amount[row])
            after = each(g.add, states, each(g.multiply, single(amount), shares))
            changes = _pairs(self._assigned({dose.state: after}))
            yield FlatEvent(rank, f"dose.{rank[1] + 1}", self._reached(time, case), True, changes)

    def _event(self, entry: EventEntry, rank: tuple[int, int], case: Case) -> Iterator[FlatEvent]:
        g, compiled = self._g, self._definitions.compiled
        experiment = case.resolved(compiled).name
        name = f"{entry.path[0].removesuffix('s')}.{entry.path[1] + 1}"
        own: dict[str, Number] = {key: float(value) for key, value in entry.numbers.items()}
        if entry.when is not None:
            trigger = self._read(entry.when, case, own).item()
            is_test = isinstance(trigger, Node) and trigger.args[1:] == (1.0, 0.0)
            trigger = trigger.args[0] if is_test else g.compare("ne", trigger, 0.0)
            changes = self._changes(entry, case, own)
            if experiment in compiled.parsed.steady_starts:
                # The change from the earlier conditions may turn it true, which does not count.
                begun = g.compare("lt", 0.0, g.symbol(TIME))
                changes = {k: g.where(begun, x, g.symbol(k)) for k, x in changes.items()}
            yield FlatEvent(rank, name, trigger, False, _pairs(changes))
        elif entry.every is not None:
            period, changes = g.symbol(entry.every.local), self._changes(entry, case, own)
            listed = self._measured_periods(entry)
            for count in range(1, listed + 1):
                due = self._after(g.multiply(float(count), period))
                yield FlatEvent(rank, name, due, False, _pairs(changes))
            following = g.add(self._counter(f"{name}.count", 0.0), listed + 1.0)
            changes[f"{name}.count"] = g.add(g.symbol(f"{name}.count"), 1.0)
            due = self._after(g.multiply(following, period))
            yield FlatEvent(rank, name, due, False, _pairs(changes))
        else:
            if log := entry.logs.get(experiment):
                times, columns = log.times.tolist(), log.columns
            else:
                times, columns = self._times(entry.times, case) if entry.times else [], {}
            for row, time in enumerate(times):
                values = own | {key: float(column[row]) for key, column in columns.items()}
                changes = _pairs(self._changes(entry, case, values))
                yield FlatEvent(rank, name, self._reached(time, case), True, changes)

    def _times(self, times: GivenTimes, case: Case) -> list[Number]:
        found: list[Number] = times.numbers.tolist()
        for index, setting in times.settings.items():
            is_number = isinstance(setting.value, float)
            found[index] = setting.value if is_number else self._g.symbol(setting.local)  # pyright: ignore[reportCallIssue, reportArgumentType]
        return found

    def _reached(self, time: Number, case: Case) -> Number:
        return self._after(self._g.subtract(time, self._definitions.start_time(case)))

    def _after(self, elapsed: Number) -> Number:
        return self._g.pure("compare", "bool", self._g.symbol(TIME), elapsed, detail="ge")

    def _measured_periods(self, entry: EventEntry) -> int:
        """Return how many repeats of a periodic event come before the last measurement.

        Each is an event of its own, since AMICI misses the repeats of one that moves its own time.
        """
        if entry not in self._periods:
            assert entry.every is not None
            shortest = min(self._definitions.nominal_values(entry.every.local))
            self._periods[entry] = min(int(self._horizon / shortest + 1e-9), _MOST_LISTED_PERIODS)
        return self._periods[entry]

    def _read(self, setting: Setting, case: Case, own: Mapping[str, Number]) -> Numbers:
        resolved = case.resolved(self._definitions.compiled)
        if setting.local in resolved.momentary:
            return self._definitions.formula(resolved.formulas[setting.local], own)
        return self._definitions.symbols(setting.local)

    def _changes(
        self, entry: EventEntry, case: Case, own: Mapping[str, Number]
    ) -> dict[str, Number]:
        values = {k: self._read(entry.values[k], case, own) for k in sorted(entry.values)}
        if entry.keep is None:
            changes = {}
            for target, value in values.items():  # a member comes after its whole array
                changes |= self._set(target, value)
        else:
            changes = self._diluted(self._read(entry.keep, case, own).item(), values)
        return changes | ({} if entry.name is None else self._record(entry.name))

    def _set(self, target: str, value: Numbers) -> dict[str, Number]:
        g, (name, index) = self._g, split_target(target)
        states = self._equations.states[name]
        if index:
            return {states[index].detail: value.item()}
        if self._equations.is_cohorts(name):
            total = functools.reduce(g.add, states.flat)
            present = g.compare("lt", 0.0, total)

            def member(state: Number, share: Number) -> Number:
                return g.multiply(value.item(), g.where(present, g.divide(state, total), share))

            return self._assigned({name: each(member, states, self._equations.shares(name))})
        return self._assigned({name: value})

    def _diluted(self, keep: Number, given: Mapping[str, Numbers]) -> dict[str, Number]:
        g, equations = self._g, self._equations

        def mixed(state: Number, fresh: Number, share: Number) -> Number:
            added = g.multiply(g.subtract(1.0, keep), g.multiply(fresh, share))
            return g.add(g.multiply(keep, state), added)

        return self._assigned(
            {
                name: each(mixed, equations.states[name], fresh, equations.shares(name))
                for name, fresh in equations.medium(given).items()
            }
        )

    def _assigned(self, values: Mapping[str, Numbers]) -> dict[str, Number]:
        """Return the new value of each member of some states, but for those that stay the same."""
        return {
            symbol.detail: value
            for name, array in values.items()
            for symbol, value in np.broadcast(self._equations.states[name], array)
            if value is not symbol
        }

    def _record(self, name: str) -> dict[str, Number]:
        """Return how an event changes its own record, from which its outputs are read."""
        g, t = self._g, self._definitions.t
        count = self._counter(f"{name}_count", 0.0)
        latest, first = (
            self._counter(f"{name}.{k}", g.symbol(START_TIME)) for k in ("latest", "earliest")
        )
        gap = self._counter(f"{name}.gap", 0.0)
        happened, since = g.compare("lt", 0.5, count), g.subtract(t, latest)
        self.outputs |= {
            f"{name}_time": g.where(happened, latest, t),
            f"{name}_first": g.where(happened, first, t),
            f"{name}_interval": g.where(happened, gap, since),
        }
        after = (g.add(count, 1.0), t, g.where(happened, first, t), since)
        return {x.detail: new for x, new in zip((count, latest, first, gap), after, strict=True)}

    def _counter(self, name: str, start: Number) -> Node:
        self.counters[name] = start
        self._g.moving.add(symbol := self._g.symbol(name))
        return symbol


def _pairs(changes: Mapping[str, Number]) -> tuple[tuple[str, Number], ...]:
    return tuple(changes.items())

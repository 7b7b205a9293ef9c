"""From the periods of an experiment to the keys that a study has for it.

The first period gives parameters and starting values. After a steady start, a parameter's earlier
value goes under `steady`. Any other later change is an event, which can set only a state, so a
parameter that it changes is made a state that has no rate.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from debjax.petab.periods import Changes, NewValue, Period, simultaneous
from debjax.sbml.expressions import TIME, Expression, names_in, replaced, written
from debjax.sbml.network import Network
from debjax.sbml.translation import Translation


def start_time(periods: Sequence[Period]) -> float:
    """Return when an experiment's clock starts, which is after any steady start."""
    return next((period.time for period in periods if math.isfinite(period.time)), 0.0)


def is_equilibrated(periods: Sequence[Period]) -> bool:
    """Return whether an experiment starts from a steady state."""
    return periods[0].time == -math.inf


def changing_names(
    experiments: Iterable[Sequence[Period]], network: Network, listed: Collection[str], version: int
) -> set[str]:
    """Return the names that must be states. Those `listed` as parameters never change."""
    changing, shifted = set(), set()
    for periods in experiments:
        first, *later = periods
        if is_equilibrated(periods) and later:
            shift = later.pop(0).changes
            plain = {k for k in shift if _is_plain(k, first.changes, shift, network, listed)}
            shifted |= plain | ({TIME} if start_time(periods) else set())
            changing |= shift.keys() - plain
        changing.update(*(period.changes for period in later))
    # An initial assignment is made once, so what it gives must not follow a shifted parameter.
    # The tools of PEtab 1 do work out parameters and compartments again, but never species.
    for name in _followers(network, shifted - changing, listed):
        one = network.quantities[name]
        if one.rule is None and (version == 2 or one.kind == "species"):
            changing.add(name)
    return changing


def assigned_again(
    experiments: Mapping[str, list[Period]], network: Network, listed: Collection[str]
) -> dict[str, list[Period]]:
    """Return experiments of PEtab 1 in which initial assignments follow the second condition.

    A formula of constants does so by itself. One that is a state, or that reads one, needs a change
    of its own. That may make further states, in any experiment.
    """
    found = dict(experiments)
    while True:
        changing = changing_names(found.values(), network, listed, 1)
        more = {
            name: [periods[0], Period(0.0, simultaneous(periods[1].changes | added))]
            for name, periods in found.items()
            if is_equilibrated(periods) and (added := _left(periods, network, listed, changing))
        }
        if not more:
            return found
        found |= more


def _left(
    periods: Sequence[Period], network: Network, listed: Collection[str], changing: set[str]
) -> Changes:
    """Return the changes of the constants that would keep their values from the first condition."""
    earlier, shift = (period.changes for period in periods)
    quantities = network.quantities
    assigned = {name for event in network.events for name in event.assignments}
    carried = {k for k, one in quantities.items() if one.kind == "species" or one.rate is not None}
    carried |= assigned

    def anew(part: Expression) -> Expression | None:
        if not isinstance(part, str) or part in listed:
            return None
        if change := (earlier if part in carried else shift).get(part):
            return change.value
        if (one := quantities.get(part)) is None:
            return 0.0 if part == TIME else None
        value = one.start if one.rule is None else one.rule
        return None if value is None else replaced(value, anew)

    added = {}
    for source in (name for name in shift if name not in carried):
        for name in sorted(_followers(network, {source}, listed) - carried - shift.keys()):
            if quantities[name].rule is None and not changing.isdisjoint({source, name}):
                added[name] = NewValue(replaced(name, anew), shift[source].row)
    return added


def _is_plain(
    name: str, earlier: Changes, shift: Changes, network: Network, listed: Collection[str]
) -> bool:
    """Return whether a change at the end of a steady start only swaps one constant for another."""
    if network.events:  # whose conditions must see the change happen
        return False
    one = network.quantities.get(name)
    before = earlier[name].value if name in earlier else one and one.start
    if before is None or not names_in(before) | names_in(shift[name].value) <= {*listed}:
        return False
    return not any(name in names_in(change.value) for change in shift.values())


def _followers(network: Network, sources: set[str], listed: Collection[str]) -> set[str]:
    """Return the quantities whose starting values depend on any of the `sources`."""
    reads = {
        name: names_in(value)
        for name, one in network.quantities.items()
        if name not in listed and (value := one.start if one.rule is None else one.rule) is not None
    }
    found: set[str] = set()
    while more := {k for k in reads.keys() - found if reads[k] & (sources | found)}:
        found |= more
    return found


def experiment_keys(
    periods: Sequence[Period], translation: Translation, defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return an experiment's tables and its events. `defaults` has the shared parameters."""
    first, *later = periods
    parameters: dict[str, Any] = {
        translation.starts.get(name, name): written(translation.at_start(change.value))
        for name, change in first.changes.items()
    }
    initial: dict[str, Any] = {}
    if time := start_time(periods):
        parameters[translation.starts[TIME]] = time
    if is_equilibrated(periods):
        shift = later[0].changes if later else {}
        constants = {k: one.value for k, one in shift.items() if k not in translation.states}
        _require_constant(first.changes, constants)
        earlier = {name: parameters.get(name, defaults.get(name)) for name in constants}
        initial["steady"] = earlier | ({translation.starts[TIME]: 0.0} if time else {}) or True
        parameters |= {name: written(value) for name, value in constants.items()}
    events = []
    for period in later:
        values = {k: one.value for k, one in period.changes.items() if k in translation.states}
        if settings := translation.settings(values, keep_amounts=False):
            events.append(
                {"time": period.time, "set": {k: written(v) for k, v in settings.items()}}
            )
    return {"parameters": parameters, "initial": initial}, events


def _require_constant(earlier: Changes, shifted: Mapping[str, Expression]) -> None:
    for name, change in earlier.items():
        if read := min(names_in(change.value) & shifted.keys(), default=None):
            raise change.row.error(
                f'"{name}" is set from "{read}", which the next condition changes. Give it a '
                "number, or an id of the parameter table."
            )

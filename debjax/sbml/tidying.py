"""Bringing a study that was made from an SBML model to the form that one would have typed."""

import collections
import copy
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from debjax.sbml.expressions import TIME
from debjax.sbml.translation import Translation

# A name in a formula, but not the exponent of a number.
_NAME = re.compile(r"(?<!\w)(?<!\d\.)[^\W\d]\w*")
# The keys whose text is no formula.
_OF_WORDS = {"file", "dataset", "name", "experiment", "noise", "prior", "unit", "meaning", "label"}
_OF_WORDS |= {"errors", "where", "group", "source", "time_unit", "pooling", "by", "column"}
# The tables whose formulas are always in use, apart from those of starts and of events.
_IN_USE = ("series", "doses", "transfers", "values", "process_noise", "pseudodata")


def tidied(
    document: Mapping[str, Any], translation: Translation, kept: Collection[str] = ()
) -> dict[str, Any]:
    """Return a study that holds a translation's tables, without the parameters that are unused.

    The start of a state moves from `[parameters]` to `[initial]`, unless something else reads it.
    The `kept` parameters stay in any case, so that reading the study can point out a slip.

    Raises:
        InputError: If a quantity that is in use has no value.
    """
    study = copy.deepcopy(dict(document))
    owners = [study, *study.get("experiments", {}).values()]
    used = _used(study, owners, translation, kept)
    for owner in owners:
        if "parameters" in owner:
            owner["parameters"] = {k: raw for k, raw in owner["parameters"].items() if k in used}
    _require_values(study, owners[1:], translation)
    _state_the_start(study, owners, translation.starts[TIME])
    _move_starts(study, owners, translation)
    known = {TIME, *study["equations"], *study.get("derived", ())}
    known |= {name for owner in owners for name in owner.get("parameters", ())}
    ours = translation.namespace.taken
    for table in ("units", "meanings"):
        study[table] = {
            k: v for k, v in study.get(table, {}).items() if k in known or k not in ours
        }
    return {
        key: table for key, table in study.items() if table not in ({}, []) or key == "parameters"
    }


def names_read(raw: Any) -> Iterator[str]:
    """Yield what may be a name in the formulas of a value, or of a table of keys."""
    if isinstance(raw, str):
        yield from _NAME.findall(raw)
    elif isinstance(raw, list | tuple):
        for one in raw:
            yield from names_read(one)
    elif isinstance(raw, Mapping):
        for key, one in raw.items():
            if key in ("steady", "under", "conditions", "set", "medium") and isinstance(
                one, Mapping
            ):
                yield from names_read([*one.items()])
            elif key not in _OF_WORDS:
                yield from names_read(one)


def _read_directly(study: Mapping[str, Any], owners: list[Any]) -> list[str]:
    """List each reading of a name outside `[parameters]`."""
    raws: list[Any] = [*study["equations"].values(), *study.get("derived", {}).values()]
    raws += [study["model"].get("outputs"), study.get("events"), *map(study.get, _IN_USE)]
    for owner in owners:
        initial = owner.get("initial", {})
        raws += [{"steady": raw} if key == "steady" else raw for key, raw in initial.items()]
    return list(names_read(raws))


def _used(
    study: Mapping[str, Any], owners: list[Any], translation: Translation, kept: Collection[str]
) -> set[str]:
    """Return the names that are read, and the formulas of states, which are outputs."""
    needs: dict[str, set[str]] = {}
    for owner in owners:
        for name, raw in owner.get("parameters", {}).items():
            if owner is not study or not _is_replaced(name, owners[1:]):
                needs.setdefault(name, set()).update(names_read(raw))
    outputs = set(study["equations"])
    while more := {k for k in translation.rules.keys() - outputs if needs.get(k, set()) & outputs}:
        outputs |= more
    pending, used = [*_read_directly(study, owners), *outputs, *kept], set()
    while pending:
        if (name := pending.pop()) not in used:
            used.add(name)
            pending += needs.get(name, ())
    return used


def _is_replaced(name: str, experiments: list[Any]) -> bool:
    return bool(experiments) and all(name in one.get("parameters", ()) for one in experiments)


def _require_values(
    study: dict[str, Any], experiments: list[Any], translation: Translation
) -> None:
    """Drop each shared value that no experiment uses, and refuse any other that is missing."""
    sources = {start: name for name, start in translation.starts.items()}
    for name, raw in list(study["parameters"].items()):
        if _is_replaced(name, experiments):
            del study["parameters"][name]
        elif raw is None:
            place = translation.network.quantities[sources[name]].place
            raise translation.refusal(place, "it has no value. Give it one.")


def _state_the_start(study: dict[str, Any], owners: list[Any], start: str) -> None:
    """Give the starting time under `[initial]`, which takes it only as a number."""
    if study["initial"].get(TIME) != start:
        return
    del study["initial"][TIME]
    is_read = start in _readings(study, owners)
    for owner in owners:
        parameters = owner.get("parameters", {})
        if start in parameters and (owner is not study or parameters[start] != 0):
            owner.setdefault("initial", {}).setdefault(TIME, parameters[start])
        if not is_read:
            parameters.pop(start, None)


def _readings(study: dict[str, Any], owners: list[Any]) -> collections.Counter[str]:
    """Count how often each name is read."""
    formulas = [[*owner.get("parameters", {}).values()] for owner in owners]
    return collections.Counter([*_read_directly(study, owners), *names_read(formulas)])


def _move_starts(study: dict[str, Any], owners: list[Any], translation: Translation) -> None:
    readings = _readings(study, owners)
    once = {name for name in translation.starts.values() if readings[name] == 1}
    for state, raw in list(study["initial"].items()):
        if not isinstance(raw, str) or raw != translation.starts.get(state) or raw not in once:
            continue
        del study["initial"][state]
        for owner in owners:
            if raw in owner.get("parameters", ()):
                owner.setdefault("initial", {}).setdefault(state, owner["parameters"].pop(raw))

"""Taking out of a study what its experiments do not read, which a study would refuse."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.formulas import parse_formula
from debjax.sbml.names import Namespace


def prune(study: dict[str, Any], estimated: dict[str, Any], path: Path) -> None:
    """Remove the unread parameters of each experiment, and those that all of them leave unread.

    The `estimated` ones are the problem's all the same, so `[derived]` reads any that nothing else
    does.
    """
    shared = study.setdefault("parameters", {})
    outputs = _dependants(shared, study["equations"])
    used = set()
    for name, own in study["experiments"].items():
        parameters, initial = own.get("parameters", {}), own.get("initial", {})
        roots = [*_roots(study, name), *outputs]
        values = shared | parameters
        read = _reached(roots, values)
        if isinstance(steady := initial.get("steady"), Mapping):
            kept = {key: raw for key, raw in steady.items() if key in read}
            initial["steady"] = kept or True
            read = _reached([*read, *_names(list(kept.values()))], values)
        if lacking := read - {"t", *values, *study["equations"]}:
            raise InputError(
                f'{path}: "{min(lacking)}" has no value in the experiment "{name}". Give it one in '
                "the condition table."
            )
        own["parameters"] = {key: raw for key, raw in parameters.items() if key in read}
        used |= read - parameters.keys()
    idle = [name for name in estimated if name not in used]
    study["parameters"] = estimated | {key: raw for key, raw in shared.items() if key in used}
    names = {*study["parameters"], *study["equations"]}
    names.update(*(own["parameters"] for own in study["experiments"].values()))
    if idle:
        namespace = Namespace(names)
        study["derived"] = {namespace.new(f"unused_{name}"): name for name in idle}
    for table in ("units", "meanings"):
        study[table] = {k: text for k, text in study.get(table, {}).items() if k in {"t", *names}}


def _roots(study: Mapping[str, Any], experiment: str) -> Iterator[str]:
    """Yield the names that an experiment reads anywhere but under `[parameters]`."""
    initial = study.get("initial", {}) | study["experiments"][experiment].get("initial", {})
    yield from _names([*study["equations"].values(), *study["model"].get("outputs", ())])
    yield from _names([raw for key, raw in initial.items() if key != "steady"])
    for table in (*study["series"], *study.get("events", ())):
        if table.get("experiment", experiment) == experiment:
            yield from _names([table.get(key) for key in ("observes", "sd", "when", "time")])
            yield from _names(list(table.get("set", {}).values()))


def _names(raw: Any) -> frozenset[str]:
    if isinstance(raw, list):
        return frozenset().union(*map(_names, raw))
    return _read_by(raw) if isinstance(raw, str) else frozenset()


@functools.lru_cache(maxsize=4096)
def _read_by(formula: str) -> frozenset[str]:
    return parse_formula(formula).names


def _reached(roots: Iterable[str], values: Mapping[str, Any]) -> set[str]:
    found, pending = set(), list(roots)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += _names(values.get(name))
    return found


def _dependants(values: Mapping[str, Any], states: Iterable[str]) -> set[str]:
    """Return the formulas of the states, which are outputs whether or not anything reads them."""
    found = set(states)
    while more := {name for name in values.keys() - found if _names(values[name]) & found}:
        found |= more
    return found

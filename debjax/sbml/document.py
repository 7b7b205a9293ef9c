"""The study of an SBML file by itself, and of a study that names one as its model."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from debjax.errors import InputError, suggest
from debjax.sbml.expressions import TIME, Operation, names_in
from debjax.sbml.network import Network
from debjax.sbml.reading import read_network
from debjax.sbml.tidying import names_read, tidied
from debjax.sbml.translation import Translation

_INITIAL = "initial."
_OF_BOUNDS = {"lower", "upper", "pooling", "by", "between"}
_OF_SCHEDULES = ("steps", "ramps", "smooth")


class WrittenOut(NamedTuple):
    """A study that holds an SBML model's equations in place of its file's name.

    Attributes:
        document: The study.
        aliases: For each start that stands under `[parameters]`, its name there, by `initial.ID`.
    """

    document: dict[str, Any]
    aliases: dict[str, str]


def study_of_file(path: Path) -> dict[str, Any]:
    """Return the study that holds an SBML file's model, and nothing else."""
    return written_out({"model": {}}, read_network(path)).document


def written_out(document: Mapping[str, Any], network: Network) -> WrittenOut:
    """Put the model of an SBML file into a study, whose own values replace those of the file.

    The study has no descriptions beside its values, and its tables are of the right types.
    """
    if "equations" in document:
        raise InputError(f"[equations] cannot be added to an SBML model. {_edit(network)}")
    experiments = document.get("experiments", {})
    own = [name for one in (document, *experiments.values()) for name in one.get("parameters", {})]
    events = [*document.get("events", ()), *document.get("transfers", ())]
    targets = [name for one in events for key in ("set", "medium") for name in one.get(key, ())]
    targets += [one.get("state") for one in document.get("doses", ())]
    changing = [one.id for name, one in network.quantities.items() if name in targets]
    translation = Translation(network, changing, taken=[*own, *document.get("derived", ())])
    tables = translation.tables()

    study: dict[str, Any] = {"title": network.title} if network.title else {}
    study |= {**document, "model": {**document["model"], "name": "equations"}}
    study |= _with_starts(document, translation)
    study["experiments"] = {
        name: {**one, **_with_starts(one, translation)} for name, one in experiments.items()
    }
    for one in (study, *study["experiments"].values()):
        _require_meaningful(one["parameters"], study["parameters"], translation)
        one["parameters"] = {
            name: _started(raw, tables["parameters"].get(name))
            for name, raw in one["parameters"].items()
        }
    for key in ("equations", "parameters", "initial", "units", "meanings"):
        given = study.get(key, {})
        # The study's own come first, since results list estimates in the order in which they stand.
        study[key] = given | {k: v for k, v in tables[key].items() if k not in given}
    study["states"] = _states(tables["states"], study)
    # The study's own keep their numbers, by which their estimates are named.
    study["events"] = [*document.get("events", ()), *tables["events"]]
    if outputs := _outputs(translation):
        study["model"].setdefault("outputs", outputs)
    study = tidied(study, translation, kept=[k for k in own if k not in translation.rules])
    for name in translation.moving.intersection(own, translation.rules):
        if translation.starts[name] in study["parameters"]:
            raise InputError(
                f"[parameters] {name}: an initial assignment reads the rule that this replaces. "
                + _edit(network)
            )
    starts = {name: start for name, start in translation.starts.items() if name != TIME}
    aliases = {_INITIAL + k: start for k, start in starts.items() if start in study["parameters"]}
    return WrittenOut(study, aliases)


def _edit(network: Network) -> str:
    return f"To edit its equations, write them out with: debjax import {network.path.name} DIR"


def _started(raw: Any, value: Any) -> Any:
    """Return an estimate that has neither a start nor a prior with the file's `value` to start."""
    if not (isinstance(raw, Mapping) and isinstance(value, float) and raw.keys() <= _OF_BOUNDS):
        return raw
    lower, upper = raw.get("lower", -math.inf), raw.get("upper", math.inf)
    are_numbers = isinstance(lower, int | float) and isinstance(upper, int | float)
    return {"start": value, **raw} if are_numbers and lower < value < upper else raw


def _require_meaningful(
    own: Mapping[str, Any], shared: Mapping[str, Any], translation: Translation
) -> None:
    """Refuse a value that makes a fixed compartment change, since no species would be diluted."""
    given = {**shared, **own}

    def changes(name: str, seen: frozenset[str]) -> bool:
        raw = given.get(name, translation.rules.get(name))
        if name in seen or name in translation.moving:
            return name not in seen
        if isinstance(raw, Mapping):
            return not raw.keys().isdisjoint(_OF_SCHEDULES)
        read = names_in(raw) if isinstance(raw, Operation) else names_read(raw)
        return any(changes(other, seen | {name}) for other in set(read))

    sizes = {one.compartment for one in translation.network.quantities.values() if one.compartment}
    for size in sorted(sizes - translation.moving):
        if changes(size, frozenset()):
            raise InputError(
                f'[parameters]: the compartment "{size}" is fixed in the SBML file, and these '
                "values make it change. Give it a rule there, so that its species are diluted."
            )


def _with_starts(tables: Mapping[str, Any], translation: Translation) -> dict[str, dict[str, Any]]:
    """Move the starts of a study or an experiment to where initial assignments will read them."""
    parameters, initial = dict(tables.get("parameters", {})), {}
    for name in parameters:
        if name in translation.states:
            raise InputError(
                f'[parameters] {name}: "{name}" changes during a run of this model. Give its '
                "starting value under [initial]."
            )
    for name, raw in tables.get("initial", {}).items():
        quantity = translation.network.quantities.get(name)
        if name in ("steady", "steady_except"):
            initial[name] = raw
        elif name != TIME and (quantity is None or quantity.rule is not None):
            known = [k for k, one in translation.network.quantities.items() if one.rule is None]
            raise InputError(
                f'[initial] {name}: the model has no starting value "{name}". '
                + suggest(name, known)
            )
        else:
            parameters[translation.starts[name]] = raw
    return {"parameters": parameters, "initial": initial}


def _states(ours: Mapping[str, Any], study: dict[str, Any]) -> dict[str, Any]:
    """Return `[states]` with the study's own keys, whose labels replace those of the file."""
    states = dict(ours)
    for name, raw in study.get("states", {}).items():
        states[name] = {**ours.get(name, {}), **raw} if isinstance(raw, Mapping) else raw
        for key in ("unit", "meaning"):
            if isinstance(raw, Mapping) and key in raw:
                study[f"{key}s"].pop(name, None)
    return states


def _outputs(translation: Translation) -> list[str]:
    """List the rules and the rates that follow no state, and so are no outputs by themselves."""
    following = set(translation.rates)
    needs = {name: names_in(rule) for name, rule in translation.rules.items()}
    for name in translation.in_order(needs):
        if not following.isdisjoint(needs.get(name, ())):
            following.add(name)
    return [name for name in translation.rules if name not in following]

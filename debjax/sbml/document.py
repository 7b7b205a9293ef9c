"""The study of an SBML file by itself, and of a study that names one as its model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from debjax.errors import InputError, suggest
from debjax.sbml.expressions import TIME, names_in
from debjax.sbml.reading import read_network
from debjax.sbml.tidying import tidied
from debjax.sbml.translation import Translation

_INITIAL = "initial."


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
    return written_out({"model": {}}, path).document


def written_out(document: Mapping[str, Any], path: Path) -> WrittenOut:
    """Put the model of an SBML file into a study, whose own values replace those of the file.

    The study has no descriptions beside its values, and its tables are of the right types.
    """
    if "equations" in document:
        raise InputError(
            f"[equations] cannot be added to an SBML model. To edit its equations, write them out "
            f"with: debjax import {path.name} DIR"
        )
    experiments = document.get("experiments", {})
    own = [name for one in (document, *experiments.values()) for name in one.get("parameters", {})]
    network = read_network(path)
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
    starts = {name: start for name, start in translation.starts.items() if name != TIME}
    aliases = {_INITIAL + k: start for k, start in starts.items() if start in study["parameters"]}
    return WrittenOut(study, aliases)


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

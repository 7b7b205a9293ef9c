"""Tables that hold several vessels, written out as one experiment for each."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.study.data.conditions import condition_columns
from debjax.study.data.series import read_series
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.spec.distributions import is_distribution
from debjax.study.spec.noise_keys import correlated_share, has_sd
from debjax.study.spec.schema import ScheduleKeys, SeriesKeys, SourceKeys, plain

_MOST_GROUPS = 100
_LOGGED = ("events", "transfers")


def ungrouped(document: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Return the study with an experiment for each group.

    Series and schedules lose the key `group`, and the groups of a series share its noise. An event
    or a transfer keeps it, since its groups share all its settings.
    """
    lists = [document.get(section, []) for section in ("series", *_LOGGED)]
    tables = [document.get(section, {}) for section in ("parameters", "experiments")]
    if not all(isinstance(one, list) for one in lists):
        return document  # reading it will say so
    if not all(isinstance(one, Mapping) for one in tables):
        return document
    if not any(map(_is_grouped, itertools.chain(*lists, tables[0].values()))):
        return document
    return _written_out(plain(document), Sources(folder))


def _written_out(document: dict[str, Any], sources: Sources) -> dict[str, Any]:
    parameters, series = document.setdefault("parameters", {}), []
    experiments = document.setdefault("experiments", {})
    for name, table in list(parameters.items()):
        if _is_grouped(table):
            with at(f"[parameters] {name}"):
                keys = ScheduleKeys.read(parameters.pop(name))
                for group, own in _groups(table, keys, keys.steps or keys.ramps, sources).items():
                    if isinstance(tables := experiments.setdefault(group, {}), dict):
                        tables.setdefault("parameters", {}).setdefault(name, own)
    for number, table in enumerate(document.get("series", []), 1):
        with at(f"[[series]] {number}"):
            split = _split(table, parameters, sources) if _is_grouped(table) else []
        for one in split:
            experiments.setdefault(one["experiment"], {})
        series += split or [table]
    for section in _LOGGED:
        for number, table in enumerate(document.get(section, []), 1):
            with at(f"[[{section}]] {number}"):
                for group in _logged_groups(table, sources):
                    experiments.setdefault(group, {})
    return document | {"series": series}


def _logged_groups(table: Any, sources: Sources) -> list[str]:
    """Return the experiments that the table of an event or a transfer has rows for."""
    if not _is_grouped(table) or "time" not in table or not table.keys() & {"file", "data"}:
        return []
    keys = SourceKeys.read({k: v for k, v in table.items() if k in SourceKeys.model_fields})
    return list(group_labels(keys, keys.time, sources))


def _is_grouped(table: Any) -> bool:
    return isinstance(table, Mapping) and "group" in table


def _split(table: dict[str, Any], parameters: dict[str, Any], sources: Sources) -> list[dict]:
    """Return a series for each group. The estimates of their noise move to `parameters`."""
    keys = SeriesKeys.read(table)
    if keys.experiment is not None:
        raise InputError("group names the experiments, so experiment cannot. Remove one of them.")
    groups = _groups(table, keys, _filled_column(keys), sources)
    shared = {}
    unconverted = {k: v for k, v in next(iter(groups.values())).items() if k != "unit"}
    first = read_series(SeriesKeys.read(unconverted), -math.inf, Sources(sources.folder), [])
    unstated = {
        "sd": {} if has_sd(first.keys) and not keys.errors else None,
        "correlated_share": correlated_share(first.keys, first.times),
    }
    for key, guess in (first.noise_guesses() | {"correlated_share": 0.5}).items():
        estimate = table.get(key, unstated.get(key))
        if is_distribution(estimate):
            estimate = {"prior": estimate}
        if isinstance(estimate, Mapping):
            shared[key] = name = f"{key}_{first.name}".replace("-", "_")
            if name in parameters:
                raise InputError(f'its noise would be called "{name}", as another is. Give a name.')
            parameters[name] = ({} if "prior" in estimate else {"start": guess}) | dict(estimate)
            if key == "correlated_share":
                parameters[name] = {"lower": 0.0, "upper": 1.0} | parameters[name]
    return [
        own | shared | {"experiment": group, "name": f"{group}_{first.name}"}
        for group, own in groups.items()
    ]


def _filled_column(keys: SeriesKeys) -> str | int:
    """Name a column that has something in each of the series' rows."""
    columns = [keys.value, keys.counts]
    if keys.wide:
        columns = [keys.centres, *(keys.edges or keys.bins or ()), keys.time]
        columns += condition_columns(keys).values()
    for column in columns:
        if column is not None:
            return column[0] if isinstance(column, list) else column
    wanted = "time" if keys.wide else "value"
    raise InputError(f'group needs one table, and the key "{wanted}" to name its column.')


def _groups(
    table: Mapping[str, Any], keys: SourceKeys, values: Any, sources: Sources
) -> dict[str, dict[str, Any]]:
    """Return the table for each group alone, by the name of its experiment."""
    if isinstance(values, list):
        raise InputError("group is for values that come from a table's column. Remove it.")
    other_keys = {key: value for key, value in table.items() if key != "group"}
    return {
        name: other_keys | {"where": keys.where | {keys.group: label}}
        for name, label in group_labels(keys, values, sources).items()
    }


def group_labels(keys: SourceKeys, values: Any, sources: Sources) -> dict[str, str]:
    """Return the groups that have anything in the column `values`, by their experiments' names."""
    values = values[-1] if isinstance(values, list) else values  # a date and a clock
    if not isinstance(values, str | int) or keys.group is None:
        raise InputError("group is for values that come from a table's column. Remove it.")
    times = keys.time[:1] if isinstance(keys.time, list) else [keys.time]
    conditions = condition_columns(keys).values() if isinstance(keys, SeriesKeys) else ()
    along = [column for column in (*times, *conditions) if column is not None][:1]
    beside = list(dict.fromkeys([*along, values]))
    labels = sources.table(keys).labels(keys.group, beside, keys.where, keys.decimal)
    if len(labels) > _MOST_GROUPS:
        raise InputError(
            f'the column "{keys.group}" has {len(labels)} different values, and a study may have '
            f"{_MOST_GROUPS} groups. Name the column that tells the vessels apart."
        )
    groups = {}
    plain_names = Counter(map(_plain_name, labels))
    for label in labels:
        name = _plain_name(label)
        if not name or plain_names[name] > 1:
            name = _plain_name(_with_signs_spelt(label))
        if not name or name in groups:
            raise InputError(
                f'"{label}" in the column "{keys.group}" cannot be told from another group by its '
                "letters and digits. Rename it in the table."
            )
        groups[name] = label
    return groups


def _plain_name(label: str) -> str:
    return re.sub(r"[^\w-]+", "_", label).strip("_").removeprefix("-")


def _with_signs_spelt(label: str) -> str:
    """Write the signs in a label as words, so that +N and -N get different names."""
    return re.sub(r"^-|[\u2212\u2013]|-$", " minus ", label).replace("+", " plus ")

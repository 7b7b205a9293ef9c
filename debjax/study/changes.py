"""A study with some of its values replaced, as by `--set`."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from debjax.errors import InputError, require_known
from debjax.inference.experiment import EARLIER, INITIAL
from debjax.study.compiled import CompiledStudy, RawStudy, compile_study, table_at
from debjax.study.data.single_values import VALUES, split_values
from debjax.study.eager import without_compiling
from debjax.study.locations import at
from debjax.study.spec.arrays import given_shape, with_element
from debjax.study.spec.distributions import is_distribution
from debjax.study.spec.interventions.events import TIMING_KEYS
from debjax.study.spec.interventions.logged import TABLE_KEYS, pin_columns
from debjax.study.spec.interventions.steady_start import STEADY
from debjax.study.spec.parse import FAST, parse_document
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import resolve_names, unused
from debjax.study.spec.schema import plain
from debjax.study.spec.setting import LISTS
from debjax.study.spec.values import is_schedule

_OF_ENTRY = re.compile(r"(dose|event|transfer)\.(\d{1,9})(?:\.(.+))?", re.ASCII)


def is_of_entry(name: str) -> bool:
    """Return whether a name is that of a dose's, an event's or a transfer's setting."""
    return bool(_OF_ENTRY.fullmatch(name))


@without_compiling()
def changed(raw: RawStudy, values: Mapping[str, Any]) -> CompiledStudy:
    """Compile the study with `values`, dropping the names that only replaced formulas used.

    A name without an experiment's name before it is set for all experiments.
    """
    if not values:
        return compile_study(raw)
    raw = raw.ungrouped()
    values = {_unaliased(name, raw.aliases): value for name, value in values.items()}
    with at(raw.source):
        parsed = parse_document(raw.document, raw.folder, raw.model)
        idle = unused(parsed, [resolve_names(parsed, experiment) for experiment in parsed.starts])
    paths = {setting.name: setting.path for setting in parsed.settings}
    options = {*(parsed.model_source.entry.options if parsed.model_source else ())}
    options |= {FAST} - parsed.model.parameters().keys()
    document = plain(raw.document)
    for entry in (entry for entry in parsed.events if entry.columns is not None):
        pin_columns(entry, table_at(document, entry.path))
    for name, value in _for_members(plain(values), parsed).items():
        if name in options and name not in {setting.local for setting in parsed.settings}:
            document["model"][name] = value
        elif name in paths and paths[name][0] in (*LISTS, "process_noise"):
            table_at(document, paths[name][:-1])[paths[name][-1]] = value
        elif name.startswith(f"{VALUES}.") and VALUES not in parsed.starts:
            with at(f'"{name}" cannot be set'):
                _set_in_values(document.get(VALUES, {}), name, value)
        elif is_of_entry(name):
            with at(f'"{name}" cannot be set'):
                _set_in_entry(document, name, value)
        elif name in paths and name.startswith("between."):
            table_at(document, paths[name])["between"] = value
        elif element := re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", name):
            index = tuple(map(int, element[2].split(",")))
            with at(f'"{name}" cannot be set'):
                _set_element(document, parsed, element[1], index, value)
        else:
            _set_in_tables(document, name, value)
    # A name that was idle before the change is a slip, and must still be refused.
    droppable = {*paths} - {setting.name for setting in idle} - {*values}
    changes = tuple(dict.fromkeys([*raw.changes, *values]))
    return compile_study(dataclasses.replace(raw, document=document, changes=changes), droppable)


def _unaliased(name: str, aliases: Mapping[str, str]) -> str:
    """Return the parameter that holds a start of an SBML model, in all experiments or in one."""
    owner, _, local = name.partition(".")
    plain_name = name.rpartition(".")[2]
    if INITIAL not in name and aliases.get(INITIAL + plain_name, plain_name) != plain_name:
        raise InputError(
            f'"{name}" cannot be set: it changes during a run, and initial assignments read its '
            f"start. Set {INITIAL}{plain_name}, or edit the equations that debjax import writes."
        )
    return f"{owner}.{aliases[local]}" if local in aliases else aliases.get(name, name)


def _for_members(values: Mapping[str, Any], parsed: ParsedStudy) -> dict[str, Any]:
    """Write a value for a level, such as that of `D.mu`, as one for each of its experiments."""
    written = {}
    for name, value in values.items():
        owner, _, local = name.partition(".")
        if not local or owner not in parsed.levels or owner in parsed.starts:
            written[name] = value
            continue
        members = parsed.levels[owner].members
        members = next((s.members for s in parsed.settings if s.name == name), members)
        is_fixed = not is_distribution(value) and (
            not isinstance(value, Mapping) or is_schedule(value) or "column" in value
        )
        if not is_fixed and len(members) > 1:
            raise InputError(
                f'"{name}" can be set to a number, a formula or a schedule. For an estimate that '
                f"its experiments share, set it to a name of your own, and give that the estimate."
            )
        written |= {f"{member}.{local}": plain(value) for member in sorted(members)}
    return written


def _set_in_values(table: dict[str, Any], name: str, value: Any) -> None:
    """Set `values.NAME`, one of its keys as `values.NAME.sd`, or a condition as `...under.T`."""
    _, entry, *keys = name.split(".")
    require_known(entry, split_values(table)[1], "single value")
    if not isinstance(table[entry], dict):
        table[entry] = {"value": table[entry]}
    match keys or ["value"]:
        case ["under", condition]:
            table[entry].setdefault("under", {})[condition] = value
        case [key]:
            table[entry][key] = value
        case _:
            raise InputError(f"after values.{entry} and a dot, write one key, or under.NAME.")


def _set_in_entry(document: dict[str, Any], name: str, value: Any) -> None:
    """Set a key that holds no one value as yet, such as a list of times or another timing."""
    found = _OF_ENTRY.fullmatch(name)
    assert found is not None
    kind, number, (key, _, state) = found[1], int(found[2]), (found[3] or "").partition(".")
    tables = document.get(f"{kind}s", [])
    if not 1 <= number <= len(tables):
        raise InputError(f"the study has {len(tables)} [[{kind}s]], counted from 1.")
    table, by_state = tables[number - 1], {"event": "set", "transfer": "medium"}.get(kind)
    timings = ("time",) if kind == "dose" else TIMING_KEYS
    if key == by_state and state:
        table.setdefault(key, {})[state] = value
    elif (kind, key, state) == ("dose", "", ""):
        table["amount"] = value
    elif key in timings and not state:
        for replaced in (*timings, *TABLE_KEYS):
            table.pop(replaced, None)
        table[key] = value
    else:
        keys = [*timings, *(["keep"] if kind == "transfer" else [])]
        keys += [f"{by_state}.STATE"] if by_state else []
        raise InputError(f"after {kind}.{number} and a dot, write one of {', '.join(keys)}.")


def _set_element(
    document: dict[str, Any], parsed: ParsedStudy, name: str, index: tuple[int, ...], value: Any
) -> None:
    """Replace one element of the array `name`, in one experiment or wherever the array is given."""
    experiments = document.get("experiments", {})
    owner, _, rest = name.partition(".")
    own = bool(rest) and owner in experiments
    local = rest if own else name
    section = "initial" if local.startswith(INITIAL) else "parameters"
    key = local.removeprefix(INITIAL)
    default = None
    if section == "initial" and key in parsed.states and key in parsed.shapes:
        default = np.asarray(parsed.states[key].initial, float)
    elif section == "parameters" and key in parsed.parameters:
        default = np.asarray(parsed.parameters[key].value)
    shared = document.get(section, {}).get(key, plain(default))
    overriding = [tables for tables in experiments.values() if key in tables.get(section, {})]
    for tables in [experiments[owner]] if own else [document, *overriding]:
        raw = tables.get(section, {}).get(key, shared)
        shape = given_shape(raw) if default is None else default.shape
        if not shape:
            raise InputError(f'there is no array "{local}".')
        if len(index) != len(shape) or np.greater_equal(index, shape).any():
            raise InputError(f"{local} has the shape {shape}, and its indices count from 0.")
        tables.setdefault(section, {})[key] = with_element(raw, shape, index, value)


def _set_in_tables(document: dict[str, Any], name: str, value: Any) -> None:
    experiments = document.get("experiments", {})
    owner, _, rest = name.partition(".")
    own = bool(rest) and owner in experiments
    local = rest if own else name
    section = "initial" if local.startswith(INITIAL) else "parameters"
    key = local.removeprefix(INITIAL)
    if local.startswith(EARLIER):
        chosen = experiments[owner] if own else document
        _set_earlier(chosen, [] if own else experiments.values(), local, value)
        return
    if own and is_of_entry(local):
        raise InputError(
            f'"{name}" cannot be set. Write "{local}" for all experiments. For one alone, give it '
            "a name of your own under [parameters], and set that."
        )
    if "." in key:
        raise InputError(
            f'"{name}" cannot be set. Name a parameter, a model option or initial.STATE, with an '
            "experiment's name and a dot before it if it is for that one alone."
        )
    for experiment in () if own else experiments.values():
        experiment.get(section, {}).pop(key, None)
    (experiments[owner] if own else document).setdefault(section, {})[key] = value


def _set_earlier(tables: dict[str, Any], others: Iterable[Any], local: str, value: Any) -> None:
    """Set one of the conditions of a steady start in `tables`, and in place of the `others`' own.

    If only some of the others start from a steady state, it holds for those alone.
    """
    name = local.removeprefix(EARLIER)
    starts = [one.get("initial", {}) for one in others]
    steady = [start for start in starts if start.get(STEADY, False) is not False]
    if not steady or tables.get("initial", {}).get(STEADY, False) is not False:
        for start in (start for start in steady if isinstance(start[STEADY], dict)):
            start[STEADY].pop(name, None)
        steady = [tables.setdefault("initial", {})]
    for start in steady:
        earlier = start.get(STEADY)
        start[STEADY] = (earlier if isinstance(earlier, dict) else {}) | {name: value}

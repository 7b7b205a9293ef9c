"""Reading the keys of `[initial]` that start a run from the steady state of earlier conditions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.errors import InputError, require_known
from debjax.inference.experiment import EARLIER
from debjax.models.parameters import DOMAINS
from debjax.study.locations import at
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.schema import shown
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import is_schedule, read_value

STEADY = "steady"
"""The key that holds the earlier conditions."""
STEADY_EXCEPT = "steady_except"
"""The key that lists the states which keep their starting values."""
STEADY_KEYS = (STEADY, STEADY_EXCEPT)
"""Both keys. A model that has a state of either name takes it as that state."""


def read_steady_starts(parsed: ParsedStudy) -> None:
    """Add the earlier conditions as settings, and note which experiments start from them."""
    shared = _read_table(parsed, parsed.keys.initial, None)
    for name in parsed.starts:
        table = parsed.keys.experiments.get(name, {}).get("initial", {})
        own = _read_table(parsed, table, name)
        if (shared | own).get(STEADY):
            parsed.steady_starts[name] = (shared | own).get(STEADY_EXCEPT, ())
        elif own.get(STEADY_EXCEPT):
            raise _lone_exception(f"experiments.{name}.initial")
    if STEADY not in shared and shared.get(STEADY_EXCEPT) and not parsed.steady_starts:
        raise _lone_exception("initial")


def _lone_exception(heading: str) -> InputError:
    return InputError(
        f"[{heading}] {STEADY_EXCEPT}: it is for a start from a steady state. Add {STEADY} = "
        "{ D = 0.1 } with the earlier conditions, or remove it."
    )


def _read_table(
    parsed: ParsedStudy, table: Mapping[str, Any], experiment: str | None
) -> dict[str, Any]:
    """Read one `[initial]` table. Return whether it is steady, and its exceptions, if it says."""
    path = ("experiments", experiment, "initial") if experiment else ("initial",)
    heading = f"[{'.'.join(path)}]"
    given = {k: table[k] for k in STEADY_KEYS if k in table and k not in parsed.states}
    found: dict[str, Any] = {}
    if STEADY in given:
        if not isinstance(conditions := given[STEADY], bool | Mapping):
            raise InputError(
                f"{heading} {STEADY}: it takes the earlier conditions, as in {{ D = 0.1 }}, or "
                f"true or false, and not {shown(conditions)}."
            )
        found[STEADY] = conditions is not False
        for name, raw in ({} if isinstance(conditions, bool) else conditions).items():
            place = f"{heading} {STEADY}.{name}"
            with at(place):
                blank = {"place": place, "path": (*path, STEADY, name), "experiment": experiment}
                parsed.settings.append(_read_condition(parsed, str(name), raw, blank))
    if STEADY_EXCEPT in given:
        with at(f"{heading} {STEADY_EXCEPT}"):
            found[STEADY_EXCEPT] = _read_exceptions(parsed, given[STEADY_EXCEPT])
    return found


def _read_condition(parsed: ParsedStudy, name: str, raw: Any, blank: dict[str, Any]) -> Setting:
    if name in parsed.states:
        raise InputError(
            "that is a state, and the conditions are parameters. Its value under [initial] is the "
            "inoculum. To change it once the culture is steady, add an event at the start."
        )
    own = {one.local: one for one in parsed.settings if one.local.isidentifier()}
    require_known(name, [*parsed.parameters, *own], "parameter")
    if name in parsed.shapes or (name in own and own[name].shape):
        raise InputError(
            "that is an array, and a condition is one number. Make a name of your own the "
            "condition, and give the array a formula that reads it."
        )
    if is_schedule(raw):
        raise InputError("a steady state needs constant conditions, and this is a schedule.")
    domain, default = DOMAINS["real"], math.nan
    if parameter := parsed.parameters.get(name):
        domain, default = parameter.domain, float(np.asarray(parameter.value))
    value = read_value(raw, parsed.sources)
    return Setting(EARLIER + name, value=value, domain=domain, default=default, **blank)


def _read_exceptions(parsed: ParsedStudy, raw: Any) -> tuple[str, ...]:
    if not isinstance(raw, list) or not all(isinstance(name, str) for name in raw):
        raise InputError(f'it takes a list of states, such as ["CO2"], and not {shown(raw)}.')
    for name in raw:
        require_known(name, parsed.states, "state")
    if {*raw} == parsed.states.keys():
        raise InputError("it leaves no state to come to rest. List only some of them.")
    return tuple(name for name in parsed.states if name in raw)

"""Chains by the names of their levels."""

from collections.abc import Mapping, Sequence
from typing import Any

from debjax.errors import InputError, require_known
from debjax.models.chain import Chain
from debjax.models.entry import Entry
from debjax.models.kinetics import DEBf, DEBfQuasi, Droop, MarrPirt, Monod, Pirt
from debjax.models.level import KineticLevel, Level
from debjax.models.lumped import LumpedDEB
from debjax.models.structured.cell_population import DividingCells
from debjax.models.structured.daphnia import Daphnia
from debjax.models.structured.deb_cohorts import COHORTS, StructuredDEB
from debjax.models.structured.rotifer import Rotifers
from debjax.models.uptake import HollingI, HollingII, HollingIII, Ivlev, SeveralPrey, Uptake
from debjax.models.vessels import Batch, Chemostat

VESSELS = {"chemostat": Chemostat, "batch": Batch}

_MOST_LEVELS = 20
_KINETICS: Mapping[str, tuple[type[KineticLevel], str]] = {
    "monod": (Monod, "food chain with neither maintenance nor reserves"),
    "marr-pirt": (MarrPirt, "food chain with maintenance paid from biomass"),
    "pirt": (Pirt, "Marr-Pirt, reporting Pirt's yield and maintenance coefficient"),
    "droop": (Droop, "food chain with a cell quota and no maintenance"),
    "debf": (DEBf, "Dynamic Energy Budget food chain, with reserves and maintenance"),
    "debf-quasi": (DEBfQuasi, "DEBf with reserves that follow the food at once"),
    "deb-lumped": (LumpedDEB, "DEB chain of dividing cells at their stable size distribution"),
    "deb-structured": (StructuredDEB, "DEB chain of dividing cells, by reserve and length"),
}
# These bring their own feeding and their own defaults.
_POPULATIONS: Mapping[str, type[Level]] = {
    "rotifer": Rotifers,
    "daphnia": Daphnia,
    "dividing-cells": DividingCells,
}
_LEVELS = {name: kind for name, (kind, _) in _KINETICS.items()} | dict(_POPULATIONS)
_DISK, _SWITCHING = "holling-2", "switching"
_LAWS = {_DISK: HollingII, "holling-1": HollingI, "holling-3": HollingIII, "ivlev": Ivlev}
# Table 2 of Kooi and Kooijman (1994): the prey, then the predator.
_PUBLISHED = (
    {"mu_m": 0.5, "y_m": 0.4, "k": 8.0, "m": 0.0, "g": 80.0, "l_d": 0.63},
    {"mu_m": 0.2, "y_m": 0.6, "k": 9.0, "m": 0.05, "g": 1.0, "l_d": 50.4},
)
_SHARED_OPTIONS = {"vessel": "chemostat", "response": _DISK, "diets": []}
_RESOLUTIONS = {"cohorts": COHORTS, "cells": 200}


def _mixed_chain(
    kinetics: Sequence[str], vessel: str, response: Any, diets: Any, **resolutions: int
) -> Chain:
    if not isinstance(kinetics, list | tuple) or not 1 <= len(kinetics) <= _MOST_LEVELS:
        raise InputError('kinetics must list a name for each level, such as ["monod", "debf"].')
    require_known(str(vessel), VESSELS, "vessel")
    count = len(kinetics)
    responses = response if isinstance(response, list | tuple) else [response] * count
    if len(responses) != count:
        raise InputError(f"response takes one name, or a list of {count}: one for each level.")
    diets = diets or [[i] for i in range(count)]
    if not _is_list(diets) or len(diets) != count or not all(map(_is_list, diets)):
        raise InputError(
            f"diets must list what each of the {count} levels eats, such as [[0], [0, 1]]."
        )
    levels = [
        _level(i, str(name), str(responses[i]), list(diets[i]), resolutions)
        for i, name in enumerate(kinetics)
    ]
    return Chain(levels, VESSELS[vessel]())


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _level(
    below: int, name: str, response: str, diet: list[int], resolutions: Mapping[str, int]
) -> Level:
    require_known(name, _LEVELS, "kinetics")
    kind: Any = _LEVELS[name]
    own = {key: value for key, value in resolutions.items() if key in kind.__dataclass_fields__}
    if name in _POPULATIONS:
        if response != _DISK or diet != [below]:
            raise InputError(f'a {name} level eats the level below, with the response "{_DISK}".')
        return kind(**own)
    level = kind(law=_law(response, diet, below), **own)
    published, known = _PUBLISHED[below] if below < len(_PUBLISHED) else {}, level.parameters()
    return level.with_parameters({k: v for k, v in published.items() if k in known})


def _law(response: str, diet: list[int], below: int) -> Uptake:
    require_known(response, [*_LAWS, _SWITCHING], "response")
    if response == _SWITCHING and len(diet) < 2:
        raise InputError(
            f"level {below + 1} has one prey, so it cannot switch. Give it more under diets, or "
            f'list a response for each level, as in ["{_DISK}", "{_SWITCHING}"].'
        )
    if diet == [below]:
        return _LAWS[response]()
    if response not in (_DISK, _SWITCHING):
        raise InputError(
            f'level {below + 1} has a diet of its own, so its response is "{_DISK}" or '
            f'"{_SWITCHING}", not "{response}".'
        )
    return SeveralPrey(diet, switching=1.0 if response == _SWITCHING else None)


def _uniform_chain(kinetics: str) -> Entry:
    def build(levels: int, **options: Any) -> Chain:
        if type(levels) is not int or not 1 <= levels <= _MOST_LEVELS:
            raise InputError(f"levels must be a whole number, 1 to {_MOST_LEVELS}, not {levels!r}.")
        return _mixed_chain([kinetics] * levels, **options)

    kind, summary = _KINETICS[kinetics]
    own = {key: value for key, value in _RESOLUTIONS.items() if key in kind.__dataclass_fields__}
    return Entry(summary, build, {"levels": 2, **_SHARED_OPTIONS, **own})


ENTRIES: Mapping[str, Entry] = {
    **{name: _uniform_chain(name) for name in _KINETICS},
    "chain": Entry(
        "food chain whose levels each have their own kinetics",
        _mixed_chain,
        {"kinetics": ["monod", "debf"], **_SHARED_OPTIONS, **_RESOLUTIONS},
    ),
}


def chain_options(chain: Chain) -> dict[str, Any]:
    """The options of `chain` that come nearest to these levels. Unknown kinds give `None`."""

    def name_of(item: Any, kinds: Mapping[str, Any]) -> str | None:
        return next((name for name, kind in kinds.items() if kind is type(item)), None)

    def response(level: Level) -> str | None:
        law = level.law if isinstance(level, KineticLevel) else HollingII()
        if isinstance(law, SeveralPrey):
            return _DISK if law.switching is None else _SWITCHING
        return name_of(law, _LAWS)

    options = {
        "kinetics": [name_of(level, _LEVELS) for level in chain.levels],
        "vessel": name_of(chain.vessel, VESSELS),
    }
    if set(responses := [response(level) for level in chain.levels]) != {_DISK}:
        options["response"] = responses
    if any(level.prey() for level in chain.levels):
        options["diets"] = [list(level.prey() or [i]) for i, level in enumerate(chain.levels)]
    return options

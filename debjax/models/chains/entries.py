"""The catalogue's food chains, which are built from the names of their levels' kinetics."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

from debjax.errors import InputError, require_known
from debjax.models.chains.chain import Chain, numbered_tiers, tier_below
from debjax.models.chains.diet import FURTHER, Food
from debjax.models.chains.kinetics import DEBf, DEBfQuasi, Droop, MarrPirt, Monod, Pirt
from debjax.models.chains.level import KineticLevel, Level
from debjax.models.chains.lumped import LumpedDEB
from debjax.models.chains.uptake import HollingI, HollingII, HollingIII, Ivlev, SeveralPrey, Uptake
from debjax.models.chains.vessels import Batch, Chemostat, FedBatch
from debjax.models.entry import Entry
from debjax.models.stoichiometry.uptake import Complementary, Substitutable
from debjax.models.structured.deb_cohorts import COHORTS, StructuredDEB

VESSELS = {"chemostat": Chemostat, "batch": Batch, "fed-batch": FedBatch}

_MOST_LEVELS = 20
# Each kind of level, with its summary. Each name is also a model: a chain of such levels alone.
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
_RESERVES = "multi-reserve"
# These bring their own feeding and their own defaults, and are imported when a chain has one.
_POPULATIONS = {
    "rotifer": "debjax.models.structured.rotifer:Rotifers",
    "daphnia": "debjax.models.structured.daphnia:Daphnia",
    "dividing-cells": "debjax.models.structured.cell_population:DividingCells",
    _RESERVES: "debjax.models.stoichiometry.multi_reserve:MultiReserve",
}
_DISK = "holling-2"  # the default response
_SWITCHING = "switching"  # the response of `SeveralPrey` with switching
_LAWS = {_DISK: HollingII, "holling-1": HollingI, "holling-3": HollingIII, "ivlev": Ivlev}
_SYNTHESIZING_UNITS = {"complementary": Complementary, "substitutable": Substitutable}
# Table 2 of Kooi and Kooijman (1994): the prey, then the predator.
_PUBLISHED = (
    {"mu_m": 0.5, "y_m": 0.4, "k": 8.0, "m": 0.0, "g": 80.0, "l_d": 0.63},
    {"mu_m": 0.2, "y_m": 0.6, "k": 9.0, "m": 0.05, "g": 1.0, "l_d": 50.4},
)
# Illustrative: slower than the prey above where food is plenty, and faster where it is scarce.
_GLEANER = {"mu_m2": 0.3, "k2": 2.0}
_SHARED_OPTIONS = {"vessel": "chemostat", "response": _DISK, "diets": []}
# The options that set how finely a structured level is discretised.
_RESOLUTIONS = {"cohorts": COHORTS, "cells": 200}


def _mixed_chain(
    kinetics: Sequence[Any], vessel: str, response: Any, diets: Any, **resolutions: int
) -> Chain:
    """Build a chain from a name for each level, with the published parameters as defaults."""
    groups = [one if _is_list(one) else [one] for one in kinetics] if _is_list(kinetics) else []
    names = [str(name) for group in groups for name in group]
    tiers = numbered_tiers(groups)
    count = len(names)
    if not 1 <= count <= _MOST_LEVELS:
        raise InputError('kinetics must list a name for each level, such as ["monod", "debf"].')
    require_known(str(vessel), VESSELS, "vessel")
    responses = response if isinstance(response, list | tuple) else [response] * count
    if len(responses) != count:
        raise InputError(f"response takes one name, or a list of {count}: one for each level.")
    if diets and not (_is_list(diets) and len(diets) == count and all(map(_is_list, diets))):
        raise InputError(
            f"diets must list what each of the {count} levels eats, such as [[0], [0, 1]]."
        )

    def species(trophic_level: int, i: int) -> Level:
        name = names[i - 1]
        law = str(responses[i - 1])
        below = list(tier_below(tiers, i))
        require_known(name, [*_KINETICS, *_POPULATIONS], "kinetics")
        two_substrates = trophic_level == 0 and (name == _RESERVES or law in _SYNTHESIZING_UNITS)
        if diets:
            diet = list(diets[i - 1])
        elif two_substrates:
            diet = [0, FURTHER[0]]
        else:
            diet = below
        kind: Any = _level_class(name)
        own = {key: value for key, value in resolutions.items() if key in kind.__dataclass_fields__}
        if name == _RESERVES and law == _DISK:
            return kind(diet)
        if name not in _KINETICS:
            if law != _DISK or diet != below:
                raise InputError(
                    f'a {name} level eats the level below, with the response "{_DISK}".'
                )
            return kind(**own)
        level = kind(law=_law(law, diet, below, i), **own)
        published = _PUBLISHED[trophic_level] if trophic_level < len(_PUBLISHED) else {}
        if two_substrates and law in _SYNTHESIZING_UNITS:
            published = published | {f"k_{letter}": published["k"] for letter in FURTHER}
        known = level.parameters()
        return level.with_parameters({k: v for k, v in published.items() if k in known})

    levels = [[species(trophic_level, i) for i in tier] for trophic_level, tier in enumerate(tiers)]
    return Chain(levels, VESSELS[vessel]())


def _level_class(name: str) -> type[Level]:
    """Return the class of a level by its name, and import its module if need be."""
    return _KINETICS[name][0] if name in _KINETICS else pkgutil.resolve_name(_POPULATIONS[name])


def _is_list(value: Any) -> bool:
    """Say whether a value is a list or tuple that is not empty."""
    return isinstance(value, list | tuple) and len(value) > 0


def _law(response: str, diet: Sequence[Food], below: list[int], level: int) -> Uptake:
    """Build the named functional response for a level, and check that it suits the diet."""
    several = [_SWITCHING, *_SYNTHESIZING_UNITS]
    require_known(response, [*_LAWS, *several], "response")
    if response in several and len(diet) < 2:
        fault = "it cannot switch" if response == _SWITCHING else "it has nothing to merge"
        raise InputError(
            f"level {level} has one prey, so {fault}. Give it more under diets, or list a "
            f'response for each level, as in ["{_DISK}", "{response}"].'
        )
    if response in _SYNTHESIZING_UNITS:
        return _SYNTHESIZING_UNITS[response](diet)
    if diet == below and response in _LAWS:
        return _LAWS[response]()
    if response not in (_DISK, _SWITCHING):
        raise InputError(
            f'level {level} has a diet of its own, so its response is "{_DISK}" or one of '
            f'{", ".join(several)}; not "{response}".'
        )
    return SeveralPrey(diet, switching=1.0 if response == _SWITCHING else None)


def _count(value: Any, name: str, least: int = 1) -> int:
    """Check that the option `name` is a whole number in the allowed range, and return it."""
    if type(value) is not int or not least <= value <= _MOST_LEVELS:
        raise InputError(
            f"{name} must be a whole number, {least} to {_MOST_LEVELS}, not {value!r}."
        )
    return value


def _competitors(species: int, kinetics: Any, **options: Any) -> Chain:
    """Build the model `competition`, in which all species share one trophic level."""
    names = kinetics if _is_list(kinetics) else [kinetics] * _count(species, "species", 2)
    if len(names) != _count(species, "species", 2):
        raise InputError(f"kinetics takes one name, or a list of {species}: one for each species.")
    options |= _RESOLUTIONS
    chain = _mixed_chain([names], **options)
    has_kinetic_parameters = isinstance(chain.levels[1], KineticLevel)
    return chain.with_parameters(_GLEANER) if has_kinetic_parameters else chain


def _several_reserves(nutrients: int, vessel: str) -> Chain:
    """Build the model `multi-reserve`, which is one population on several nutrients."""
    diet = [0, *FURTHER[: _count(nutrients, "nutrients") - 1]]
    return _mixed_chain([_RESERVES], vessel, _DISK, [diet])


def _uniform_chain(kinetics: str) -> Entry:
    """Make the entry for a chain whose levels all have the same kinetics."""

    def build(levels: int, **options: Any) -> Chain:
        return _mixed_chain([kinetics] * _count(levels, "levels"), **options)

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
    "competition": Entry(
        "species that compete for one substrate",
        _competitors,
        {"species": 2, "kinetics": "monod", **_SHARED_OPTIONS},
    ),
    _RESERVES: Entry(
        "population with a reserve for each of several nutrients",
        _several_reserves,
        {"nutrients": 2, "vessel": "chemostat"},
    ),
}


def chain_options(chain: Chain) -> dict[str, Any]:
    """Find the options of the model `chain` that come nearest to a given chain.

    A level, response or vessel that is not built in is named `None`.
    """

    def name_of(item: Any, kinds: Mapping[str, Any]) -> str | None:
        return next((name for name, kind in kinds.items() if kind is type(item)), None)

    def response(level: Level) -> str | None:
        law = level.law if isinstance(level, KineticLevel) else HollingII()
        if isinstance(law, SeveralPrey):
            return _DISK if law.switching is None else _SWITCHING
        return name_of(law, _LAWS | _SYNTHESIZING_UNITS)

    def kinetics(level: Level) -> str | None:
        names = (*_KINETICS, *_POPULATIONS)
        return next((name for name in names if _level_class(name) is type(level)), None)

    groups = [[kinetics(chain.levels[i - 1]) for i in tier] for tier in chain.tiers]
    options = {
        "kinetics": [group if len(group) > 1 else group[0] for group in groups],
        "vessel": name_of(chain.vessel, VESSELS),
    }
    if set(responses := [response(level) for level in chain.levels]) != {_DISK}:
        options["response"] = responses
    if any(level.prey() for level in chain.levels):
        options["diets"] = [
            list(level.prey() or tier_below(chain.tiers, i))
            for i, level in enumerate(chain.levels, 1)
        ]
    return options

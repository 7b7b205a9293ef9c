"""The built-in models by name."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from debjax.errors import InputError, require_known
from debjax.models.chain import Chain
from debjax.models.kinetics import DEBf, DEBfQuasi, Droop, MarrPirt, Monod, Pirt
from debjax.models.level import Level
from debjax.models.lumped import LumpedDEB
from debjax.models.monod_herbert import MonodHerbert
from debjax.models.protocol import Model
from debjax.models.vessels import Batch, Chemostat

_MOST_LEVELS = 20
_VESSELS = {"chemostat": Chemostat, "batch": Batch}
_KINETICS: Mapping[str, tuple[type[Level], str]] = {
    "monod": (Monod, "food chain with neither maintenance nor reserves"),
    "marr-pirt": (MarrPirt, "food chain with maintenance paid from biomass"),
    "pirt": (Pirt, "Marr-Pirt, reporting Pirt's yield and maintenance coefficient"),
    "droop": (Droop, "food chain with a cell quota and no maintenance"),
    "debf": (DEBf, "Dynamic Energy Budget food chain, with reserves and maintenance"),
    "debf-quasi": (DEBfQuasi, "DEBf with reserves that follow the food at once"),
    "deb-lumped": (LumpedDEB, "DEB chain of dividing cells at their stable size distribution"),
}
# Table 2 of Kooi and Kooijman (1994): the prey, then the predator.
_PUBLISHED = (
    {"mu_m": 0.5, "y_m": 0.4, "k": 8.0, "m": 0.0, "g": 80.0, "l_d": 0.63},
    {"mu_m": 0.2, "y_m": 0.6, "k": 9.0, "m": 0.05, "g": 1.0, "l_d": 50.4},
)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A way to build a model: `build` takes the `options`, whose defaults are listed."""

    summary: str
    build: Callable[..., Model]
    options: Mapping[str, Any]

    def __call__(self, options: Mapping[str, Any]) -> Model:
        for name in options:
            require_known(name, self.options, "model option")
        return self.build(**{**self.options, **options})


def _mixed_chain(kinetics: Sequence[str], vessel: str) -> Chain:
    if not isinstance(kinetics, list | tuple) or not 1 <= len(kinetics) <= _MOST_LEVELS:
        raise InputError('kinetics must list a name for each level, such as ["monod", "debf"].')
    require_known(str(vessel), _VESSELS, "vessel")
    levels = []
    for i, name in enumerate(kinetics):
        require_known(str(name), _KINETICS, "kinetics")
        level = _KINETICS[name][0]()
        published = _PUBLISHED[i] if i < len(_PUBLISHED) else {}
        known = level.parameters()
        levels.append(level.with_parameters({k: v for k, v in published.items() if k in known}))
    return Chain(levels, _VESSELS[vessel]())


def _uniform_chain(kinetics: str) -> Entry:
    def build(levels: int, vessel: str) -> Chain:
        if type(levels) is not int or not 1 <= levels <= _MOST_LEVELS:
            raise InputError(f"levels must be a whole number, 1 to {_MOST_LEVELS}, not {levels!r}.")
        return _mixed_chain([kinetics] * levels, vessel)

    return Entry(_KINETICS[kinetics][1], build, {"levels": 2, "vessel": "chemostat"})


CATALOGUE: Mapping[str, Entry] = {
    **{name: _uniform_chain(name) for name in _KINETICS},
    "chain": Entry(
        "food chain whose levels each have their own kinetics",
        _mixed_chain,
        {"kinetics": ["monod", "debf"], "vessel": "chemostat"},
    ),
    "monod-herbert": Entry("rotifers on supplied algae, without size structure", MonodHerbert, {}),
}


def model(name: str, **options: Any) -> Model:
    """A built-in model with its default parameters.

    Examples:
        >>> list(model("monod", levels=1).parameters())
        ['D', 'x_r', 'mu_m1', 'y_m1', 'k1']
    """
    require_known(name, CATALOGUE, "model")
    return CATALOGUE[name](options)


def identify(built: Model) -> dict[str, Any] | None:
    """The name and options that build this model again, parameters aside, if it is built in."""
    if type(built) is Chain:
        names = {kind: name for name, (kind, _) in _KINETICS.items()}
        vessels = {kind: name for name, kind in _VESSELS.items()}
        kinetics = [names.get(type(level)) for level in built.levels]
        if None in kinetics or type(built.vessel) not in vessels:
            return None
        return {"name": "chain", "kinetics": kinetics, "vessel": vessels[type(built.vessel)]}
    return next(({"name": k} for k, v in CATALOGUE.items() if v.build is type(built)), None)

"""The dilution, and the interval between transfers, at which a species washes out."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, cast

import numpy as np
import scipy.optimize

from debjax.dynamics.transfers.community import Group
from debjax.dynamics.transfers.cycle import LARGEST_MULTIPLIER, TransferCycle
from debjax.dynamics.transfers.period_map import MapSettings

type Control = Literal["keep", "stretch"]
"""The field of `MapSettings` that is varied."""

# The logarithms between which each control is searched.
_RANGES = {"keep": (-np.log(LARGEST_MULTIPLIER), 0.0), "stretch": (-np.log(1e4), np.log(1e3))}
# An established culture is tried this far beyond the limit of a rare one, as a logarithm.
_BEYOND = 0.01
_MOST_TRIES = 80


@dataclasses.dataclass(frozen=True)
class Limit:
    """The value of a control at which a rare species just makes up for its losses.

    Attributes:
        value: The share that is kept, or the factor on every period.
        rising: Whether the species does better at greater values, as it usually does.
    """

    value: float
    rising: bool = True


def host_of(species: Group, cycles: Sequence[TransferCycle]) -> TransferCycle | None:
    """Return the emptiest cycle in which a species can grow: for a predator, that of its prey.

    If it can grow in none, this is the emptiest cycle that lacks it.
    """
    lacking = [one for one in cycles if species not in one.present and one.turns == 1]
    lacking = [one for one in lacking if one.attracts] or lacking
    feeding = (
        one for one in lacking if one.invasion(species) > one.surviving_share(species) * 1.001
    )
    return next(feeding, next(iter(lacking), None))


def invasion_limit(
    host: TransferCycle, species: Group, control: Control, now: float, near: Limit | None = None
) -> Limit | None:
    """Find where the species' multiplier in the `host` is 1, by Brent's method.

    The search widens from the control's value `now`, or from a limit that is known to be `near`. It
    gives `None` if the multiplier stays on one side of 1 for as far as the host can be followed.
    """
    followed = {np.log(now): host}
    known: dict[float, float] = {}

    def growth(level: float) -> float:
        if level not in known:
            nearest = followed[min(followed, key=lambda other: abs(other - level))]
            cycle = nearest.under(_changed(host.conditions, control, level))
            if cycle is not None:
                followed[level] = cycle
            factor = np.nan if cycle is None else cycle.invasion(species)
            known[level] = float(np.log(np.maximum(factor, 1e-300)))
        return known[level]

    lowest, highest = _RANGES[control]
    start = float(np.clip(np.log(near.value if near else now), lowest, highest))
    step = 0.1 if near else 0.5
    if np.isnan(growth(start)):
        return None
    usual = -1.0 if growth(start) > 0 else 1.0
    for sign in (usual, -usual):
        level, stride = start, step
        while stride > 1e-3 * step:
            further = float(np.clip(level + sign * stride, lowest, highest))
            if further == level:
                break
            if np.isnan(growth(further)):  # the host is lost on the way, so close in on there
                lowest, highest = (further, highest) if sign < 0 else (lowest, further)
                stride = abs(further - level) / 4
            elif growth(further) * growth(start) <= 0:
                return _located(growth, level, further, host.community.map.noise, sign == usual)
            else:
                level, stride = further, 2 * stride
    return None


def established_limit(
    resident: TransferCycle, control: Control, now: float, limit: Limit
) -> float | None:
    """Return how far an established culture lasts beyond the `limit` of a rare one, if it does.

    That happens where a dense culture grows better than a thin one, as on an inhibiting substrate.
    Its cycle is followed from the value `now` in steps, which are halved wherever it is lost.
    """
    sign = -1.0 if limit.rising else 1.0
    level, beyond = np.log(now), np.log(limit.value) + sign * _BEYOND
    lowest, highest = _RANGES[control]
    stride = max(abs(beyond - level) / 3, _BEYOND)
    for _ in range(_MOST_TRIES):
        passed = sign * (level - beyond) >= 0
        if stride < (1e-7 if passed else _BEYOND / 4):
            return float(np.exp(level)) if passed else None
        further = float(np.clip(level + sign * stride, lowest, highest))
        cycle = resident.under(_changed(resident.conditions, control, further))
        if cycle is None or further == level:
            stride /= 3
        else:
            resident, level = cycle, further
    return None


def _located(
    growth: Callable[[float], float], first: float, last: float, noise: float, rising: bool
) -> Limit | None:
    try:
        level = cast(float, scipy.optimize.brentq(growth, first, last, xtol=noise))
    except ValueError:  # the host was lost between the two
        return None
    return Limit(float(np.exp(level)), rising)


def _changed(conditions: MapSettings, control: Control, level: float) -> MapSettings:
    return conditions._replace(**{control: float(np.exp(level))})

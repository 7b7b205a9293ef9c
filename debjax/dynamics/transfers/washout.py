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


def resident_for(species: Group, cycles: Sequence[TransferCycle]) -> TransferCycle | None:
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
    resident: TransferCycle, species: Group, control: Control, now: float, near: Limit | None = None
) -> Limit | None:
    """Find where the species' multiplier in the `resident` is 1, by Brent's method.

    The search widens from the control's value `now`, or from a limit that is known to be `near`. It
    gives `None` if the multiplier stays on one side of 1 as far as the cycle can be followed.
    """
    followed = {np.log(now): resident}
    known: dict[float, float] = {}

    def growth(log_value: float) -> float:
        if log_value not in known:
            nearest = followed[min(followed, key=lambda other: abs(other - log_value))]
            cycle = nearest.under(_changed(resident.conditions, control, log_value))
            if cycle is not None:
                followed[log_value] = cycle
            factor = np.nan if cycle is None else cycle.invasion(species)
            known[log_value] = float(np.log(np.maximum(factor, 1e-300)))
        return known[log_value]

    lowest, highest = _RANGES[control]
    start = float(np.clip(np.log(near.value if near else now), lowest, highest))
    step = 0.1 if near else 0.5
    if np.isnan(growth(start)):
        return None
    usual = -1.0 if growth(start) > 0 else 1.0
    for sign in (usual, -usual):
        log_value, step_size = start, step
        while step_size > 1e-3 * step:
            further = float(np.clip(log_value + sign * step_size, lowest, highest))
            if further == log_value:
                break
            if np.isnan(
                growth(further)
            ):  # the resident cycle is lost on the way, so close in on there
                lowest, highest = (further, highest) if sign < 0 else (lowest, further)
                step_size = abs(further - log_value) / 4
            elif growth(further) * growth(start) <= 0:
                return _located(
                    growth, log_value, further, resident.community.map.noise, sign == usual
                )
            else:
                log_value, step_size = further, 2 * step_size
    return None


def established_limit(
    established: TransferCycle, control: Control, now: float, limit: Limit
) -> float | None:
    """Return how far an established culture lasts beyond the `limit` of a rare one, if it does.

    That happens where a dense culture grows better than a thin one, as on an inhibiting substrate.
    Its cycle is followed from the value `now` in steps, which are halved wherever it is lost.
    """
    sign = -1.0 if limit.rising else 1.0
    log_value, beyond = np.log(now), np.log(limit.value) + sign * _BEYOND
    lowest, highest = _RANGES[control]
    step_size = max(abs(beyond - log_value) / 3, _BEYOND)
    for _ in range(_MOST_TRIES):
        passed = sign * (log_value - beyond) >= 0
        if step_size < (1e-7 if passed else _BEYOND / 4):
            return float(np.exp(log_value)) if passed else None
        further = float(np.clip(log_value + sign * step_size, lowest, highest))
        cycle = established.under(_changed(established.conditions, control, further))
        if cycle is None or further == log_value:
            step_size /= 3
        else:
            established, log_value = cycle, further
    return None


def _located(
    growth: Callable[[float], float], first: float, last: float, noise: float, rising: bool
) -> Limit | None:
    try:
        log_value = cast(float, scipy.optimize.brentq(growth, first, last, xtol=noise))
    except ValueError:  # the resident cycle was lost between the two
        return None
    return Limit(float(np.exp(log_value)), rising)


def _changed(conditions: MapSettings, control: Control, log_value: float) -> MapSettings:
    return conditions._replace(**{control: float(np.exp(log_value))})

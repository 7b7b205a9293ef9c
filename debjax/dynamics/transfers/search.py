"""Finding every cycle of a routine, and the one that an inoculum leads to."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np

from debjax.dynamics.bifurcation.regimes import UNDETERMINED, WASHOUT
from debjax.dynamics.transfers.community import Community, Group
from debjax.dynamics.transfers.cycle import TransferCycle
from debjax.dynamics.transfers.newton import fixed_point
from debjax.dynamics.transfers.period_map import MapSettings, Point
from debjax.numerics.ode.status import Status

_STARTS = 8  # the random starts of Newton's method for each combination of species
_WARM_UP = 12  # the cycles that a culture goes through before Newton's method takes over
_PERIODS = 1000  # the most cycles for which an inoculum is followed
_LARGE_PERIODS = 80
_MOST_TURNS = 16  # the longest pattern of cycles that is recognised
_SAME = 1e-5  # cycles whose states differ by less than this share are one
_SCARCE = 1e-6  # a declining species below this share of its typical size is dying out
_UNBOUNDED = 1e40  # a state above this multiple of its typical size grows without bound


@dataclasses.dataclass(frozen=True)
class Fate:
    """What becomes of an inoculum.

    Attributes:
        kind: `repeats` if it approaches a cycle; `irregular` if it keeps changing; `unbounded`;
            `stops` if the condition that ends a cycle no longer comes; or `fails`.
        history: The states at the start, and after each period that was followed.
        cycle: The cycle that it approaches, if it `repeats`.
        status: How the solve ended, if it `fails`.
    """

    kind: Literal["repeats", "irregular", "unbounded", "stops", "fails"]
    history: np.ndarray
    cycle: TransferCycle | None = None
    status: Status = Status.OK


def find_cycles(
    community: Community, conditions: MapSettings, rng: np.random.Generator, starts: int = _STARTS
) -> list[TransferCycle]:
    """Return the cycles of one period that Newton's method finds, the emptiest first.

    For each combination of species it starts from a culture that has been through some periods,
    and then from random points, which can also lead to unstable cycles.
    """
    period_map, found = community.map, []
    for absent in community.faces():
        x = np.where(community.mask(absent), 0.0, community.filled(conditions))
        guesses = [_history(community, x, conditions, _WARM_UP)[0][-1]]
        if not period_map.is_large:
            guesses += [x, *community.scattered(rng, starts * period_map.routine.timed, 3.0)]
        for guess in guesses:
            if (point := fixed_point(community, absent, guess, conditions)) is not None:
                add_cycle(found, TransferCycle(community, absent, point, conditions))
    return in_order(found)


def in_order(cycles: Sequence[TransferCycle]) -> list[TransferCycle]:
    """Sort cycles by their species, the emptiest first, and then by the size of those."""

    def key(cycle: TransferCycle) -> tuple:
        positions = [cycle.community.species.index(group) for group in cycle.present]
        return len(positions), positions, cycle.turns, cycle.point[cycle.community.living].sum()

    return sorted(cycles, key=key)


def add_cycle(found: list[TransferCycle], new: TransferCycle) -> TransferCycle:
    """Add a cycle unless it is known, and return the one that stands for it.

    Only one member of a continuum is kept.
    """
    community = new.community
    for one in (one for one in found if (one.absent, one.turns) == (new.absent, new.turns)):
        phases = _history(community, one.point, one.conditions, one.turns - 1)[0]
        if min(_distance(community, x, new.point, 1e-30) for x in phases) < _SAME:
            return one
        if not one.isolated and not new.isolated:
            return one
    found.append(new)
    return new


def fate_of(
    community: Community, x: Point, conditions: MapSettings, known: list[TransferCycle]
) -> Fate:
    """Follow a culture from `x` until it repeats itself. A new cycle is added to those `known`."""
    periods = _LARGE_PERIODS if community.map.is_large else _PERIODS
    history, ending = _history(community, x, conditions, periods)
    if isinstance(ending, Status):
        return Fate("fails", history, status=ending)
    if ending in ("unbounded", "stops"):
        return Fate(ending, history)
    last = history[-1]
    absent = community.absent_with(surviving(community, history))
    for turns in range(1, min(_MOST_TURNS, len(history) - 1) + 1):
        if _distance(community, last, history[-1 - turns]) > 1e-3:
            continue
        point = fixed_point(community, absent, last, conditions, turns)
        if point is None or _distance(community, point, last) > 1e-2:
            continue
        phases = _history(community, point, conditions, turns - 1)[0]
        if all(_distance(community, point, other) > _SAME for other in phases[1:]):
            cycle = TransferCycle(community, absent, point, conditions, turns)
            if not cycle.isolated:  # of a continuum, this is the member that matters
                known[:] = [one for one in known if one.isolated or one.absent != absent]
            if ending == "settled" or _holds(cycle, x):
                return Fate("repeats", history, add_cycle(known, cycle))
    # Near a threshold the approach is too slow to be seen through.
    for cycle in (one for one in known if one.turns == 1 and _holds(one, x)):
        gaps = np.array([_distance(community, y, cycle.point, 1.0) for y in history])
        late = gaps[len(gaps) // 2 :]
        quarter = len(late) // 2
        if (np.diff(late) < 0).all() or late[quarter:].max() < min(0.9 * late[:quarter].max(), 0.1):
            return Fate("repeats", history, cycle)
    return Fate("irregular", history)


def surviving(community: Community, history: np.ndarray) -> list[Group]:
    """Return the species that are not dying out at the end of a history."""

    def survives(species: Group) -> bool:
        own = community.mask(species)
        amounts = (history[:, own] / community.typical[own]).sum(axis=1)
        recent = amounts[-min(_MOST_TURNS, max(len(amounts) // 4, 1)) :]
        return bool(recent.max() > _SCARCE or amounts[-1] > amounts[len(amounts) // 2 - 1])

    return [species for species in community.species if survives(species)]


def regime_of(cycles: Sequence[TransferCycle], irregular: Sequence[Sequence[Group]] = ()) -> str:
    """Name what a culture does in the long run, from its cycles and any irregular courses."""
    lasting = [one for one in cycles if one.stable] or [one for one in cycles if one.neutral]
    names = Counter(_name(one) for one in lasting)
    words = [name if count == 1 else f"{name} ({count} cycles)" for name, count in names.items()]
    words += dict.fromkeys(_with_species("irregular", present) for present in irregular)
    return " or ".join(words) or UNDETERMINED


def _name(cycle: TransferCycle) -> str:
    if cycle.community.species and not cycle.present:
        return WASHOUT
    kind = "periodic" if cycle.turns == 1 else f"periodic over {cycle.turns} periods"
    return _with_species(kind, cycle.present)


def _with_species(kind: str, present: Sequence[Group]) -> str:
    names = ", ".join(name for species in present for name in species)
    return f"{kind}: {names}" if names else kind


def _holds(cycle: TransferCycle, inoculum: Point) -> bool:
    """Return whether a cycle is stable against all that is in this inoculum."""
    community = cycle.community
    rivals = [
        species
        for species in community.species
        if species not in cycle.present and inoculum[community.mask(species)].any()
    ]
    return cycle.attracts and all(cycle.invasion(species) < 1 for species in rivals)


def _history(
    community: Community, x: Point, conditions: MapSettings, periods: int
) -> tuple[np.ndarray, Literal["settled", "going", "unbounded", "stops"] | Status]:
    """Go through up to so many periods. Return the states after each, and why it ended."""
    history, running_totals = [x], community.mask(community.running_totals)
    for _ in range(periods):
        passage = community.map(x, conditions)
        if passage.status != Status.OK:
            return np.array(history), Status(int(passage.status))
        if not passage.ended:
            return np.array(history), "stops"
        previous, x = x, np.where(running_totals, x, passage.after)
        history.append(x)
        if (np.abs(x) > _UNBOUNDED * community.typical).any():
            return np.array(history), "unbounded"
        rising = community.totals(x) > (1 + 10 * community.map.noise) * community.totals(previous)
        still = _distance(community, x, previous) < 10 * community.map.noise
        if still and not (rising & community.living).any():
            return np.array(history), "settled"
    return np.array(history), "going"


def _distance(community: Community, x: Point, y: Point, least: float = _SCARCE) -> float:
    """Return the largest relative difference between two points.

    A species counts as having at `least` this share of its typical size.
    """
    floor = np.where(community.living, least, np.where(community.positive, max(least, 1e-4), 1.0))
    size = np.maximum(community.totals(np.abs(x)), community.totals(np.abs(y)))
    return float((community.totals(np.abs(x - y)) / (size + floor * community.typical)).max())

"""The limits of washout of each species under periodic transfers."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from debjax.dynamics.transfers.community import Group
from debjax.dynamics.transfers.cycle import LARGEST_MULTIPLIER, TransferCycle
from debjax.dynamics.transfers.routine import Routine
from debjax.dynamics.transfers.washout import Limit, established_limit, invasion_limit, resident_for


@dataclasses.dataclass(frozen=True)
class SpeciesLimits:
    """Where one species washes out.

    Attributes:
        species: Its states.
        resident: The cycle without it in which it must grow from rare.
        keep: The limit of the share that a transfer keeps, if there is one.
        stretch: The limit of the factor on the period, if there is one.
        established: For `keep` and `stretch`, any further limit of an established culture.
    """

    species: Group
    resident: TransferCycle
    keep: Limit | None
    stretch: Limit | None
    established: dict[str, float | None] = dataclasses.field(default_factory=dict)

    def values(self) -> dict[str, float]:
        """Return the limits of `keep` and of `every`, with NaN where there is none."""
        return {
            "keep": self.keep.value if self.keep else np.nan,
            "every": self.stretch.value * _every(self.resident) if self.stretch else np.nan,
        }

    def under(self, constants: np.ndarray) -> dict[str, float]:
        """Return those `values` for other constants nearby."""
        resident = self.resident.under(self.resident.conditions._replace(constants=constants))
        if resident is None:
            return dict.fromkeys(self.values(), np.nan)
        keep = self.keep and _keep_limit(resident, self.species)
        stretch = self.stretch and invasion_limit(
            resident, self.species, "stretch", 1.0, self.stretch
        )
        return SpeciesLimits(self.species, resident, keep, stretch).values()

    def entry(self, cycles: Sequence[TransferCycle]) -> dict[str, Any]:
        """Describe the limits for the summary."""
        stretch = self.established.get("stretch")
        return {
            "cycle": cycles.index(self.resident),
            "multiplier": self.resident.invasion(self.species),
            "keep_now": _keep_now(self.resident, self.species),
            **self.values(),
            "every_is_least": self.stretch is None or self.stretch.rising,
            "established_keep": self.established.get("keep"),
            "established_every": stretch and stretch * _every(self.resident),
        }


def washout_limits(
    cycles: Sequence[TransferCycle], routine: Routine | None, follows_clock: bool
) -> list[SpeciesLimits]:
    """Find where each species washes out. A turbidostat has no limits, as it waits for growth.

    Args:
        cycles: Those that the culture can repeat.
        routine: Its recurring events.
        follows_clock: Whether its equations change with the period of those events.
    """
    if not cycles or routine is None or not routine.timed:
        return []
    community, found = cycles[0].community, []
    for species in community.species:
        if (resident := resident_for(species, cycles)) is None:
            continue
        keep = _keep_limit(resident, species)
        # Equations that repeat with the period would no longer do so with another.
        stretch = None if follows_clock else invasion_limit(resident, species, "stretch", 1.0)
        established = {}
        with_it = {species, *resident.present}
        established_cycles = [one for one in cycles if set(one.present) == with_it and one.attracts]
        if established_cycles and not community.map.is_large:
            if keep and routine.diluting is not None:
                now = _keep_now(resident, species)
                established["keep"] = established_limit(established_cycles[-1], "keep", now, keep)
            if stretch:
                established["stretch"] = established_limit(
                    established_cycles[-1], "stretch", 1.0, stretch
                )
        found.append(SpeciesLimits(species, resident, keep, stretch, established))
    return found


def _keep_limit(resident: TransferCycle, species: Group) -> Limit | None:
    routine, now = resident.community.map.routine, _keep_now(resident, species)
    if not 0 <= now <= 1:
        return None
    if routine.diluting is not None:
        return invasion_limit(resident, species, "keep", max(now, 1e-50))
    # An event's formulas have no share to vary, so the rest of what they do is left as it is.
    multiplier = resident.invasion(species)
    return Limit(now / multiplier) if 0 < now <= multiplier < LARGEST_MULTIPLIER else None


def _keep_now(resident: TransferCycle, species: Group) -> float:
    """Return the share that is kept, or NaN if no one share describes the events."""
    period_map = resident.community.map
    routine = period_map.routine
    if routine.diluting is not None:
        return float(period_map.events(resident.conditions)[routine.diluting].keep.number)
    return np.nan if routine.inner else resident.surviving_share(species)


def _every(resident: TransferCycle) -> float:
    period_map = resident.community.map
    return float(period_map.events(resident.conditions)[period_map.routine.leading].every)

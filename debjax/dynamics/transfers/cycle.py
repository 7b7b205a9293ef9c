"""A repeating cycle: its Floquet multipliers, its invaders, and its course."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from debjax.dynamics.transfers.community import Community, Group
from debjax.dynamics.transfers.newton import fixed_point, linearised, sizes
from debjax.dynamics.transfers.period_map import SAMPLES, MapSettings, Passage, Point

LARGEST_MULTIPLIER = 1e100
"""An invader that multiplies by more than this in one cycle is said to multiply by this."""

_RARE = 1e-120  # the share of its typical size with which an invader is put in
_NEUTRAL = 1e-6  # a multiplier whose modulus is this near to 1 decides nothing
_MOST_POWERS = 60  # the most cycles that an invader on a grid gets to find its stable shape
# Gauss's rule on equal panels. A call holds a whole number of them, and then the end of the cycle.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANELS = (SAMPLES - 1) // len(_NODES)


class CycleCourse(NamedTuple):
    """The outputs over one cycle.

    Attributes:
        times: From 0, just after the events that ended the last cycle, to the period. The time of
            the events comes twice, for the values just before them and just after.
        outputs: Each output at those times.
        means: The mean of each output over time.
    """

    times: Float[np.ndarray, " times"]
    outputs: dict[str, Float[np.ndarray, " times"]]
    means: dict[str, float]


@dataclasses.dataclass(frozen=True, eq=False)
class TransferCycle:
    """A point to which the culture returns.

    Attributes:
        community: The structure of the period map.
        absent: The states that are 0 at that point, and stay so.
        point: The states just after the events that end the cycle.
        conditions: The constants, and any changes to the routine.
        turns: How many periods of the routine pass before it returns.
    """

    community: Community
    absent: frozenset[str]
    point: Point
    conditions: MapSettings
    turns: int = 1

    def under(self, conditions: MapSettings) -> "TransferCycle | None":
        """Return the cycle that this one becomes under nearby conditions, if it is found."""
        point = fixed_point(self.community, self.absent, self.point, conditions, self.turns)
        if point is None:
            return None
        return dataclasses.replace(self, point=point, conditions=conditions)

    @property
    def present(self) -> list[Group]:
        """The species that are in it."""
        return self.community.present_in(self.absent)

    @functools.cached_property
    def passage(self) -> Passage:
        """The last of its turns, with the period of them all."""
        return self.community.map.repeated(self.point, self.conditions, self.turns)

    @functools.cached_property
    def own_multipliers(self) -> Complex[np.ndarray, " _"]:
        """The multipliers of disturbances to what is present, without those of conserved totals."""
        community = self.community
        free = ~community.mask([*self.absent, *community.running_totals])
        jacobian = linearised(community, self.point, free, self.conditions, self.turns)[1]
        size = sizes(community, self.point, self.point)[free]
        if not np.isfinite(jacobian).all():
            return np.full(1, np.nan, complex)
        # A disturbance that keeps the totals stays in the null space of their weights.
        weights = community.laws(self.conditions)[:, free] * size
        weights /= np.abs(weights).max(axis=1, keepdims=True, initial=0.0) + 1e-300
        _, values, vectors = np.linalg.svd(weights)
        basis = vectors[(values > 1e-9).sum() :]
        return _by_modulus(np.linalg.eigvals(basis @ (jacobian * size / size[:, None]) @ basis.T))

    @functools.cached_property
    def multipliers(self) -> Complex[np.ndarray, " _"]:
        """Every Floquet multiplier, with those of the absent states, the largest first."""
        groups = self.community.groups_in(self.absent)
        return _by_modulus(np.concatenate([self.own_multipliers, *map(self._of_rare, groups)]))

    @property
    def attracts(self) -> bool:
        """Whether it is stable as long as nothing absent is added."""
        return bool((np.abs(self.own_multipliers) < 1 - _NEUTRAL).all())

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies out, even one that brings in an absent species."""
        return bool((np.abs(self.multipliers) < 1 - _NEUTRAL).all())

    @property
    def neutral(self) -> bool:
        """Whether its largest multiplier has the modulus 1, which leaves its stability open."""
        return bool(abs(np.abs(self.multipliers).max(initial=0.0) - 1) <= _NEUTRAL)

    @property
    def isolated(self) -> bool:
        """Whether it is not one of a continuum of cycles."""
        return not (np.abs(self.own_multipliers - 1) <= _NEUTRAL).any()

    def invasion(self, species: Group) -> float:
        """Return the factor by which an absent species would multiply in one cycle while rare."""
        return float(np.abs(self._of_rare(species)[0]))

    def surviving_share(self, species: Group) -> float:
        """Return the share of a rare species that the events at the end of the cycle leave."""
        own = self.community.mask(species)
        passage = self.community.map(self._with_rare(own), self.conditions)
        with np.errstate(all="ignore"):
            return float(passage.after[own].sum() / passage.before[own].sum())

    def course(self, calls: int = 16) -> CycleCourse:
        """Sample the outputs, at about `SAMPLES` times for each of the `calls` in each turn."""
        period_map, x, start = self.community.map, self.point, 0.0
        edges = np.arange(calls * _PANELS)[:, None]
        phases = ((edges + (1 + _NODES) / 2) / len(edges)).reshape(calls, -1)
        weights = np.tile(_WEIGHTS / 2 / len(edges), len(edges))
        first = self.passage.outputs
        times, rows = [np.zeros(1)], [{name: values[-1:] for name, values in first.items()}]
        integrals = dict.fromkeys(first, 0.0)
        for _ in range(self.turns):
            parts = [period_map(x, self.conditions, phases=np.append(one, 1.0)) for one in phases]
            last = parts[-1]
            inner = {k: np.concatenate([part.outputs[k][:-2] for part in parts]) for k in first}
            rows += [inner, {name: values[-2:] for name, values in last.outputs.items()}]
            times.append(start + last.period * np.append(phases, [1.0, 1.0]))
            integrals = {k: v + last.period * weights @ inner[k] for k, v in integrals.items()}
            x, start = last.after, start + last.period
        outputs = {name: np.concatenate([row[name] for row in rows]) for name in first}
        for name in self.community.running_totals:
            outputs[name][0] = self.point[self.community.slices[name]][0]
        return CycleCourse(
            np.concatenate(times), outputs, {k: v / start for k, v in integrals.items()}
        )

    @functools.cached_property
    def _rare_multipliers(self) -> dict[Group, np.ndarray]:
        return {}

    def _of_rare(self, group: Group) -> Complex[np.ndarray, " _"]:
        """Return the multipliers of a group of absent states, the largest first."""
        if group not in self._rare_multipliers:
            self._rare_multipliers[group] = self._invaded_by(group)
        return self._rare_multipliers[group]

    def _with_rare(self, own: np.ndarray) -> Point:
        community = self.community
        shape = community.filled(self.conditions)
        shape = np.where(community.totals(shape) > 0, shape, 1.0)
        return np.where(
            own, _RARE * community.typical * shape / community.totals(shape), self.point
        )

    def _invaded_by(self, group: Group) -> np.ndarray:
        community, own = self.community, self.community.mask(group)
        x = self._with_rare(own)
        if own.sum() > len(group):
            return np.array([self._by_powers(x, own)], complex)
        passage = community.map.repeated(x, self.conditions, self.turns, np.diag(x)[own])
        if not passage.ok:
            return np.full(1, np.nan, complex)
        if (passage.after[own] / x[own]).max() > LARGEST_MULTIPLIER:  # it is rare no longer
            return np.array([LARGEST_MULTIPLIER], complex)
        block = passage.tangents[:, own] / x[own]
        return _by_modulus(np.linalg.eigvals(block) if np.isfinite(block).all() else [np.nan])

    def _by_powers(self, x: Point, own: np.ndarray) -> float:
        """Return the leading multiplier of a rare population on a grid, by the power method."""
        factors = []
        for _ in range(_MOST_POWERS):
            after = self.community.map.repeated(x, self.conditions, self.turns).after
            factors.append(after[own].sum() / x[own].sum())
            settled = len(factors) > 1 and abs(factors[-1] - factors[-2]) < 1e-6 * factors[-1]
            if settled or not 0 < factors[-1] < LARGEST_MULTIPLIER:
                return min(factors[-1], LARGEST_MULTIPLIER)
            x = np.where(own, after / factors[-1], self.point)
        return float(np.exp(np.log(factors[_MOST_POWERS // 2 :]).mean()))


def name_of(species: Group) -> str:
    """Return the name by which a species is reported, which is that of its first state."""
    return species[0]


def _by_modulus(values: np.ndarray | list[float]) -> Complex[np.ndarray, " _"]:
    values = np.asarray(values, complex)
    return values[np.argsort(-np.abs(values), kind="stable")]

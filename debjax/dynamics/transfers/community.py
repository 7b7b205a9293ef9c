"""What a period map preserves: the absence of species, conserved totals, and running totals."""

import functools
import itertools
from collections.abc import Collection, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import law_of
from debjax.dynamics.transfers.period_map import MapSettings, Passage, PeriodMap, Point
from debjax.errors import InputError
from debjax.numerics.null_spaces import echelon
from debjax.numerics.ode.status import Status

type Group = tuple[str, ...]
"""States that give rise to each other, such as the stages of one species. Most are one state."""

_MOST_SPECIES = 8
_SAMPLES = 4  # the random points at which a property of the map is tested
_EXACT = 1e-7  # a scaled derivative below this is 0


class Community:
    """The structure of a period map, found from its values at random points.

    Attributes:
        map: The `PeriodMap`.
        typical: For each entry, a size that its state has near the start.
        running_totals: The states that only add up what happens, and that nothing reads.
        species: The groups of states that stay 0 once they are 0, and that can multiply.
    """

    def __init__(self, period_map: PeriodMap):
        self.map = period_map
        system = period_map.system
        self.slices, self.layout = system.slices, system.layout
        self.positive = np.array(self.layout.positive)
        start = period_map.start(period_map.usual)
        first = period_map(start, period_map.usual)
        self.typical = self._typical(start, first)
        even = self.typical / self.totals(np.ones(len(start)))
        self._centre = np.where(self.totals(np.abs(start)) > 0, start, even)
        self._samples = self.scattered(np.random.default_rng(0), _SAMPLES, 0.5)
        self._closures: dict[frozenset[str], frozenset[str]] = {}

        jacobians = self._jacobians(period_map.usual)
        self.running_totals = [
            name for name in self.slices if self._is_running_total(name, jacobians)
        ]
        self._laws = self._conserved(jacobians)
        can_vanish = system.system.positive - set(self.running_totals)
        self._emptiest = self._closure(can_vanish)
        self._groups = self._find_groups()
        multiplying = [group for group in self._groups if self._multiplies(group)]
        self.species = multiplying or [g for g in self._groups if self._is_inherited(g)]
        if len(self.species) > _MOST_SPECIES:
            raise InputError(
                f"the cycles of more than {_MOST_SPECIES} species, in every combination, are too "
                "many to search. Use simulate."
            )
        # What is part of a conserved total need not vanish with the species.
        lasting = np.abs(self._laws).sum(axis=0) > 0
        alive = set(itertools.chain(*self.species))
        self._emptiest -= {k for k, span in self.slices.items() if lasting[span].any()} - alive

    def mask(self, names: Collection[str]) -> Bool[np.ndarray, " n"]:
        """Return a mask of the entries of these states."""
        mask = np.zeros(self.map.size, bool)
        for name in names:
            mask[self.slices[name]] = True
        return mask

    def totals(self, x: Point) -> Point:
        """Replace each grid cell's entry by the sum over its population."""
        x = np.array(x, float)
        for first, last in self.layout.spans:
            x[first:last] = x[first:last].sum()
        return x

    @functools.cached_property
    def living(self) -> Bool[np.ndarray, " n"]:
        """A mask of the entries of every species."""
        return self.mask(list(itertools.chain(*self.species)))

    def faces(self) -> Iterator[frozenset[str]]:
        """Yield the absent states for each possible combination of species, the emptiest first."""
        for count in range(len(self.species) + 1):
            for present in itertools.combinations(self.species, count):
                absent = self.absent_with(present)
                if self.present_in(absent) == list(present):
                    yield absent

    def absent_with(self, present: Collection[Group]) -> frozenset[str]:
        """Return the states that stay 0 where only these species are put in."""
        return self._closure(self._emptiest.difference(*present))

    def present_in(self, absent: Collection[str]) -> list[Group]:
        """Return the species that are not among the `absent` states."""
        return [group for group in self.species if group[0] not in absent]

    def groups_in(self, absent: Collection[str]) -> list[Group]:
        """Return the groups that the `absent` states fall into, whether species or not."""
        return [group for group in self._groups if group[0] in absent]

    def laws(self, conditions: MapSettings) -> Float[np.ndarray, "laws n"]:
        """Return the weights of the sums that a cycle leaves unchanged, under these conditions."""
        if not len(self._laws) or conditions is self.map.usual or self.map.is_large:
            return self._laws
        return self._conserved(self._jacobians(conditions))

    def law_formulas(self) -> list[str]:
        """Return the conserved sums as text, with a grid's cells as their population."""
        rows = self._laws[:, [span.start for span in self.slices.values()]]
        sizes = self.typical[[span.start for span in self.slices.values()]]
        terms = [(name,) for name in self.slices]
        return [law_of(terms, row).formula() for row in echelon(rows * sizes) / sizes]

    def filled(self, conditions: MapSettings) -> Point:
        """Return the inoculum, with a typical amount of any species that it lacks."""
        start = self.map.start(conditions)
        return np.where(self.living & (self.totals(start) == 0), self._centre, start)

    def scattered(self, rng: np.random.Generator, count: int, spread: float) -> np.ndarray:
        """Draw points with every state present, whose logarithms are normal about the start's."""
        moves = np.array([self.mask([name]) for name in self.slices], float)
        return self._centre * np.exp(spread * rng.standard_normal((count, len(moves))) @ moves)

    def _typical(self, start: Point, first: Passage) -> Point:
        sizes = self.totals(np.abs(start))
        for reached in (first.before, first.after) if first.ok else ():
            # Unchecked growth must not set the scale, so a state that is there grows only so far.
            most = np.where(sizes > 0, 1e3 * sizes, np.inf)
            sizes = np.clip(self.totals(np.abs(reached)), sizes, most)
        return np.where(sizes > 1e-100, sizes, np.asarray(self.map.system.scale))

    def _jacobians(self, conditions: MapSettings) -> list[tuple[Point, Passage]]:
        """Return a few points, each with its passage and the tangents to a typical change."""
        samples = self._samples[: 1 if self.map.is_large else None]
        found = [(x, self.map(x, conditions, np.diag(self.typical))) for x in samples]
        return [
            (x, passage)
            for x, passage in found
            if passage.status == Status.OK and np.isfinite(passage.tangents).all()
        ]

    def _is_running_total(self, name: str, jacobians: list[tuple[Point, Passage]]) -> bool:
        own = self.mask([name])
        if own.sum() > 1 or not jacobians:
            return False
        for _, passage in jacobians:
            if np.abs(passage.tangents[own] / self.typical - own).max() > _EXACT:
                return False
        # A switch may read it all the same, as a lag reads an age.
        x, passage = jacobians[0]
        for value in (0.0, 1e6 * self.typical):
            other = self.map(np.where(own, value, x), self.map.usual).after
            if not np.allclose(other[~own], passage.after[~own], 1e3 * self.map.noise, 0):
                return False
        return True

    def _conserved(self, jacobians: list[tuple[Point, Passage]]) -> np.ndarray:
        """Return the common left null vectors of the Jacobians of the change over one cycle."""
        free = ~self.mask(self.running_totals)
        if not jacobians or not free.any():
            return np.zeros((0, self.map.size))
        changes = [
            np.vstack([passage.tangents - np.diag(self.typical), passage.after - x]) / self.typical
            for x, passage in jacobians
        ]
        rows = np.vstack(changes)[:, free]
        rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1.0)
        _, singular_values, vectors = np.linalg.svd(rows, full_matrices=False)
        null = vectors[singular_values < max(_EXACT, 10 * self.map.noise)]
        laws = np.zeros((len(null), self.map.size))
        laws[:, free] = np.where(np.abs(null) > _EXACT, null, 0.0) / self.typical[free]
        return laws

    def _closure(self, names: Collection[str]) -> frozenset[str]:
        """Return the largest set of these states that stay 0 if they all start at 0."""
        names = frozenset(names)
        if names not in self._closures:
            starts = np.where(
                self.mask(names), 0.0, self._samples[: 1 if self.map.is_large else None]
            )
            ends = [self.map(x, self.map.usual) for x in starts]
            fed = np.any([end.after > 0 for end in ends], axis=0)
            kept = frozenset(name for name in names if not fed[self.slices[name]].any())
            self._closures[names] = names if kept == names else self._closure(kept)
        return self._closures[names]

    def _find_groups(self) -> list[Group]:
        names = [name for name in self.slices if name in self._emptiest]
        seeded = {k: self._emptiest - self._closure(self._emptiest - {k}) for k in names}
        groups = (tuple(k for k in names if k in seeded[one] and one in seeded[k]) for one in names)
        return list(dict.fromkeys(groups))

    def _multiplies(self, group: Group) -> bool:
        """Return whether more of these states makes them gain faster, at any of many points."""
        own = self.mask(group)
        points = self.scattered(np.random.default_rng(1), 32, 3.0)
        points = np.where(own, 1e-3 * points, points)
        gains = np.asarray(_self_gain(self.map.system, points, own))
        return bool((gains > 0).any())

    def _is_inherited(self, group: Group) -> bool:
        """Return whether nothing else gives rise to these states, and a cycle leaves some."""
        left = self.map(self._samples[0], self.map.usual).after[self.mask(group)].any()
        return bool(left) and self._closure(group) == set(group)


@eqx.filter_jit
def _self_gain(system: AutonomousSystem, points: np.ndarray, own: np.ndarray) -> Array:
    """Return how the total rate of the states marked `own` rises with their size, at each point."""

    def gain(x: Array) -> Array:
        rates = jax.jvp(system.rates, (x,), (x * own,))[1] * own
        # The flows between the cells of a grid cancel, but for round-off.
        return rates.sum() - 1e-9 * abs(rates).sum()

    return jax.lax.map(gain, points)

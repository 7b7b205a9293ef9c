"""Which sets of states stay absent once they are absent."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.problem import RARE, ContinuationProblem, Linearisation, Mask, Places
from debjax.errors import InputError

_MOST_FACES = 512
FED = RARE**0.4
"""An absent state is being fed if it gains more than this."""


class BoundaryFaces:
    """All the faces of a family, found from its rates at random states.

    Attributes:
        members: each state's entries. Those of an array count apart, unless it is a grid.
        all: from the emptiest to the fullest.
        species: the smallest sets of states that can be absent.
        typical: a place with every state present.
    """

    def __init__(self, family: ContinuationProblem):
        self.family, self.members = family, {}
        layout = family.chart.layout
        for name, own in family.slices.items():
            entries = np.arange(own.start, own.stop)
            if len(entries) == 1 or (own.start, own.stop) in layout.spans:
                self.members[name] = entries
            else:
                self.members |= {f"{name}[{i}]": entries[i : i + 1] for i in range(len(entries))}
        x = np.array(family.start)
        for entries in self.members.values():
            if layout.positive[entries[0]]:
                x[entries] = x[entries].mean() or 1 / len(entries)
        middle = [axis.spread(1)[0] for axis in family.axes]
        self.typical = np.append(family.chart.coordinates(x), middle)
        self._known: dict[frozenset[str], BoundaryFace] = {}

        # A rate that divides by a rare state may hide a face, so they are sought from both ends.
        positive = [k for k, entries in self.members.items() if layout.positive[entries[0]]]
        starts = [positive, *([name] for name in positive)]
        found, pending = set(), [self.within(frozenset(names)).absent for names in starts]
        while pending:
            if (absent := pending.pop()) not in found:
                found.add(absent)
                pending += [self.within(absent - {name}).absent for name in absent]
                pending += [self.within(absent | other).absent for other in found]
            if len(found) > _MOST_FACES:
                raise InputError(
                    f"the model's species can be absent in over {_MOST_FACES} combinations, which "
                    "are too many to search. Use a model with fewer species."
                )
        ordered = sorted(found, key=lambda absent: (-len(absent), sorted(absent)))
        self.all = [self.within(absent) for absent in ordered]
        self.species = [a for a in ordered if a and not any(b and b < a for b in ordered)]

    @functools.cached_property
    def organisms(self) -> list[str]:
        """The states of the `species`, and any others that can be absent and can multiply."""

        def multiplies(name: str) -> bool:
            z, face = (
                self.scattered(np.random.default_rng(0), 8, 1.0),
                BoundaryFace(self, frozenset([name])),
            )
            few = self.family.mapped(_rates, z - 5 * self.direction(name), np.zeros_like(face.mask))
            none = self.family.mapped(_rates, face.place(z[:, face.free]), face.mask)
            return bool(((few - none)[:, face.mask].sum(axis=1) > 1e-9 * np.abs(few).max(1)).any())

        known = frozenset().union(*self.species)
        return [
            k for k in self.members if k in known or (k in self.all[0].absent and multiplies(k))
        ]

    def within(self, absent: frozenset[str]) -> "BoundaryFace":
        """The face on which as many of these states as can be are absent, and no others."""
        if absent not in self._known:
            face = BoundaryFace(self, absent)
            z = face.place(self.scattered(np.random.default_rng(0), 8, 1.0)[:, face.free])
            fed = (self.family.mapped(_rates, z, face.mask) > FED).any(axis=0)
            kept = frozenset(name for name in absent if not fed[self.members[name]].any())
            self._known[absent] = face if kept == absent else self.within(kept)
        return self._known[absent]

    def direction(self, name: str) -> Places:
        """The move that raises the logarithm of a state's total by 1."""
        move = np.zeros_like(self.typical)
        move[self.members[name]] = len(self.members[name]) ** -0.5
        return move

    def scattered(self, rng: np.random.Generator, count: int, spread: float | np.ndarray) -> Places:
        """Places whose states are about the typical ones."""
        moves = np.array([self.direction(name) for name in self.members])
        return self.typical + (spread * rng.standard_normal((count, len(moves)))) @ moves


@dataclasses.dataclass(frozen=True, eq=False)
class BoundaryFace:
    """The states with some `absent`. Its points are the `free` entries of a place."""

    faces: BoundaryFaces
    absent: frozenset[str]

    @property
    def family(self) -> ContinuationProblem:
        """The one that it belongs to."""
        return self.faces.family

    @functools.cached_property
    def mask(self) -> Mask:
        """Which entries are absent."""
        mask = np.zeros(self.family.size, bool)
        for name in self.absent:
            mask[self.faces.members[name]] = True
        return mask

    @functools.cached_property
    def present(self) -> np.ndarray:
        """The entries of the other states."""
        return np.flatnonzero(~self.mask)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """Those, and the entries of the axes."""
        return np.append(self.present, np.arange(self.family.size, len(self.faces.typical)))

    @property
    def living(self) -> tuple[str, ...]:
        """The organisms that are present."""
        return tuple(name for name in self.faces.organisms if name not in self.absent)

    @functools.cached_property
    def singles(self) -> tuple[Mask, Mask]:
        """Which present entries are positive states without a grid; and which of those are fed."""
        single, fed = np.zeros((2, self.family.size), bool)
        for name, entries in self.faces.members.items():
            single[entries] = len(entries) == 1 and self.family.chart.layout.positive[entries[0]]
            fed[entries] = single[entries] & (name not in self.living)
        return single[self.present], fed[self.present]

    def place(self, points: np.ndarray) -> Places:
        """The whole place of each point."""
        z = np.full((*points.shape[:-1], len(self.faces.typical)), RARE)
        z[..., self.free] = points
        return z

    def linear(self, points: np.ndarray, constants: np.ndarray | None = None) -> Linearisation:
        """`Family.linear`, for all the states."""
        return self.family.linear(self.place(points), self.mask, constants)

    def own(self, linear: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """The velocities of the present states, and their derivatives by the free entries."""
        rows = self.present
        return linear.velocity[..., rows], linear.jacobian[..., rows[:, None], self.free]

    def outputs(self, points: np.ndarray, constants: np.ndarray | None = None) -> dict:
        """`Family.outputs`."""
        return self.family.outputs(self.place(points), self.mask, constants)


def _rates(family: ContinuationProblem, z: Array, absent: Array) -> Array:
    flat = family.model_at(z, jnp.asarray(family.constants))
    return flat.rates(family.chart.states(z[: family.size], absent))

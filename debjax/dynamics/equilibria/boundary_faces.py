"""The invariant boundary faces of a model: sets of states that stay 0 once they are 0."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.problem import RARE, ContinuationProblem, Linearisation, Mask, Places
from debjax.errors import InputError
from debjax.numerics.nonlinear.coordinates import ContinuationParameter

_MOST_FACES = 512
FED = RARE**0.4
"""An absent state is being fed if it gains more than this."""


class BoundaryFaces:
    """All the invariant faces of a problem, found from its rates at random states.

    Attributes:
        problem: The `ContinuationProblem`.
        members: The entries of each state. Those of an array count apart, unless it is a grid.
        all: The faces, from the one with most states absent to the one with fewest.
        species: The smallest sets of states that can be absent.
        typical: A place with every state present, near the model's start.
    """

    def __init__(self, problem: ContinuationProblem):
        self.problem = problem
        self.members = {}
        layout = problem.transform.layout
        for name, span in problem.slices.items():
            entries = np.arange(span.start, span.stop)
            if len(entries) == 1 or (span.start, span.stop) in layout.spans:
                self.members[name] = entries
            else:
                self.members |= {f"{name}[{i}]": entries[i : i + 1] for i in range(len(entries))}
        x = np.array(problem.start)
        for entries in self.members.values():
            if layout.positive[entries[0]]:
                x[entries] = x[entries].mean() or 1 / len(entries)
        middle = [axis.spread(1)[0] for axis in problem.axes]
        self.typical = np.append(problem.transform.coordinates(x), middle)
        self._known: dict[frozenset[str], BoundaryFace] = {}

        # A rate that divides by a rare state may hide a face, so they are sought from both ends.
        positive = [k for k, entries in self.members.items() if layout.positive[entries[0]]]
        starts = [positive, *([name] for name in positive)]
        found = set()
        pending = [self.within(frozenset(names)).absent for names in starts]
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
            z = self.scattered(np.random.default_rng(0), count=8, spread=1.0)
            face = BoundaryFace(self, frozenset([name]))
            few = self.problem.mapped(
                _rates, z - 5 * self.direction(name), np.zeros_like(face.mask)
            )
            none = self.problem.mapped(_rates, face.place(z[:, face.free]), face.mask)
            return bool(((few - none)[:, face.mask].sum(axis=1) > 1e-9 * np.abs(few).max(1)).any())

        known = frozenset().union(*self.species)
        return [
            k for k in self.members if k in known or (k in self.all[0].absent and multiplies(k))
        ]

    def changed(
        self, constants: np.ndarray | None = None, axes: Sequence[ContinuationParameter] = ()
    ) -> Self:
        """Return the same faces, of the problem with other constants or other ends to its axes."""
        other = copy.copy(self)
        other.organisms = self.organisms
        other.problem = self.problem.changed(constants, axes or self.problem.axes)
        known = dict(self._known)
        twins = {face: BoundaryFace(other, face.absent) for face in known.values()}
        other._known = {absent: twins[face] for absent, face in known.items()}
        other.all = [twins[face] for face in self.all]
        return other

    def within(self, absent: frozenset[str]) -> "BoundaryFace":
        """Return the invariant face on which as many of these states as can be are absent.

        No other state is absent on it.
        """
        if absent not in self._known:
            face = BoundaryFace(self, absent)
            z = face.place(
                self.scattered(np.random.default_rng(0), count=8, spread=1.0)[:, face.free]
            )
            fed = (self.problem.mapped(_rates, z, face.mask) > FED).any(axis=0)
            kept = frozenset(name for name in absent if not fed[self.members[name]].any())
            self._known[absent] = face if kept == absent else self.within(kept)
        return self._known[absent]

    def direction(self, name: str) -> Places:
        """Return the change of coordinates that raises the logarithm of a state's total by 1."""
        move = np.zeros_like(self.typical)
        move[self.members[name]] = len(self.members[name]) ** -0.5
        return move

    def scattered(self, rng: np.random.Generator, count: int, spread: float | np.ndarray) -> Places:
        """Draw places whose states' coordinates are normal about the `typical` ones."""
        moves = np.array([self.direction(name) for name in self.members])
        return self.typical + (spread * rng.standard_normal((count, len(moves)))) @ moves


@dataclasses.dataclass(frozen=True, eq=False)
class BoundaryFace:
    """The part of the state space on which the states named in `absent` are 0.

    A point of the face is the `free` entries of a place.
    """

    faces: BoundaryFaces
    absent: frozenset[str]

    @property
    def problem(self) -> ContinuationProblem:
        """The `ContinuationProblem` that this face belongs to."""
        return self.faces.problem

    @functools.cached_property
    def mask(self) -> Mask:
        """A mask of the entries that are absent."""
        mask = np.zeros(self.problem.size, bool)
        for name in self.absent:
            mask[self.faces.members[name]] = True
        return mask

    @functools.cached_property
    def present(self) -> np.ndarray:
        """The indices of the entries that are present."""
        return np.flatnonzero(~self.mask)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The indices in a place of the present entries and of the continuation parameters."""
        return np.append(self.present, np.arange(self.problem.size, len(self.faces.typical)))

    @property
    def living(self) -> tuple[str, ...]:
        """The names of the organisms that are present."""
        return tuple(name for name in self.faces.organisms if name not in self.absent)

    @functools.cached_property
    def singles(self) -> tuple[Mask, Mask]:
        """Two masks of the present entries.

        The first marks the positive states without a grid. The second marks those of them that are
        not organisms, and so are fed, as a substrate is.
        """
        single, fed = np.zeros((2, self.problem.size), bool)
        for name, entries in self.faces.members.items():
            single[entries] = (
                len(entries) == 1 and self.problem.transform.layout.positive[entries[0]]
            )
            fed[entries] = single[entries] & (name not in self.living)
        return single[self.present], fed[self.present]

    def place(self, points: np.ndarray) -> Places:
        """Return the whole place of each point, with `RARE` for the absent entries."""
        z = np.full((*points.shape[:-1], len(self.faces.typical)), RARE)
        z[..., self.free] = points
        return z

    def linear(self, points: np.ndarray, constants: np.ndarray | None = None) -> Linearisation:
        """Linearise the vector field of all the states, absent ones too, at points of this face."""
        return self.problem.linear(self.place(points), self.mask, constants)

    def own(self, linear: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """Restrict a linearisation to this face: present rows, and `free` columns."""
        rows = self.present
        return linear.velocity[..., rows], linear.jacobian[..., rows[:, None], self.free]

    def outputs(self, points: np.ndarray, constants: np.ndarray | None = None) -> dict:
        """Return the model's scalar outputs at points of this face."""
        return self.problem.outputs(self.place(points), self.mask, constants)


def _rates(problem: ContinuationProblem, z: Array, absent: Array) -> Array:
    autonomous = problem.model_at(z, jnp.asarray(problem.constants))
    return autonomous.rates(problem.transform.states(z[: problem.size], absent))

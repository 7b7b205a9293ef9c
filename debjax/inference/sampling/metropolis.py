"""Metropolis-Hastings steps, which need no gradient: a random walk, and jumps from a mixture.

Several chains step together, so that their solves share SIMD lanes. Where a jump would land does
not depend on the chain, so all those solves are done beforehand, on another core if there is one.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import Points, Target


def alternating(steps: int) -> Bool[np.ndarray, " steps"]:
    """Strides and jumps in turn."""
    return np.arange(steps) % 2 == 1


class Moves(NamedTuple):
    """How to propose.

    Attributes:
        mixture: jumps are drawn from it, and a stride takes the shape of a part nearby.
        reach: a long stride's length, as a share of that part's spread.
        jumping: which steps are jumps.
        power: the target's density is raised to it.
    """

    mixture: Mixture
    reach: Float[np.ndarray, ""]
    jumping: Bool[np.ndarray, " steps"]
    power: Float[np.ndarray, ""]


class Path(NamedTuple):
    """Where each step of each chain ended, and what happened to its proposal."""

    points: Float[np.ndarray, "chains steps unknowns"]
    accepted: Bool[np.ndarray, "chains steps"]
    failed: Bool[np.ndarray, "chains steps"]


class _Places(NamedTuple):
    """Points with their log densities: the target's, the mixture's, and that of each part."""

    points: Points
    heights: Any
    proposed: Any
    parts: Any
    failed: Any

    @classmethod
    def at(cls, points: Points, target: Target, mixture: Mixture) -> "_Places":
        (heights, failed), parts = target(points), mixture.log_parts(points)
        top = parts.max(axis=-1)
        proposed = top + np.log(np.exp(parts - top[..., None]).sum(axis=-1))
        return cls(points, heights, proposed, parts, failed)


class Plan(NamedTuple):
    """All that is random in one run of the moves, with the axes (step, chain).

    Attributes:
        landings: where each jump would land.
        strides: each stride, before it takes the shape of a part.
        gumbels: choose that part, in proportion to its density where the chain is.
        thresholds: a step is accepted if the log of its ratio is above this.
    """

    landings: _Places | None
    strides: Float[np.ndarray, "strides chains unknowns"]
    gumbels: Float[np.ndarray, "strides chains parts"]
    thresholds: Float[np.ndarray, "steps chains"]


def plan(target: Target, moves: Moves, rngs: Sequence[np.random.Generator]) -> Plan:
    """Draw the random numbers of one chain from each generator, and solve at the landings."""
    mixture, jumps, strides = moves.mixture, moves.jumping.sum(), (~moves.jumping).sum()
    parts, size = mixture.centres.shape

    def of_chain(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        # Some strides are much shorter, for where the posterior is thinner than any part.
        lengths = moves.reach * 2 ** rng.uniform(-2.5, 1, (strides, 1))
        return (
            mixture.draw(rng, jumps),
            lengths * rng.standard_normal((strides, size)),
            rng.gumbel(size=(strides, parts)),
            -rng.exponential(size=len(moves.jumping)),
        )

    landings, *rest = (np.stack(rows, axis=1) for rows in zip(*map(of_chain, rngs), strict=True))
    return Plan(_Places.at(landings, target, mixture) if jumps else None, *rest)


def plans_ahead(
    target: Target, moves: Moves, rngs: Sequence[Sequence[np.random.Generator]]
) -> Iterator[Plan]:
    """A `plan` for each row of generators, made in another thread while earlier ones are used."""
    pool = ThreadPoolExecutor(1)
    try:
        yield from pool.map(lambda own: plan(target, moves, own), rngs)
    finally:
        pool.shutdown(cancel_futures=True)


def metropolis(target: Target, starts: Points, moves: Moves, planned: Plan) -> Path:
    """Take the steps. Each leaves the powered target exactly invariant, whatever the mixture."""
    mixture, chains = moves.mixture, np.arange(len(starts))
    here, steps, jumps = _Places.at(starts, target, mixture), [], 0
    for step, (jump, threshold) in enumerate(zip(moves.jumping, planned.thresholds, strict=True)):
        if jump and planned.landings is not None:
            there, choice = _Places(*(rows[jumps] for rows in planned.landings)), 0.0
            jumps += 1
        else:
            part = np.argmax(here.parts + planned.gumbels[step - jumps], axis=1)
            stride = np.matvec(mixture.roots[part], planned.strides[step - jumps])
            there = _Places.at(here.points + stride, target, mixture)
            choice = there.parts[chains, part] - here.parts[chains, part]
        # A jump back has the mixture's density; a stride back must first choose the same part.
        back = here.proposed - there.proposed + choice
        with np.errstate(invalid="ignore"):  # both may be points that cannot be solved
            accepted = threshold < moves.power * (there.heights - here.heights) + back
        if accepted.any():
            pairs = zip(there, here, strict=True)
            here = _Places(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
        steps.append((here.points, accepted, there.failed))
    return Path(*(np.stack(rows, axis=1) for rows in zip(*steps, strict=True)))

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
from debjax.inference.sampling.target import Points, UnconstrainedPosterior


def alternating(steps: int) -> Bool[np.ndarray, " steps"]:
    """Strides and jumps in turn."""
    return np.arange(steps) % 2 == 1


class Proposals(NamedTuple):
    """How to propose.

    Attributes:
        mixture: jumps are drawn from it, and a stride takes the shape of a part nearby.
        scale: a long stride's length, as a share of that part's spread.
        independent: which steps are jumps.
        inverse_temperature: the target's density is raised to it.
    """

    mixture: Mixture
    scale: Float[np.ndarray, ""]
    independent: Bool[np.ndarray, " steps"]
    inverse_temperature: Float[np.ndarray, ""]


class MetropolisPath(NamedTuple):
    """Where each step of each chain ended, and what happened to its proposal."""

    points: Float[np.ndarray, "chains steps unknowns"]
    accepted: Bool[np.ndarray, "chains steps"]
    failed: Bool[np.ndarray, "chains steps"]


class _Places(NamedTuple):
    """Points with their log densities: the target's, the mixture's, and that of each part."""

    points: Points
    log_densities: Any
    proposed: Any
    components: Any
    failed: Any

    @classmethod
    def at(cls, points: Points, target: UnconstrainedPosterior, mixture: Mixture) -> "_Places":
        (log_densities, failed), components = target(points), mixture.log_components(points)
        top = components.max(axis=-1)
        proposed = top + np.log(np.exp(components - top[..., None]).sum(axis=-1))
        return cls(points, log_densities, proposed, components, failed)


class ProposalPlan(NamedTuple):
    """All that is random in one run of the moves, with the axes (step, chain).

    Attributes:
        landings: where each jump would land.
        walk_steps: each stride, before it takes the shape of a part.
        gumbels: choose that part, in proportion to its density where the chain is.
        thresholds: a step is accepted if the log of its ratio is above this.
    """

    landings: _Places | None
    walk_steps: Float[np.ndarray, "strides chains unknowns"]
    gumbels: Float[np.ndarray, "strides chains parts"]
    thresholds: Float[np.ndarray, "steps chains"]


def plan(
    target: UnconstrainedPosterior, proposals: Proposals, rngs: Sequence[np.random.Generator]
) -> ProposalPlan:
    """Draw the random numbers of one chain from each generator, and solve at the landings."""
    mixture, jumps, walk_steps = (
        proposals.mixture,
        proposals.independent.sum(),
        (~proposals.independent).sum(),
    )
    components, size = mixture.centres.shape

    def of_chain(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        # Some strides are much shorter, for where the posterior is thinner than any part.
        lengths = proposals.scale * 2 ** rng.uniform(-2.5, 1, (walk_steps, 1))
        return (
            mixture.draw(rng, jumps),
            lengths * rng.standard_normal((walk_steps, size)),
            rng.gumbel(size=(walk_steps, components)),
            -rng.exponential(size=len(proposals.independent)),
        )

    landings, *rest = (np.stack(rows, axis=1) for rows in zip(*map(of_chain, rngs), strict=True))
    return ProposalPlan(_Places.at(landings, target, mixture) if jumps else None, *rest)


def plans_ahead(
    target: UnconstrainedPosterior,
    proposals: Proposals,
    rngs: Sequence[Sequence[np.random.Generator]],
) -> Iterator[ProposalPlan]:
    """A `plan` for each row of generators, made in another thread while earlier ones are used."""
    pool = ThreadPoolExecutor(1)
    try:
        yield from pool.map(lambda own: plan(target, proposals, own), rngs)
    finally:
        pool.shutdown(cancel_futures=True)


def metropolis(
    target: UnconstrainedPosterior, starts: Points, proposals: Proposals, planned: ProposalPlan
) -> MetropolisPath:
    """Take the steps. Each leaves the powered target exactly invariant, whatever the mixture."""
    mixture, chains = proposals.mixture, np.arange(len(starts))
    here, steps, jumps = _Places.at(starts, target, mixture), [], 0
    for step, (jump, threshold) in enumerate(
        zip(proposals.independent, planned.thresholds, strict=True)
    ):
        if jump and planned.landings is not None:
            there, choice = _Places(*(rows[jumps] for rows in planned.landings)), 0.0
            jumps += 1
        else:
            part = np.argmax(here.components + planned.gumbels[step - jumps], axis=1)
            walk_step = np.matvec(mixture.roots[part], planned.walk_steps[step - jumps])
            there = _Places.at(here.points + walk_step, target, mixture)
            choice = there.components[chains, part] - here.components[chains, part]
        # A jump back has the mixture's density; a stride back must first choose the same part.
        back = here.proposed - there.proposed + choice
        with np.errstate(invalid="ignore"):  # both may be points that cannot be solved
            accepted = (
                threshold
                < proposals.inverse_temperature * (there.log_densities - here.log_densities) + back
            )
        if accepted.any():
            pairs = zip(there, here, strict=True)
            here = _Places(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
        steps.append((here.points, accepted, there.failed))
    return MetropolisPath(*(np.stack(rows, axis=1) for rows in zip(*steps, strict=True)))

"""Metropolis-Hastings steps, which need no gradient: a random walk and independence proposals.

Several chains step together, so that their solves share SIMD lanes. An independence proposal is
drawn from a mixture and does not depend on the chain, so all those solves are done beforehand, on
another core if there is one. The manual calls such proposals jumps.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import LogDensity, Points


def alternating(steps: int) -> Bool[np.ndarray, " steps"]:
    """Mark every second step as an independence proposal."""
    return np.arange(steps) % 2 == 1


class Proposals(NamedTuple):
    """The proposals of one run of Metropolis steps.

    Attributes:
        mixture: Independence proposals are drawn from it. A random-walk proposal takes the shape
            of one of its components nearby.
        scale: The length of a long random-walk step, as a share of that component's spread.
        independent: Which steps are independence proposals.
        inverse_temperature: The power to which the target's density is raised.
    """

    mixture: Mixture
    scale: Float[np.ndarray, ""]
    independent: Bool[np.ndarray, " steps"]
    inverse_temperature: Float[np.ndarray, ""]


class MetropolisPath(NamedTuple):
    """Where each step of each chain ended, and what happened to its proposal."""

    points: Float[np.ndarray, "chains steps parameters"]
    accepted: Bool[np.ndarray, "chains steps"]
    failed: Bool[np.ndarray, "chains steps"]
    log_densities: Float[np.ndarray, "chains steps"]


class _EvaluatedPoints(NamedTuple):
    """Points with their log densities: the target's, the mixture's, and each component's."""

    points: Points
    log_densities: Any
    log_mixture: Any
    components: Any
    failed: Any

    @classmethod
    def at(
        cls, points: Points, target: LogDensity, mixture: Mixture, known: Any = None
    ) -> "_EvaluatedPoints":
        """Evaluate the target at the points, unless its log densities there are `known`."""
        log_densities, failed = target(points) if known is None else (known, np.isnan(known))
        components = mixture.log_components(points)
        top = components.max(axis=-1)
        log_mixture = top + np.log(np.exp(components - top[..., None]).sum(axis=-1))
        return cls(points, log_densities, log_mixture, components, failed)


class ProposalPlan(NamedTuple):
    """All that is random in one run of Metropolis steps, with the axes (step, chain).

    Attributes:
        landings: The independence proposals, with their log densities.
        walk_steps: Each random-walk step, before it takes the shape of a component.
        gumbels: Noise that chooses that component, in proportion to its density at the chain.
        thresholds: A step is accepted if the logarithm of its Hastings ratio is above this.
    """

    landings: _EvaluatedPoints | None
    walk_steps: Float[np.ndarray, "walks chains parameters"]
    gumbels: Float[np.ndarray, "walks chains components"]
    thresholds: Float[np.ndarray, "steps chains"]


def plan(
    target: LogDensity, proposals: Proposals, rngs: Sequence[np.random.Generator]
) -> ProposalPlan:
    """Draw each chain's random numbers from its own generator, and solve at the proposals."""
    mixture = proposals.mixture
    jumps = proposals.independent.sum()
    walk_steps = (~proposals.independent).sum()
    components, size = mixture.centres.shape

    def of_chain(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        # Some steps are much shorter, for where the posterior is thinner than any component.
        lengths = proposals.scale * 2 ** rng.uniform(-2.5, 1, (walk_steps, 1))
        return (
            mixture.draw(rng, jumps),
            lengths * rng.standard_normal((walk_steps, size)),
            rng.gumbel(size=(walk_steps, components)),
            -rng.exponential(size=len(proposals.independent)),
        )

    landings, *others = (np.stack(rows, axis=1) for rows in zip(*map(of_chain, rngs), strict=True))
    return ProposalPlan(_EvaluatedPoints.at(landings, target, mixture) if jumps else None, *others)


def plans_ahead(
    target: LogDensity,
    proposals: Proposals,
    rngs: Sequence[Sequence[np.random.Generator]],
) -> Iterator[ProposalPlan]:
    """Yield a `plan` for each row of generators. Another thread makes them ahead of their use."""
    pool = ThreadPoolExecutor(1)
    try:
        yield from pool.map(lambda own: plan(target, proposals, own), rngs)
    finally:
        pool.shutdown(cancel_futures=True)


def metropolis(
    target: LogDensity,
    starts: Points,
    proposals: Proposals,
    planned: ProposalPlan,
    log_densities: Float[np.ndarray, " chains"] | None = None,
) -> MetropolisPath:
    """Take the steps. Each leaves the tempered target exactly invariant, whatever the mixture.

    The `log_densities` at the `starts` save a solve, if they are known.
    """
    mixture = proposals.mixture
    chains = np.arange(len(starts))
    here = _EvaluatedPoints.at(starts, target, mixture, log_densities)
    steps = []
    jumps = 0
    for step, threshold in enumerate(planned.thresholds):
        if proposals.independent[step] and planned.landings is not None:
            there = _EvaluatedPoints(*(rows[jumps] for rows in planned.landings))
            choice = 0.0
            jumps += 1
        else:
            component = np.argmax(here.components + planned.gumbels[step - jumps], axis=1)
            walk_step = np.matvec(mixture.roots[component], planned.walk_steps[step - jumps])
            there = _EvaluatedPoints.at(here.points + walk_step, target, mixture)
            choice = there.components[chains, component] - here.components[chains, component]
        # The reverse of an independence proposal has the mixture's density. The reverse of a
        # random-walk step must first choose the same component.
        correction = here.log_mixture - there.log_mixture + choice
        with np.errstate(invalid="ignore"):  # both may be points that cannot be solved
            gain = there.log_densities - here.log_densities
            accepted = threshold < proposals.inverse_temperature * gain + correction
        if accepted.any():
            pairs = zip(there, here, strict=True)
            here = _EvaluatedPoints(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
        steps.append((here.points, accepted, there.failed, here.log_densities))
    return MetropolisPath(*(np.stack(rows, axis=1) for rows in zip(*steps, strict=True)))

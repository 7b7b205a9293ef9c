"""Draws by Metropolis steps alone, which a cheap approximation of the target may screen.

The steps run on the screen. Where they end is one proposal for the target, which accepts it with
the chance `min(1, w(new) / w(old))`, for `w` the target's density over the screen's. That leaves
the target exactly invariant, for one solve of it in each draw. This is a form of delayed
acceptance.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from debjax.inference.sampling.metropolis import Proposals, metropolis, plan
from debjax.inference.sampling.target import LogDensity, Points


class ScreenedChains(NamedTuple):
    """Where some chains are, with the log densities there of the target and of its screen."""

    points: Float[np.ndarray, "chains parameters"]
    exact: Float[np.ndarray, " chains"]
    screened: Float[np.ndarray, " chains"]

    @classmethod
    def at(cls, points: Points, target: LogDensity, screen: LogDensity) -> Self:
        """Evaluate both at the points. The `screen` may be the target itself."""
        exact = target(points)[0]
        return cls(points, exact, exact if screen is target else screen(points)[0])


def screened_step(
    target: LogDensity,
    screen: LogDensity,
    proposals: Proposals,
    chains: ScreenedChains,
    rngs: Sequence[np.random.Generator],
) -> tuple[ScreenedChains, Float[np.ndarray, " chains"], Int[np.ndarray, " chains"]]:
    """Make one draw of each chain. The kinds of the `proposals` must read the same backwards.

    Returns:
        The chains, the share of the independence proposals that both stages accepted, and the
        number of solves that failed.
    """
    planned = plan(screen, proposals, rngs)
    path = metropolis(screen, chains.points, proposals, planned, chains.screened)
    ends, screened = path.points[:, -1], path.log_densities[:, -1]
    accepted, failed = path.accepted[:, proposals.independent].mean(axis=1), path.failed.sum(axis=1)
    if screen is target:
        return ScreenedChains(ends, screened, screened), accepted, failed
    exact, moved = chains.exact.copy(), path.accepted.any(axis=1)
    if moved.any():
        exact[moved], failures = target(ends[moved])
        failed[moved] += failures
    thresholds = -np.array([rng.exponential() for rng in rngs])
    with np.errstate(invalid="ignore"):  # a chain may start where a solve fails
        ratios = (exact - screened) - (chains.exact - chains.screened)
    kept = (thresholds < ratios) | (np.isfinite(exact) & np.isinf(chains.screened))
    pairs = zip((ends, exact, screened), chains, strict=True)
    following = ScreenedChains(*(np.where(kept, new.T, old.T).T for new, old in pairs))
    return following, accepted * kept, failed

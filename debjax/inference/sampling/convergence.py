"""R-hat and effective sample sizes, from ArviZ."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

LARGEST_R_HAT = 1.01


@dataclasses.dataclass(frozen=True)
class Convergence:
    """Rank-normalised diagnostics, one for each quantity. A chain that never moved gives NaN."""

    r_hat: Float[np.ndarray, " quantities"]
    ess_bulk: Float[np.ndarray, " quantities"]
    ess_tail: Float[np.ndarray, " quantities"]

    @property
    def least_ess(self) -> float:
        """The smallest effective sample size, of the bulk or the tails."""
        return float(np.nan_to_num(np.minimum(self.ess_bulk, self.ess_tail)).min())

    def lagging(self, ess: int) -> np.ndarray:
        """Which quantities miss the R-hat limit, or the effective sample size `ess`."""
        return ~((self.r_hat <= LARGEST_R_HAT) & (self.ess_bulk >= ess) & (self.ess_tail >= ess))


def diagnostics() -> Any:
    """ArviZ's functions of arrays. They take a second to import, so that waits until now."""
    from arviz_stats.base.array import BaseArray

    return BaseArray()


def has_ess(draws: Float[np.ndarray, "chains draws quantities"], ess: float) -> bool:
    """Whether every effective sample size is above `ess`. It stops at the first that is not."""
    columns = np.split(draws, draws.shape[2], axis=2)
    return all(convergence(column).least_ess > ess for column in columns)


def convergence(draws: Float[np.ndarray, "chains draws quantities"]) -> Convergence:
    """Diagnose `draws`."""
    array_stats = diagnostics()
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        # ArviZ's default tails and the classical 5% and 95% must both be sampled well enough.
        tails = [array_stats.ess(draws, method="tail", prob=p, **axes) for p in (0.95, 0.89)]
        r_hat = array_stats.rhat(draws, **axes)
        bulk = array_stats.ess(draws, method="bulk", **axes)
    stuck = (np.ptp(draws, axis=1) == 0).any(axis=0)
    return Convergence(np.where(stuck, np.nan, r_hat), np.asarray(bulk), np.minimum(*tails))

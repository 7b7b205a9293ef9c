"""Whether Markov chains can be trusted: R-hat, effective sample sizes and divergences.

The thresholds here are the only ones, for `sample` and for `invert` alike. ArviZ computes the
diagnostics.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from debjax.support.findings import Finding

LARGEST_R_HAT = 1.01
"""Chains whose R-hat is above this have not converged."""
LEAST_ESS = 400
"""The effective sample size that is needed, unless the user asks for another."""
FEWEST_DRAWS = 200
"""A chain needs this many draws, because fewer can pass the diagnostics by luck."""
# A larger share of divergent draws than this puts the answer in doubt.
_MOST_DIVERGENT = 0.02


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

    def unconverged(self, ess: int) -> Bool[np.ndarray, " quantities"]:
        """Say which quantities miss the limit on R-hat, or the effective sample size `ess`."""
        return ~((self.r_hat <= LARGEST_R_HAT) & (self.ess_bulk >= ess) & (self.ess_tail >= ess))


def diagnostics() -> Any:
    """Return ArviZ's functions of arrays, which are imported late because that takes a second."""
    from arviz_stats.base.array import BaseArray

    return BaseArray()


def has_ess(draws: Float[np.ndarray, "chains draws quantities"], ess: float) -> bool:
    """Say whether every effective sample size is above `ess`. Stop at the first that is not."""
    columns = np.split(draws, draws.shape[2], axis=2)
    return all(convergence(column).least_ess > ess for column in columns)


def convergence(draws: Float[np.ndarray, "chains draws quantities"]) -> Convergence:
    """Compute R-hat and the effective sample sizes of each quantity in the `draws`."""
    array_stats = diagnostics()
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        # ArviZ's default tails and the classical 5% and 95% must both be sampled well enough.
        tails = [array_stats.ess(draws, method="tail", prob=p, **axes) for p in (0.95, 0.89)]
        r_hat = array_stats.rhat(draws, **axes)
        bulk = array_stats.ess(draws, method="bulk", **axes)
    stuck = (np.ptp(draws, axis=1) == 0).any(axis=0)
    return Convergence(np.where(stuck, np.nan, r_hat), np.asarray(bulk), np.minimum(*tails))


def check_chains(
    names: Sequence[str],
    measured: Convergence,
    diverging: Bool[ArrayLike, "chains draws"],
    ess: int,
    *,
    resumable: bool,
) -> list[Finding]:
    """Warn if the chains have not converged, or if any draw ended in a divergence.

    Args:
        names: The name of each quantity. Several values of one curve may share a name.
        measured: The diagnostics of those quantities.
        diverging: Whether each draw after the warm-up ended in a divergence.
        ess: The effective sample size that is needed.
        resumable: Whether the user can carry on with a higher limit.
    """
    findings = []
    diverging = np.asarray(diverging)
    draws = diverging.shape[1]
    unconverged = measured.unconverged(ess) | (draws < FEWEST_DRAWS)
    if unconverged.any():
        findings.append(
            Finding(
                "not-converged",
                doubt=True,
                parameters=list(dict.fromkeys(np.array(names)[unconverged].tolist())),
                r_hat=measured.r_hat.max(),
                ess=measured.least_ess,
                draws=draws,
                needed={"r_hat": LARGEST_R_HAT, "ess": ess, "draws": FEWEST_DRAWS},
                resumable=resumable,
            )
        )
    if count := diverging.sum():
        most_allowed = _MOST_DIVERGENT * diverging.size
        findings.append(
            Finding(
                "divergences",
                doubt=count > most_allowed,
                count=count,
                draws=diverging.size,
                most_allowed=most_allowed,
            )
        )
    return findings

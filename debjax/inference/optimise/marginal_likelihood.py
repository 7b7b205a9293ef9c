"""How rough the data want each smooth function to be, by the marginal likelihood."""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float, Int

type Vector = Float[np.ndarray, " unknowns"]

# The prior's sd of the logarithm of a roughness. It matters only where the data are silent.
_DOUBT = 1.5
# The likelihood is only known near the present curve, so one update goes no further than this.
_LONGEST_STEP = 1.0


def roughness_factors(
    information: Float[np.ndarray, "unknowns unknowns"],
    gradient: Vector,
    vector: Vector,
    blocks: Sequence[Int[np.ndarray, " terms"]],
    excess: Float[np.ndarray, " blocks"],
) -> Float[np.ndarray, " blocks"]:
    """What to multiply each roughness by, if the log density is quadratic about `vector`.

    Args:
        information: minus its curvature, with the priors'.
        gradient: its slope.
        vector: the present unknowns.
        blocks: for each function, the standard normal coefficients that its roughness multiplies.
        excess: each roughness as a multiple of its prior's median.
    """
    pull = gradient + information @ vector
    members = np.zeros((len(blocks), len(vector)))
    for row, block in zip(members, blocks, strict=True):
        row[block] = 1.0

    def cost(steps: np.ndarray) -> tuple[float, np.ndarray]:
        precision, away = np.exp(-2 * steps), (steps + np.log(excess)) / _DOUBT
        total = information + np.diag((precision - 1) @ members)
        covariance = np.linalg.inv(total)
        mean, counts = covariance @ pull, members.sum(axis=1)
        value = (np.linalg.slogdet(total)[1] - pull @ mean + away @ away) / 2 + counts @ steps
        spread = members @ (mean**2 + np.diag(covariance))
        return value, counts - precision * spread + away / _DOUBT

    limits = [(-_LONGEST_STEP, _LONGEST_STEP)] * len(blocks)
    best = scipy.optimize.minimize(cost, np.zeros(len(blocks)), jac=True, bounds=limits, tol=1e-13)
    return np.exp(best.x)

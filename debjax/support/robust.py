"""A standard deviation that outliers hardly change."""

import numpy as np
from jaxtyping import Float

# The standard deviation of a normal distribution, over its median absolute deviation.
_SD_PER_MAD = 1.4826


def robust_sd(deviations: Float[np.ndarray, " points"]) -> float:
    """Estimate a standard deviation from the median size of some `deviations` from a centre.

    Examples:
        >>> robust_sd(np.array([-1.0, 0.5, 90.0]))
        1.4826
    """
    return _SD_PER_MAD * float(np.median(np.abs(deviations)))

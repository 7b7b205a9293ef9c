"""Smooth functions with no assumed shape, as sums of terms with standard normal coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def waves(place: Any, terms: int, periodic: bool = False) -> Float[Array, "*places terms"]:
    """Bends of ever shorter length, at places from 0 to 1.

    Their heights fall as the square of their frequency. With standard normal coefficients the sum's
    second derivative is therefore white noise, which is the prior of a cubic smoothing spline.

    Examples:
        >>> waves(0.5, 3).round(4).tolist()
        [1.0, 0.0, -0.1111]
    """
    index, angle = np.arange(terms), np.pi * jnp.asarray(place)[..., None]
    if periodic:
        turns = 1 + index // 2
        return jnp.sin(2 * turns * angle + np.pi / 2 * (index % 2)) / turns**2
    return jnp.sin((1 + index) * angle) / (1 + index) ** 2

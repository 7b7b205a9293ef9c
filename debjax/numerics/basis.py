"""Smooth functions with no assumed shape, and smoothing by a normal distribution."""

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


def wave_means(terms: int, periodic: bool = False) -> Float[np.ndarray, " terms"]:
    """The mean of each of the `waves`."""
    order = 1 + np.arange(terms)
    return (not periodic) * (order % 2) * 2 / (np.pi * order**3)


def normal_nodes() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Even steps across a standard normal and their chances, for an integrand with corners."""
    scores = np.linspace(-4, 4, 24)
    heights = np.exp(-(scores**2) / 2)
    return scores, heights / heights.sum()

"""A Fourier basis for smooth functions, and a quadrature rule for the normal distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def waves(place: Any, terms: int, periodic: bool = False) -> Float[Array, "*places terms"]:
    """Evaluate the first `terms` functions of a sine basis at points from 0 to 1.

    A `periodic` basis has sines and cosines of whole periods. The amplitudes fall as the square of
    the frequency. With standard normal coefficients the sum's second derivative is therefore white
    noise, which is the prior of a cubic smoothing spline.

    Examples:
        >>> waves(0.5, 3).round(4).tolist()
        [1.0, 0.0, -0.1111]
    """
    index, angle = np.arange(terms), np.pi * jnp.asarray(place)[..., None]
    if periodic:
        harmonics = 1 + index // 2
        return jnp.sin(2 * harmonics * angle + np.pi / 2 * (index % 2)) / harmonics**2
    return jnp.sin((1 + index) * angle) / (1 + index) ** 2


def wave_means(terms: int, periodic: bool = False) -> Float[np.ndarray, " terms"]:
    """Return the mean from 0 to 1 of each basis function of `waves`."""
    order = 1 + np.arange(terms)
    if periodic:
        return np.zeros(terms)
    return (order % 2) * 2 / (np.pi * order**3)


def normal_nodes() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Return evenly spaced nodes, and weights, for an expectation over a standard normal.

    Even spacing suits an integrand with corners.
    """
    nodes = np.linspace(-4, 4, 24)
    densities = np.exp(-(nodes**2) / 2)
    return nodes, densities / densities.sum()

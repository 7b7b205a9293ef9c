"""Synthesizing units, after Kooijman, Andersen and Kooi (2004)."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from debjax.errors import InputError
from debjax.models.parameters import as_float

# Stands for an infinite arrival flux.
_ABUNDANT = 1e100
# The exact sum has a term for each subset of the substrates.
_MOST_SUMMED = 6


def complementary(arrivals: Sequence[ArrayLike], maximum: ArrayLike | None = None) -> Array:
    r"""The rate of a unit that needs all of its substrates.

    Without a maximum it is one over the mean wait for the last of them, $1/SU = 1/a + 1/b -
    1/(a + b)$ for two. With one it is $J_m SU / (1 + SU)$. It is 0, with finite derivatives,
    when any substrate is absent.

    Args:
        arrivals: a flux in units of product for each substrate; or with a `maximum`, each
            concentration over its half-saturation constant. They broadcast together.
        maximum: $J_m$.

    Examples:
        >>> round(float(complementary([1, 1], 1.0)), 9), float(complementary([2, 5, 0], 1.0))
        (0.4, 0.0)
    """
    fluxes = _checked(arrivals)
    rate = fluxes[0] if len(fluxes) == 1 else _two(*fluxes) if len(fluxes) == 2 else _many(fluxes)
    return rate if maximum is None else rate / (1 + rate) * maximum


def substitutable(
    arrivals: Sequence[ArrayLike], maxima: Sequence[ArrayLike]
) -> tuple[Array, list[Array]]:
    r"""The rate of a unit for which any substrate will do, and the part of it made from each.

    $$J = \sum_i a_i J_i / (1 + \sum_i a_i), \quad \text{of which } a_i / \sum_j a_j
    \text{ is from substrate } i$$

    Args:
        arrivals: $a_i$, each concentration over its half-saturation constant.
        maxima: $J_i$, the greatest rate on each substrate alone.

    Examples:
        >>> rate, parts = substitutable([1, 3], [2.0, 1.0])
        >>> float(rate), [float(part) for part in parts]
        (1.0, [0.25, 0.75])
    """
    scaled = _checked(arrivals)
    if len(maxima) != len(scaled):
        raise InputError(f"maxima takes one rate for each of the {len(scaled)} substrates.")
    total = functools.reduce(jnp.add, scaled)
    weights = [share(one, total, 1 / len(scaled)) for one in scaled]
    mean = sum(weight * most for weight, most in zip(weights, maxima, strict=True))
    rate = sum(one * most for one, most in zip(scaled, maxima, strict=True)) / (1 + total)
    return rate, [one * mean / (1 + total) for one in scaled]


def share(part: ArrayLike, whole: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """`part / whole`, or `otherwise` if the whole is 0, with derivatives that stay finite."""
    present = jnp.asarray(whole) != 0
    unit = 1 / jax.lax.stop_gradient(jnp.where(present, whole, 1.0))
    return jnp.where(present, (part * unit) / jnp.where(present, whole * unit, 1.0), otherwise)


def _checked(arrivals: Sequence[ArrayLike]) -> list[Array]:
    if not len(arrivals):
        raise InputError("a synthesizing unit needs a list of at least one substrate.")
    return [*jnp.broadcast_arrays(*(jnp.minimum(as_float(one), _ABUNDANT) for one in arrivals))]


def _two(a: Array, b: Array) -> Array:
    """The polynomial form, which also holds for negative fluxes."""
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    present = size > 0
    unit = 1 / jnp.where(present, size, 1.0)
    x, y = jnp.where(present, a * unit, 1.0), b * unit
    return jnp.where(present, size * x * y * (x + y) / (x * x + x * y + y * y), 0.0)


def _many(fluxes: list[Array]) -> Array:
    """The scarcest flux, over the mean wait in units of the wait for that one."""
    stacked = jnp.stack(fluxes, axis=-1)
    scarcest = jnp.arange(len(fluxes)) == stacked.argmin(axis=-1, keepdims=True)
    least = jnp.where(scarcest, stacked, 0.0).sum(axis=-1)
    second = jax.lax.stop_gradient(jnp.where(scarcest, jnp.inf, stacked).min(axis=-1))
    works = second > 0
    scaled = jnp.where(works[..., None], stacked / jnp.where(works, second, 1.0)[..., None], 1.0)
    scaled = jnp.minimum(scaled, _ABUNDANT)
    wait = _summed_wait if len(fluxes) <= _MOST_SUMMED else _integrated_wait
    return jnp.where(works, least / wait(scaled, scarcest), 0.0)


def _summed_wait(scaled: Array, scarcest: Array) -> Array:
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=scaled.shape[-1]))[1:])
    least = jnp.where(scarcest, scaled, 0.0).sum(axis=-1, keepdims=True)
    alone = (subsets * ~scarcest[..., None, :]).sum(axis=-1) == 0
    sums = jnp.where(alone, 1.0, (subsets * scaled[..., None, :]).sum(axis=-1))
    signs = -((-1.0) ** subsets.sum(axis=1))
    return (jnp.where(alone, 1.0, least / sums) * signs).sum(axis=-1)


def _integrated_wait(scaled: Array, scarcest: Array) -> Array:
    """The further wait, once the scarcest is there, by the trapezoid rule in log time."""
    step = 0.125
    times = np.exp(np.arange(-36, 3.8, step))
    least = jnp.where(scarcest, scaled, 0.0).sum(axis=-1, keepdims=True)
    arrived = -jnp.expm1(-scaled[..., None] * times)
    others = jnp.where(scarcest[..., None], 1.0, arrived).prod(axis=-2)
    return 1 + (-least * jnp.expm1(-least * times) * (1 - others) * times * step).sum(axis=-1)

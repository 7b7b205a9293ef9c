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
from debjax.numerics.continuity import continuous
from debjax.support.plain_forms import wants_plain_forms

# Stands for an infinite arrival flux.
_ABUNDANT = 1e100
# The exact sum has a term for each subset of the substrates.
_MOST_SUMMED = 6


@continuous
def complementary(arrivals: Sequence[ArrayLike], maximum: ArrayLike | None = None) -> Array:
    r"""Compute the rate of a synthesizing unit that needs all of its substrates.

    The rate :math:`SU` is one over the mean wait for the last substrate to arrive. For two
    substrates that arrive at the rates :math:`a` and :math:`b`,

    .. math::

        \frac{1}{SU} = \frac{1}{a} + \frac{1}{b} - \frac{1}{a + b}.

    With a maximum :math:`J_m` the rate is :math:`J_m \, SU / (1 + SU)`. It is 0, with finite
    derivatives, when any substrate is absent. See Kooijman, Andersen and Kooi (2004).

    Args:
        arrivals: a number or array for each substrate, all of which broadcast together. Without a
            `maximum`, each is a flux in units of product per time. With one, each is a
            concentration divided by its half-saturation constant.
        maximum: the greatest rate :math:`J_m`, in units of product per time.

    Returns:
        The rate of production in the broadcast shape. It has the unit of `maximum` if that is
        given, and otherwise that of the fluxes.

    Raises:
        InputError: if `arrivals` is empty.

    Examples:
        >>> round(float(complementary([1, 1], 1.0)), 9), float(complementary([2, 5, 0], 1.0))
        (0.4, 0.0)
    """
    if wants_plain_forms() and 0 < len(arrivals) <= _MOST_SUMMED:
        wait = _plain_wait(arrivals)
        return 1 / wait if maximum is None else as_float(maximum) / (1 + wait)
    fluxes = _checked(arrivals)
    if len(fluxes) == 1:
        rate = fluxes[0]
    elif len(fluxes) == 2:
        rate = _two(*fluxes)
    else:
        rate = _many(fluxes)
    return rate if maximum is None else rate / (1 + rate) * maximum


def substitutable(
    arrivals: Sequence[ArrayLike], maxima: Sequence[ArrayLike]
) -> tuple[Array, list[Array]]:
    r"""Compute the rate of a synthesizing unit for which any one substrate will do.

    .. math::

        J = \frac{\sum_i a_i J_i}{1 + \sum_i a_i}

    The fraction :math:`a_i / \sum_j a_j` of the product is made from substrate :math:`i`. See
    Kooijman, Andersen and Kooi (2004).

    Args:
        arrivals: :math:`a_i`, each substrate's concentration divided by its half-saturation
            constant. They are numbers or arrays that broadcast together.
        maxima: :math:`J_i`, the greatest rate on each substrate alone, in units of product per
            time.

    Returns:
        The rate :math:`J`, and a list of the parts of it that are made from each substrate. All
        have the broadcast shape and the unit of `maxima`.

    Raises:
        InputError: if `arrivals` is empty, or `maxima` has another length.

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
    mean = sum(weight * maximum for weight, maximum in zip(weights, maxima, strict=True))
    rate = sum(one * maximum for one, maximum in zip(scaled, maxima, strict=True)) / (1 + total)
    return rate, [one * mean / (1 + total) for one in scaled]


@continuous
def share(part: ArrayLike, whole: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """Return `part / whole`, or `otherwise` if the whole is 0, with finite derivatives."""
    present = jnp.asarray(whole) != 0
    if wants_plain_forms():
        return jnp.where(present, part / jnp.where(present, whole, 1.0), otherwise)
    unit = 1 / jax.lax.stop_gradient(jnp.where(present, whole, 1.0))
    return jnp.where(present, (part * unit) / jnp.where(present, whole * unit, 1.0), otherwise)


@continuous
def _checked(arrivals: Sequence[ArrayLike]) -> list[Array]:
    """Broadcast the arrivals together, with infinite ones capped at `_ABUNDANT`."""
    if not len(arrivals):
        raise InputError("a synthesizing unit needs a list of at least one substrate.")
    return [*jnp.broadcast_arrays(*(jnp.minimum(as_float(one), _ABUNDANT) for one in arrivals))]


def _plain_wait(arrivals: Sequence[ArrayLike]) -> Array:
    """Return the mean wait by inclusion and exclusion. A trace keeps it finite with no arrivals."""
    fluxes = [as_float(one) + 1 / _ABUNDANT for one in arrivals]
    wait = jnp.zeros(())
    for size in range(1, len(fluxes) + 1):
        for subset in itertools.combinations(fluxes, size):
            wait = wait + 1 / sum(subset) if size % 2 else wait - 1 / sum(subset)
    return wait


def _two(a: Array, b: Array) -> Array:
    """Return the rate for two substrates, in a form that also holds for negative fluxes."""
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    present = size > 0
    unit = 1 / jnp.where(present, size, 1.0)
    x, y = jnp.where(present, a * unit, 1.0), b * unit
    return jnp.where(present, size * x * y * (x + y) / (x * x + x * y + y * y), 0.0)


def _many(fluxes: list[Array]) -> Array:
    """Return the rate for three or more substrates.

    It is the scarcest flux divided by the mean wait, in units of the wait for that substrate alone.
    This form stays finite as the scarcest flux goes to 0.
    """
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
    """Return the relative mean wait exactly, by inclusion and exclusion over all subsets."""
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=scaled.shape[-1]))[1:])
    least = jnp.where(scarcest, scaled, 0.0).sum(axis=-1, keepdims=True)
    alone = (subsets * ~scarcest[..., None, :]).sum(axis=-1) == 0
    sums = jnp.where(alone, 1.0, (subsets * scaled[..., None, :]).sum(axis=-1))
    signs = -((-1.0) ** subsets.sum(axis=1))
    return (jnp.where(alone, 1.0, least / sums) * signs).sum(axis=-1)


def _integrated_wait(scaled: Array, scarcest: Array) -> Array:
    """Return the relative mean wait by the trapezoid rule in log time.

    It is 1 plus the further wait once the scarcest substrate has arrived.
    """
    step = 0.125
    times = np.exp(np.arange(-36, 3.8, step))
    least = jnp.where(scarcest, scaled, 0.0).sum(axis=-1, keepdims=True)
    arrived = -jnp.expm1(-scaled[..., None] * times)
    others = jnp.where(scarcest[..., None], 1.0, arrived).prod(axis=-2)
    return 1 + (-least * jnp.expm1(-least * times) * (1 - others) * times * step).sum(axis=-1)

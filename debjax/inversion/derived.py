"""What the rates imply: sizes at division, generation times and the fitted histograms."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inversion.balance import AtEdges
from debjax.inversion.problem import Inversion
from debjax.inversion.rates import SmoothRate
from debjax.support.parallel import in_parallel

_CHUNK = 250


class DerivedQuantities(NamedTuple):
    """For one vector of unknowns. Sizes at division are those along one line of descent.

    Attributes:
        division_rate, growth_rate: `b` and `V` at the grid's edges.
        division_density: the density of the size at division there.
        divisions: the share of the divisions in each cell, and last at the top of the grid.
        division_mean, division_sd: of that size.
        doubling_rate: as `Balance.doubling_rate`.
        unseen: for each view, the share of its cells that fall outside its bins.
        capped: the share of the divisions where the rate is near the most that the grid can hold.
        named: the estimated parameters.
        shares: for each view, what its bins should hold.
    """

    division_rate: AtEdges
    growth_rate: AtEdges
    division_density: AtEdges
    divisions: AtEdges
    division_mean: Float[Array, ""]
    division_sd: Float[Array, ""]
    doubling_rate: Float[Array, ""]
    unseen: Float[Array, " views"]
    capped: Float[Array, ""]
    named: Float[Array, " estimated"]
    shares: list[Float[Array, " _bins"]]


def derived_quantities(
    inversion: Inversion, rate: float, scores: Float[np.ndarray, "draws unknowns"]
) -> DerivedQuantities:
    """For each row of `scores`. `rate` is the doubling rate that scales a free growth curve."""
    padded = np.resize(scores, (-(-len(scores) // _CHUNK), _CHUNK, scores.shape[1]))

    def chunk(rows: np.ndarray) -> DerivedQuantities:
        return jax.device_get(_implied(inversion, np.asarray(rate, float), rows))

    chunks = [chunk(padded[0]), *in_parallel(chunk, padded[1:])]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(scores)], *chunks)


@eqx.filter_jit
def _implied(inversion: Inversion, rate: Any, scores: Any) -> DerivedQuantities:
    balance, logs = inversion.balance, inversion.balance.logs
    sizes, mothers = jnp.exp(logs), jnp.exp(jnp.append((logs[1:] + logs[:-1]) / 2, logs[-1]))

    def one(scores: Array) -> DerivedQuantities:
        hazard, time, named = cycle = inversion.cycle(scores)
        flow, densities = inversion.densities(cycle)
        doubling = balance.doubling_rate(time, flow)
        if isinstance(inversion.growth, SmoothRate):
            time, doubling = time * doubling / rate, rate
        line = balance.descent(hazard)
        mean = line.divisions @ mothers
        seen = [
            (operator.matrix @ density).sum() / balance.over_cells(density).sum()
            for operator, density in zip(inversion.operators, densities, strict=True)
        ]
        return DerivedQuantities(
            hazard / time,
            sizes / time,
            hazard * line.flux / sizes,
            line.divisions,
            mean,
            jnp.sqrt(line.divisions @ (mothers - mean) ** 2),
            doubling,
            1 - jnp.array(seen),
            line.divisions @ (hazard > 0.5 * balance.steepest),
            jnp.array([named[name] for name in inversion.named.estimated]),
            inversion.shares(scores),
        )

    return jax.lax.map(one, scores)


class GenerationTimes(NamedTuple):
    """Along one line of descent, for each draw: the density at `times`, the mean and the sd."""

    times: Float[np.ndarray, " times"]
    density: Float[np.ndarray, "draws times"]
    mean: Float[np.ndarray, " draws"]
    sd: Float[np.ndarray, " draws"]


def generation_times(inversion: Inversion, draws: DerivedQuantities) -> GenerationTimes:
    """Follow the newborns of each cell of the grid until they have divided."""
    logs, passing = inversion.balance.logs, inversion.balance.passing
    slowness = np.exp(logs) / np.asarray(draws.growth_rate)
    clocks, hazards = (
        np.pad(np.cumsum((v[:, 1:] + v[:, :-1]) / 2 * np.diff(logs), axis=1), ((0, 0), (1, 0)))
        for v in (slowness, slowness * np.asarray(draws.division_rate))
    )
    newborns = np.diff(np.asarray(draws.divisions) @ passing.T, axis=1)
    typical = np.log(2) / np.median(draws.doubling_rate)
    times = typical * np.append(np.linspace(0, 3, 151), np.geomspace(3, 30, 31)[1:])
    waiting = []
    for clock, hazard, born in zip(clocks, hazards, newborns, strict=True):
        later = (clock[1:] + clock[:-1]) / 2 + times[:, None]
        endured = np.interp(later, clock, hazard, right=np.inf) - (hazard[1:] + hazard[:-1]) / 2
        waiting.append(np.exp(-endured) @ born / born.sum())
    shares, middles = -np.diff(waiting, axis=1), (times[1:] + times[:-1]) / 2
    mean = shares @ middles
    variance = shares @ (middles**2 - np.diff(times) ** 2 / 12) - mean**2  # Sheppard's correction
    return GenerationTimes(middles, shares / np.diff(times), mean, np.sqrt(np.maximum(variance, 0)))

"""What the rates imply: sizes at division, generation times and the fitted histograms."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inversion.adder import AdderBalance
from debjax.inversion.balance import AtEdges
from debjax.inversion.problem import Inversion
from debjax.inversion.rates import SmoothRate
from debjax.support.parallel import in_parallel

# Draws are handled in chunks of this size, so that one compilation serves any number of them.
_CHUNK = 20


class DerivedQuantities(NamedTuple):
    """What one vector of parameters implies. Sizes at division are along one line of descent.

    Attributes:
        division_rate: The division rate `b` at the grid's edges. An adder's is the mean over the
            sampled cells of that size.
        hazard: The hazard of division, as the balance takes it.
        growth_rate: The growth rate `V` at the grid's edges.
        division_density: The density of the size at division, at the grid's edges.
        divisions: The share of the divisions in each cell of the grid, and last at its top.
        division_mean: The mean size at division.
        division_sd: The standard deviation of the size at division.
        doubling_rate: A population's growth rate, or ln 2 over a lineage's mean generation time.
        unseen: For each histogram, the share of its cells that fall outside its bins.
        capped: The share of the divisions where the rate is near the most that the grid can hold.
        named: The values of the estimated named parameters.
        shares: For each histogram, the share of its counts that each bin should hold.
    """

    division_rate: AtEdges
    hazard: AtEdges
    growth_rate: AtEdges
    division_density: AtEdges
    divisions: AtEdges
    division_mean: Float[Array, ""]
    division_sd: Float[Array, ""]
    doubling_rate: Float[Array, ""]
    unseen: Float[Array, " histograms"]
    capped: Float[Array, ""]
    named: Float[Array, " estimated"]
    shares: list[Float[Array, " _bins"]]


def derived_quantities(
    inversion: Inversion, rate: float, vectors: Float[np.ndarray, "draws parameters"]
) -> DerivedQuantities:
    """Derive the quantities of each vector. The doubling `rate` scales a free growth curve."""
    padded = np.resize(vectors, (math.ceil(len(vectors) / _CHUNK), _CHUNK, vectors.shape[1]))

    def chunk(rows: np.ndarray) -> DerivedQuantities:
        return jax.device_get(_derive(inversion, np.asarray(rate, float), rows))

    chunks = [chunk(padded[0]), *in_parallel(chunk, padded[1:])]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(vectors)], *chunks)


@eqx.filter_jit
def _derive(inversion: Inversion, rate: Any, vectors: Any) -> DerivedQuantities:
    balance = inversion.balance
    logs = balance.logs
    sizes = jnp.exp(logs)
    mothers = jnp.exp(jnp.append((logs[1:] + logs[:-1]) / 2, logs[-1]))

    def one(vector: Array) -> DerivedQuantities:
        hazard, time, named = cycle = inversion.cycle(vector)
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
            division_rate=flow.hazard / time,
            hazard=hazard,
            growth_rate=sizes / time,
            division_density=line.hazard * line.flux / sizes,
            divisions=line.divisions,
            division_mean=mean,
            division_sd=jnp.sqrt(line.divisions @ (mothers - mean) ** 2),
            doubling_rate=doubling,
            unseen=1 - jnp.array(seen),
            capped=balance.divisions_by_hazard(hazard, line) @ (hazard > 0.5 * balance.steepest),
            named=jnp.array([named[name] for name in inversion.named.estimated]),
            shares=inversion.shares(vector),
        )

    return jax.lax.map(one, vectors)


class GenerationTimes(NamedTuple):
    """The distribution of the generation time along one line of descent, for each draw.

    Attributes:
        times: The times at which the density is given.
        density: The probability density at those times.
        mean: The mean generation time.
        sd: The standard deviation of the generation time.
    """

    times: Float[np.ndarray, " times"]
    density: Float[np.ndarray, "draws times"]
    mean: Float[np.ndarray, " draws"]
    sd: Float[np.ndarray, " draws"]


def generation_times(inversion: Inversion, draws: DerivedQuantities) -> GenerationTimes:
    """Follow the newborns of each cell of the grid until they have divided."""
    balance = inversion.balance
    logs = balance.logs
    clocks = _accumulated(np.exp(logs) / np.asarray(draws.growth_rate), logs)
    hazards = _accumulated(np.asarray(draws.hazard), balance.hazard_logs)
    newborns = np.diff(np.asarray(draws.divisions) @ balance.passing.T, axis=1)
    birth_sizes = np.exp((logs[1:] + logs[:-1]) / 2)
    typical = np.log(2) / np.median(draws.doubling_rate)
    times = typical * np.append(np.linspace(0, 3, 151), np.geomspace(3, 30, 31)[1:])
    waiting = []
    for clock, hazard, born in zip(clocks, hazards, newborns, strict=True):
        later = (clock[1:] + clock[:-1]) / 2 + times[:, None]
        if isinstance(balance, AdderBalance):
            added = np.exp(np.interp(later, clock, logs, right=np.inf)) - birth_sizes
            endured = np.interp(added, np.exp(balance.hazard_logs), hazard, right=np.inf)
        else:
            endured = np.interp(later, clock, hazard, right=np.inf) - (hazard[1:] + hazard[:-1]) / 2
        waiting.append(np.exp(-endured) @ born / born.sum())
    shares = -np.diff(waiting, axis=1)
    middles = (times[1:] + times[:-1]) / 2
    mean = shares @ middles
    variance = shares @ (middles**2 - np.diff(times) ** 2 / 12) - mean**2  # Sheppard's correction
    return GenerationTimes(middles, shares / np.diff(times), mean, np.sqrt(np.maximum(variance, 0)))


class AddedSizes(NamedTuple):
    """The distribution of the size that an adder adds between birth and division, for each draw.

    Attributes:
        sizes: The added sizes at which the curves are given.
        hazard: The hazard of division per unit of size added.
        density: The probability density of the added size.
        mean: The mean added size.
        sd: The standard deviation of the added size.
    """

    sizes: Float[np.ndarray, " edges"]
    hazard: Float[np.ndarray, "draws edges"]
    density: Float[np.ndarray, "draws edges"]
    mean: Float[np.ndarray, " draws"]
    sd: Float[np.ndarray, " draws"]


def added_sizes(inversion: Inversion, draws: DerivedQuantities) -> AddedSizes | None:
    """Return what an adder adds in a cycle, or `None` for a sizer."""
    if not isinstance(inversion.balance, AdderBalance):
        return None
    logs = inversion.balance.hazard_logs
    sizes = np.exp(logs)
    survival = np.exp(-_accumulated(np.asarray(draws.hazard), logs))
    shares = -np.diff(survival, axis=1, append=0.0)
    middles = np.append((sizes[1:] + sizes[:-1]) / 2, sizes[-1])
    mean = shares @ middles
    hazard = np.asarray(draws.hazard) / sizes
    return AddedSizes(
        sizes, hazard, hazard * survival, mean, np.sqrt(shares @ middles**2 - mean**2)
    )


def _accumulated(values: np.ndarray, logs: np.ndarray) -> Float[np.ndarray, "draws edges"]:
    """Integrate each row from the first edge to every edge, by the trapezoidal rule."""
    in_cells = (values[:, 1:] + values[:, :-1]) / 2 * np.diff(logs)
    return np.pad(np.cumsum(in_cells, axis=1), ((0, 0), (1, 0)))

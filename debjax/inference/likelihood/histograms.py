"""Size distributions on an instrument's own bins. Only their shapes are compared."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.likelihood.multinomial import MultinomialNoise
from debjax.inference.likelihood.observation import Observation, Points
from debjax.numerics.basis import normal_nodes
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.simulation.forcing import Expression
from debjax.simulation.varying import SIZE

EDGE = "edge"
"""The name by which a formula reads the edge of a bin."""


class Instrument(eqx.Module):
    """How an instrument measures the model's size distribution.

    Attributes:
        size: The formula for the model's size at an `edge` of a bin.
        weight: The formula for what one individual of a `size` adds to its bin.
        background: The share of the signal that is spread evenly over the bins.
        blur: The sd of the logarithm of a reading about the true one, or `None` for no error.
        threshold: The edge below which nothing is detected.
    """

    size: Expression = eqx.field(static=True)
    weight: Expression = eqx.field(static=True)
    background: Expression = eqx.field(static=True)
    blur: Expression | None = eqx.field(static=True)
    threshold: Float[np.ndarray, ""]

    def sizes(self, scope: Mapping[str, Any], edges: Any, error: Any = 0.0) -> Array:
        """Return the model's sizes that read as `edges`, given an `error` in their logarithm.

        An edge below the threshold is moved up to it.
        """
        edges = jnp.maximum(edges, self.threshold) * jnp.exp(-error)
        return jnp.broadcast_to(self.size({**scope, EDGE: edges}), edges.shape)

    def amounts(self, scope: Mapping[str, Any], n: Distribution, lower: Any, upper: Any) -> Array:
        """Return how much of the distribution `n` falls into each bin, at one time."""
        weighted = Distribution(n.grid, n.counts * self.weight({**scope, SIZE: n.grid.centres}))
        if self.blur is None:
            return weighted.within(self.sizes(scope, lower), self.sizes(scope, upper))
        nodes, weights = normal_nodes()
        errors = self.blur(scope) * nodes[:, None]
        return jnp.asarray(weights) @ weighted.within(
            *(self.sizes(scope, end, errors) for end in (lower, upper))
        )


class Histograms(Observation):
    """A series of histograms, with a value for each bin, in order of time and then of size.

    Attributes:
        instrument: How the model's distribution becomes the bins' values.
        lower: Each bin's lower edge.
        upper: Each bin's upper edge.
        which: The index of the histogram that each bin belongs to.
        rows: The indices of each histogram's bins. The last is repeated to fill the row.
        columns: Each bin's position in its row.
    """

    instrument: Instrument
    lower: Points
    upper: Points
    which: Int[np.ndarray, " points"]
    rows: Int[np.ndarray, "moments widest"]
    columns: Int[np.ndarray, " points"]
    pointwise: ClassVar[bool] = False

    @property
    def names(self) -> frozenset[str]:
        instrument = self.instrument
        formulas = filter(
            None, (instrument.size, instrument.weight, instrument.background, instrument.blur)
        )
        return super().names.union(*(formula.names for formula in formulas))

    def by_point(self, values: np.ndarray) -> np.ndarray:
        return values[self.which]

    @staticmethod
    def layout(times: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compute the fields `which`, `rows` and `columns` for bins at these sorted times."""
        _, first, which, bins = np.unique(
            times, return_index=True, return_inverse=True, return_counts=True
        )
        rows = first[:, None] + np.minimum(np.arange(bins.max()), bins[:, None] - 1)
        return which, rows, np.arange(len(times)) - first[which]

    @property
    def moments(self) -> Float[np.ndarray, " moments"]:
        return self.times[self.rows[:, 0]]

    @abc.abstractmethod
    def scaled(self, shares: Array) -> Array:
        """Turn each bin's predicted share of its histogram into a predicted value."""

    @abc.abstractmethod
    def to_amounts(self, values: np.ndarray) -> np.ndarray:
        """Turn values, which may be densities, into the amounts that their bins hold."""

    def seen(self, scope: Mapping[str, Any], lower: Any, upper: Any) -> Float[Array, "times bins"]:
        """Return what the instrument finds in a row of bins at each time of `scope`."""

        def at_one_time(scope: Mapping[str, Any], lower: Array, upper: Array) -> Array:
            return self.instrument.amounts(scope, scope[self.observes.text], lower, upper)

        return jax.vmap(at_one_time)(dict(scope), lower, upper)

    def predict(self, scope: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return each bin's predicted value and noise scale, from a `scope` at the `moments`."""
        found = self.seen(scope, self.lower[self.rows], self.upper[self.rows])
        found = found[self.which, self.columns]
        background, sd = (
            jnp.broadcast_to(formula(scope), len(self.rows))[self.which]
            for formula in (self.instrument.background, self.sd)
        )
        background = jnp.where((background >= 0) & (background <= 1), background, jnp.nan)
        # If all the bins are empty, an even spread is the only answer that is not NaN.
        found = jnp.where(self.sums(found) < 1e-150, 1.0, found)
        shares = (1 - background) * found / self.sums(found) + background / self.bins
        return self.scaled(shares), sd

    def sums(self, values: Any) -> Array:
        """Return, for each bin, the sum of `values` over its histogram."""
        return self.by_histogram(values)[self.which]

    def by_histogram(self, values: Any) -> Float[Array, " moments"]:
        """Sum `values` over each histogram."""
        return jax.ops.segment_sum(values, self.which, len(self.rows), indices_are_sorted=True)

    @property
    def bins(self) -> Array:
        """For each bin, the number of bins in its histogram."""
        return self.sums(jnp.ones(len(self.values)))

    def in_sequence(self, residuals: Points) -> Points:
        return residuals

    def unexplained(self, predicted: Points) -> float:
        """Return the squared error as a share of the variation between a histogram's bins."""
        totals = np.asarray(self.sums(self.values))
        variation = np.sum((self.values / totals - 1 / np.asarray(self.bins)) ** 2)
        error = np.sum(((self.values - predicted) / totals) ** 2)
        return float(error / variation) if variation > 0 else np.nan


class Counts(Histograms):
    """Histograms of counted individuals. Each histogram's total is taken as given."""

    noise: MultinomialNoise = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    def scaled(self, shares: Array) -> Array:
        return shares * self.sums(self.values)

    def to_amounts(self, values: np.ndarray) -> np.ndarray:
        return values

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        totals = self.by_histogram(self.values)
        terms = self.noise.bin_terms(self.values, predicted / totals[self.which], sd)
        return self.by_histogram(terms) + self.noise.total_term(totals, sd[self.rows[:, 0]])

    def standardised(self, predicted: Points, sd: Points) -> Points:
        return self.noise.standardised(self.values, self._totals(), predicted, sd)

    def root_information(self, predicted: Points, sd: Points) -> tuple[Points, Points]:
        return self.noise.root_information(self._totals(), predicted, sd)

    def draw(self, rng: np.random.Generator, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        totals = self._totals()
        spans = (slice(row[0], row[-1] + 1) for row in self.rows)
        drawn = [
            self.noise.draw(
                rng, round(float(totals[bins.start])), predicted[..., bins], sd[..., bins]
            )
            for bins in spans
        ]
        return np.concatenate(drawn, axis=-1)

    def _totals(self) -> Points:
        return np.bincount(self.which, self.values)[self.which]


class Heights(Histograms):
    """Histograms whose values are proportional to what the bins hold, each by its own factor.

    That factor is fitted exactly, and costs one degree of freedom. Under normal noise `sd` is a
    share of the histogram's mean height, so that no result depends on the factor.

    Attributes:
        spans: The factor from each value to what its bin holds: 1, or for a density its width.
    """

    spans: Points

    def scaled(self, shares: Array) -> Array:
        shape = shares / self.spans
        if self.noise.relative:
            return shape * jnp.exp(self.sums(self.noise.residual(self.values, shape)) / self.bins)
        return shape * self.sums(self.values * shape) / self.sums(shape**2)

    def to_amounts(self, values: np.ndarray) -> np.ndarray:
        return values * self.spans

    def unit_of_sd(self) -> Any:
        return 1.0 if self.noise.relative else self.sums(self.values) / self.bins

    def log_density(self, predicted: Array, sd: Array) -> Float[Array, " moments"]:
        # This term gives back the degree of freedom that each histogram's fitted factor takes.
        correction = jnp.log(sd * self.unit_of_sd() * math.sqrt(2 * math.pi)) / self.bins
        return self.by_histogram(super().log_density(predicted, sd) + correction)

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
    """How a distribution is seen.

    Attributes:
        size: the model's size at an `edge` of a bin.
        weight: what one individual of a `size` adds to its bin.
        background: the share of what is seen that is spread evenly over the bins.
        blur: the sd of the logarithm of a reading, about the true one, if there is any.
        threshold: nothing is seen below this edge.
    """

    size: Expression = eqx.field(static=True)
    weight: Expression = eqx.field(static=True)
    background: Expression = eqx.field(static=True)
    blur: Expression | None = eqx.field(static=True)
    threshold: Float[np.ndarray, ""]

    def sizes(self, scope: Mapping[str, Any], edges: Any, error: Any = 0.0) -> Array:
        """The model's sizes that read as `edges`, or as the threshold for those below it."""
        edges = jnp.maximum(edges, self.threshold) * jnp.exp(-error)
        return jnp.broadcast_to(self.size({**scope, EDGE: edges}), edges.shape)

    def amounts(self, scope: Mapping[str, Any], n: Distribution, lower: Any, upper: Any) -> Array:
        """What falls into each bin at one time."""
        weighted = Distribution(n.grid, n.counts * self.weight({**scope, SIZE: n.grid.centres}))
        if self.blur is None:
            return weighted.within(self.sizes(scope, lower), self.sizes(scope, upper))
        scores, chances = normal_nodes()
        errors = self.blur(scope) * scores[:, None]
        return jnp.asarray(chances) @ weighted.within(
            *(self.sizes(scope, end, errors) for end in (lower, upper))
        )


class Histograms(Observation):
    """A value for each bin, in order of time and then of size.

    Attributes:
        instrument: how the observed distribution becomes the bins' values.
        lower, upper: each bin's edges.
        which: the histogram that it belongs to.
        rows: for each histogram, its bins; its last is repeated to fill the row.
        columns: each bin's place in its row.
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
        own = self.instrument
        formulas = filter(None, (own.size, own.weight, own.background, own.blur))
        return super().names.union(*(formula.names for formula in formulas))

    def by_point(self, values: np.ndarray) -> np.ndarray:
        return values[self.which]

    @staticmethod
    def layout(times: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`which`, `rows` and `columns` for bins at these sorted times."""
        _, first, which, bins = np.unique(times, True, True, True)
        rows = first[:, None] + np.minimum(np.arange(bins.max()), bins[:, None] - 1)
        return which, rows, np.arange(len(times)) - first[which]

    @property
    def moments(self) -> Float[np.ndarray, " moments"]:
        return self.times[self.rows[:, 0]]

    @abc.abstractmethod
    def scaled(self, shares: Array) -> Array:
        """The predicted values, from each bin's share of its histogram."""

    @abc.abstractmethod
    def to_amounts(self, values: np.ndarray) -> np.ndarray:
        """Values as what their bins hold."""

    def seen(self, scope: Mapping[str, Any], lower: Any, upper: Any) -> Float[Array, "times bins"]:
        """What the instrument finds in a row of bins at each time of `scope`."""

        def at_one_time(scope: Mapping[str, Any], lower: Array, upper: Array) -> Array:
            return self.instrument.amounts(scope, scope[self.observes.text], lower, upper)

        return jax.vmap(at_one_time)(dict(scope), lower, upper)

    def predict(self, scope: Mapping[str, Any]) -> tuple[Array, Array]:
        """As for any series, but `scope` must be at the `moments`."""
        found = self.seen(scope, self.lower[self.rows], self.upper[self.rows])
        found = found[self.which, self.columns]
        background, sd = (
            jnp.broadcast_to(formula(scope), len(self.rows))[self.which]
            for formula in (self.instrument.background, self.sd)
        )
        background = jnp.where((background >= 0) & (background <= 1), background, jnp.nan)
        # With nobody in the bins, an even spread is the only answer that is not NaN.
        found = jnp.where(self.sums(found) < 1e-150, 1.0, found)
        shares = (1 - background) * found / self.sums(found) + background / self.bins
        return self.scaled(shares), sd

    def sums(self, values: Any) -> Array:
        """For each bin, the sum over its histogram."""
        return self.by_histogram(values)[self.which]

    def by_histogram(self, values: Any) -> Float[Array, " moments"]:
        """The sum over each histogram."""
        return jax.ops.segment_sum(values, self.which, len(self.rows), indices_are_sorted=True)

    @property
    def bins(self) -> Array:
        """For each bin, how many its histogram has."""
        return self.sums(jnp.ones(len(self.values)))

    def in_sequence(self, residuals: Points) -> Points:
        return residuals

    def unexplained(self, predicted: Points) -> float:
        """As a share of the differences between the bins of a histogram."""
        totals = np.asarray(self.sums(self.values))
        whole = np.sum((self.values / totals - 1 / np.asarray(self.bins)) ** 2)
        left = np.sum(((self.values - predicted) / totals) ** 2)
        return float(left / whole) if whole > 0 else np.nan


class Counts(Histograms):
    """Individuals counted into bins. Each histogram's total is taken as given."""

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
        totals, bins = self._totals(), (slice(row[0], row[-1] + 1) for row in self.rows)
        drawn = [
            self.noise.draw(rng, round(float(totals[own.start])), predicted[..., own], sd[..., own])
            for own in bins
        ]
        return np.concatenate(drawn, axis=-1)

    def _totals(self) -> Points:
        return np.bincount(self.which, self.values)[self.which]


class Heights(Histograms):
    """Values in proportion to what the bins hold, by a factor of each histogram's own.

    That factor is fitted exactly, and costs one degree of freedom. Under normal noise `sd` is a
    share of the histogram's mean height, so that no result depends on the factor.

    Attributes:
        spans: what each value is multiplied by to give what its bin holds: 1, or its width.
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
        freed = jnp.log(sd * self.unit_of_sd() * math.sqrt(2 * math.pi)) / self.bins
        return self.by_histogram(super().log_density(predicted, sd) + freed)

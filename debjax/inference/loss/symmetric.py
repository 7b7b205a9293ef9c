r"""The symmetric bounded loss of some data sets, and their relative errors.

Set :math:`i` has the values :math:`d_{ij}`, the predictions :math:`p_{ij}` and the weights
:math:`w_{ij}`. Its plain means :math:`d_i` and :math:`p_i` include the points of weight 0.

.. math:: \text{loss} = \sum_{ij} w_{ij} \frac{(d_{ij} - p_{ij})^2}{d_i^2 + p_i^2}
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

type Points = Float[np.ndarray, "*vectors points"]
type Jacobians = Float[np.ndarray, "*vectors points parameters"]


class SetErrors(NamedTuple):
    """How well each data set is met. The errors of a set without weight take its points alike.

    Attributes:
        weight: The sum of its weights.
        relative: Its relative error, RE. It is NaN if the mean of its values is 0.
        squared: Its symmetric squared error, SSE.
        loss: Its term of the loss.
    """

    weight: Float[np.ndarray, " sets"]
    relative: Float[np.ndarray, " sets"]
    squared: Float[np.ndarray, " sets"]
    loss: Float[np.ndarray, " sets"]

    def means(self, counted: Bool[np.ndarray, " sets"]) -> tuple[float, float]:
        """Return MRE and SMSE, which are the weighted means of RE and SSE over some sets."""
        weights = np.where(counted, self.weight, 0.0)
        return _mean(self.relative, weights), _mean(self.squared, weights)


@dataclasses.dataclass(frozen=True)
class DataSets:
    """The values and the weights of some data sets end to end, and the length of each set.

    Examples:
        >>> sets = DataSets.of([[1.0], [2.0, 4.0]], [[1.0], [0.5, 0.5]])
        >>> sets.errors(np.array([3.0, 2.0, 4.0])).loss.round(6).tolist()
        [0.4, 0.0]
    """

    values: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]
    lengths: Int[np.ndarray, " sets"]

    @classmethod
    def of(cls, values: Sequence, weights: Sequence) -> Self:
        """Join the arrays of each set."""
        lengths = np.array([len(own) for own in values])
        return cls(np.concatenate(values), np.concatenate(weights), lengths)

    def residuals(self, predicted: Points) -> Points:
        """Return the numbers whose squares add up to the loss."""
        return np.sqrt(self.weights) * (self.values - predicted) / self._sizes(predicted)

    def residual_jacobian(self, predicted: Points, derivatives: Jacobians) -> Jacobians:
        """Return the derivatives of the `residuals`, given those of the predictions."""
        sizes = self._sizes(predicted)
        through_mean = (self.values - predicted) * self._means(predicted) / sizes**2
        changes = derivatives + through_mean[..., None] * self._means(derivatives.mT).mT
        return -(np.sqrt(self.weights) / sizes)[..., None] * changes

    def errors(self, predicted: Float[np.ndarray, " points"]) -> SetErrors:
        """Measure how well one set of predictions meets each data set."""
        totals = self._sums(self.weights)
        weights = np.where(np.repeat(totals, self.lengths) > 0, self.weights, 1.0)
        shares = weights / np.repeat(self._sums(weights), self.lengths)
        differences, means = self.values - predicted, np.abs(self._means(self.values))
        relative = self._sums(shares * np.abs(differences) / np.where(means > 0, means, np.nan))
        squared = 2 * self._sums(shares * differences**2 / self._sizes(predicted) ** 2)
        return SetErrors(totals, relative, squared, totals * squared / 2)

    def singles(self, points: Float[np.ndarray, " points"]) -> Float[np.ndarray, " sets"]:
        """Pick out the one point of each set that has only one, and give the others NaN."""
        return np.where(self.lengths == 1, points[self._firsts], np.nan)

    @functools.cached_property
    def _firsts(self) -> Int[np.ndarray, " sets"]:
        return np.cumsum(self.lengths) - self.lengths

    def _sums(self, points: np.ndarray) -> np.ndarray:
        return np.add.reduceat(points, self._firsts, axis=-1)

    def _means(self, points: np.ndarray) -> np.ndarray:
        """Give each point the mean of its set."""
        return np.repeat(self._sums(points) / self.lengths, self.lengths, axis=-1)

    def _sizes(self, predicted: Points) -> Points:
        sizes = np.hypot(self._means(self.values), self._means(predicted))
        return np.where(sizes == 0, 1.0, sizes)  # zeros that are predicted as zeros cost nothing


def _mean(errors: np.ndarray, weights: np.ndarray) -> float:
    used = (weights > 0) & ~np.isnan(errors)
    return float(np.average(errors[used], weights=weights[used])) if used.any() else np.nan

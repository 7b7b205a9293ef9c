"""The best fit of a curve to each of many data sets."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from debjax.inference.batch.curves import BatchCurve, CompiledCurve, Rows
from debjax.inference.optimise.levenberg_marquardt import (
    Iterates,
    Objective,
    QuadraticModel,
    iterate,
)
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.programs import Vectors

type Indices = Int[np.ndarray, " count"]

# Rows are padded to a multiple of this, so that a few more readings seldom need new code.
_ROUND_LENGTH = 8
# No residual is taken to be smaller than this share of the values, which is the solver's error.
_LEAST_NOISE = 1e-7
# Each start is followed until a step gains less log density than this.
_ROUGH_GAIN = 3e-2
# The best of them is then followed until it gains less than this.
_FINE_GAIN = 1e-5
_ROUGH_ITERATIONS = 40
# The best fit is where a step within the bounds promises less log density than this.
_UNFINISHED = 0.05


class LinearisedFits(NamedTuple):
    """Some fits about their vectors, on the scale of the residuals. The padding is all 0."""

    residuals: Rows
    jacobians: Float[np.ndarray, "count points parameters"]
    variances: Float[np.ndarray, " count"]
    prior: QuadraticModel

    def quadratic_model(self) -> QuadraticModel:
        """Give the gradient and the Fisher information, with each noise scale at its best."""
        with np.errstate(all="ignore"):
            weighted = self.jacobians.mT / self.variances[:, None, None]
            return QuadraticModel(
                np.matvec(weighted, self.residuals) + self.prior.gradient,
                weighted @ self.jacobians + self.prior.information,
            )


@dataclasses.dataclass(frozen=True)
class CurveBatch:
    """A curve and its data sets. Each has normal noise, whose unknown scale is profiled out.

    Attributes:
        compiled: the curve.
        x: each data set's abscissae in rising order, with the last repeated as padding.
        y: its values, or their logarithms if the noise is `relative`.
        counted: which of those are real.
        given: its given numbers.
        relative: whether the noise is normal on the logarithm.
    """

    compiled: CompiledCurve
    x: Rows
    y: Rows
    counted: Bool[np.ndarray, "count points"]
    given: Float[np.ndarray, "count given"]
    relative: bool

    @classmethod
    def of(
        cls,
        curve: BatchCurve,
        data: Sequence[tuple[np.ndarray, np.ndarray]],
        given: np.ndarray | None = None,
        relative: bool = False,
    ) -> Self:
        """Gather the `data`, each a pair of abscissae in rising order and values."""
        lengths = np.array([len(x) for x, _ in data])
        columns = np.arange(-(-lengths.max() // _ROUND_LENGTH) * _ROUND_LENGTH)
        padded = np.array(
            [np.array(pair)[:, np.minimum(columns, len(pair[0]) - 1)] for pair in data]
        )
        x, y = padded[:, 0], np.log(padded[:, 1]) if relative else padded[:, 1]
        given = np.zeros((len(data), 0)) if given is None else given
        compiled = CompiledCurve(curve, given.shape[1])
        return cls(compiled, x, y, columns < lengths[:, None], given, relative)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def free_parameters(self) -> FreeParameters:
        """What each fit estimates."""
        return self.compiled.curve.free_parameters

    @property
    def points(self) -> Int[np.ndarray, " count"]:
        """How many values each data set has."""
        return self.counted.sum(axis=1)

    def take(self, rows: Indices) -> Self:
        """Pick some data sets, each as often as it is named."""
        parts = {name: getattr(self, name)[rows] for name in ("x", "y", "counted", "given")}
        return dataclasses.replace(self, **parts)

    def predict(self, vectors: Vectors) -> Rows:
        """Give each data set's curve at its own abscissae."""
        return self.compiled.values(vectors, self.given, self.x)[0]

    def curves_at(self, vectors: Vectors, x: Float[np.ndarray, "count others"]) -> np.ndarray:
        """Give each curve at any other abscissae, in pieces of the length that is compiled."""
        length, wanted = self.x.shape[1], x.shape[1]
        pieces = [
            self.compiled.values(vectors, self.given, x[:, np.minimum(columns, wanted - 1)])[0]
            for columns in np.arange(-(-wanted // length) * length).reshape(-1, length)
        ]
        return np.hstack(pieces)[:, :wanted]

    def log_density(self, vectors: Vectors) -> Float[np.ndarray, " count"]:
        """Give each data set's log density up to a constant, or minus infinity if it fails."""
        predicted, log_prior = self.compiled.values(vectors, self.given, self.x)
        with np.errstate(all="ignore"):
            total = log_prior - self.points / 2 * np.log(
                self._variances(self._residuals(predicted))
            )
        return np.where(np.isfinite(total), total, -np.inf)

    def linearised(self, vectors: Vectors) -> LinearisedFits:
        """Give each data set's residuals and their derivatives."""
        predicted, jacobians, prior_gradient, prior_hessian = self.compiled.with_derivatives(
            vectors, self.given, self.x
        )
        curvature = np.maximum(np.nan_to_num(-prior_hessian), 0)
        curvature += self.free_parameters.kink_curvature(vectors)
        prior = QuadraticModel(prior_gradient, curvature[:, None] * np.eye(vectors.shape[1]))
        with np.errstate(all="ignore"):
            weights = self.counted / predicted if self.relative else self.counted
            residuals, jacobians = self._residuals(predicted), jacobians * weights[..., None]
            return LinearisedFits(residuals, jacobians, self._variances(residuals), prior)

    def maximise(
        self, starts: Vectors, held: Bool[np.ndarray, "count n"] | None = None, **settings: Any
    ) -> Iterates:
        """Maximise from one start for each data set. The `held` parameters keep their values."""
        free = np.ones(starts.shape, bool) if held is None else ~held
        parameters = self.free_parameters
        limits = parameters.bounds, parameters.scales, parameters.logged

        def of_rows(rows: Indices) -> Objective:
            own, moves = self.take(rows), free[rows]

            def quadratic_model(vectors: Vectors) -> QuadraticModel:
                gradient, information = own.linearised(vectors).quadratic_model()
                both = moves[:, None] & moves[..., None]
                return QuadraticModel(np.where(moves, gradient, 0), np.where(both, information, 0))

            return Objective(own.log_density, quadratic_model, *limits)

        return iterate(of_rows(np.arange(len(self))), starts, of_rows=of_rows, **settings)

    def _residuals(self, predicted: Rows) -> Rows:
        return (self.y - (np.log(predicted) if self.relative else predicted)) * self.counted

    def _variances(self, residuals: Rows) -> Float[np.ndarray, " count"]:
        size = 1.0 if self.relative else np.abs(self.y).max(axis=1)
        return np.vecdot(residuals, residuals) / self.points + (_LEAST_NOISE * size) ** 2


def best_fits(
    batch: CurveBatch, candidates: Float[np.ndarray, "count candidates n"], searches: int
) -> Vectors:
    """Search from the few best `candidates` of each data set, and return its best optimum."""
    count, offered, size = candidates.shape
    candidates = np.clip(candidates, *batch.free_parameters.bounds)
    if searches < offered:
        every = batch.take(np.repeat(np.arange(count), offered))
        log_densities = every.log_density(candidates.reshape(-1, size)).reshape(count, offered)
        chosen = np.argsort(-log_densities, axis=1, kind="stable")[:, :searches]
        candidates = np.take_along_axis(candidates, chosen[..., None], axis=1)
    every = batch.take(np.repeat(np.arange(count), candidates.shape[1]))
    ends = every.maximise(
        candidates.reshape(-1, size), least_gain=_ROUGH_GAIN, most_iterations=_ROUGH_ITERATIONS
    ).vectors
    best = every.log_density(ends).reshape(count, -1).argmax(axis=1)
    return polished(batch, ends.reshape(count, -1, size)[np.arange(count), best])


def polished(batch: CurveBatch, vectors: Vectors) -> Vectors:
    """Follow each vector to its maximum, closely."""
    return batch.maximise(vectors, least_gain=_FINE_GAIN, first_damping=1e-2).vectors


def is_unfinished(batch: CurveBatch, vectors: Vectors) -> Bool[np.ndarray, " count"]:
    """Mark the fits that cannot be solved, or that would still gain by further steps."""
    log_densities = batch.log_density(vectors)
    further = batch.maximise(vectors, least_gain=_FINE_GAIN, most_iterations=10).vectors
    with np.errstate(invalid="ignore"):
        return ~(batch.log_density(further) - log_densities < _UNFINISHED)

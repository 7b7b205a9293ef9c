"""How much wider the intervals must be if the model's errors run together.

The estimates stay those of the plain fit. Their covariance is a sandwich about the covariance of
the errors, which cannot be read off the residuals, because the fit has absorbed the slowest part.
So each of many candidate covariances is weighed by its restricted likelihood, which allows for
what was absorbed, and an interval is taken from the mixture of their sandwiches.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, softmax, stdtrit

from debjax.inference.uncertainty.discrepancy import (
    ErrorCovariance,
    PooledResiduals,
    SeriesResiduals,
    autocorrelated_errors,
    drifting_parameters,
)
from debjax.inference.uncertainty.fisher import NORMAL_95, Matrix

# The chance that errors run together, before the residuals are seen.
_PRIOR = 0.35
# The variance of the part that runs together over that of the rest: least, most, and how many.
_STRENGTHS = (0.1, 300.0, 12)
# If they do, the chances that the errors are autocorrelated, that the parameters drift about their
# values, and that they walk at random. The walk is nearest to process noise, and hardest to see.
_AUTOCORRELATED = 0.4
_DRIFTING = 0.3
_RANDOM_WALK = 0.3
# The Bayes factor that raises a suspicion is this number over the degrees of freedom, within these
# limits. Few independent errors give a factor near 1, and many give far less, so the chance of a
# false alarm stays near one in ten.
_EVIDENCE_DOF = 32
_EVIDENCE_LIMITS = (0.6, 1.4)
# With more kinds of series or more parameters, all series are given the same autocorrelation.
_MOST_KINDS = 8
_MOST_PARAMETERS = 60
# How many combinations of the kinds' covariances are drawn, by this power of their likelihoods.
_COMBINATIONS = 300
_TEMPERING = 0.8
# No fit is taken to absorb more than all but this share of any part of the errors.
_LEAST_LEFT = 1e-3
# The size of a series' residuals is drawn to that of them all, as if by so many more points.
_SHRINKAGE = 5
# This share of each parameter's information keeps a flat direction from being singular.
_RIDGE = 1e-10
# With fewer degrees of freedom, the residuals say nothing of a pattern.
_LEAST_DOF = 3


class Widening(NamedTuple):
    """What the residuals say of model error.

    Attributes:
        is_suspected: whether there is evidence enough to allow for errors that run together.
        probability: that they do.
        factors: for each quantity, the width of its interval over the plain one. It is NaN for a
            quantity whose gradient is 0.
    """

    is_suspected: bool
    probability: float
    factors: Float[np.ndarray, " names"]


def widening(
    series: Sequence[SeriesResiduals],
    other_information: Matrix,
    gradients: Float[np.ndarray, "names parameters"],
    scale_estimated: bool,
) -> Widening | None:
    """Weigh the ways in which the errors may run together, and widen for them.

    Args:
        series: the residuals and their Jacobians at the estimates.
        other_information: all the information that is not in those Jacobians, such as the priors'.
        gradients: of the quantities whose intervals are wanted.
        scale_estimated: whether the plain intervals are Student's.

    Returns:
        Nothing, if there are too few residuals to tell.
    """
    fit = _LinearFit.of(series, other_information, gradients)
    if fit.dof < _LEAST_DOF:
        return None
    strengths = np.geomspace(_STRENGTHS[0], _STRENGTHS[1] * fit.pooling, _STRENGTHS[2])
    independent = fit.weighed(_total(_independent(fit, one) for one in fit.series))
    *drifted, walked = [
        fit.weighed(_total(_terms(fit, one, strengths) for one in patterns))
        for patterns in drifting_parameters(fit.cultures, fit.covariance)
    ]
    families = [(_DRIFTING, _joined(drifted)), (_RANDOM_WALK, walked)]
    families += _autocorrelated_families(fit, strengths)
    log_factors = np.concatenate(
        [one.log_likelihood + np.log(share / len(one.variances)) for share, one in families]
    )
    log_factors -= independent.log_likelihood
    variances = [one.variances for _, one in families]
    weights = np.append(np.log1p(-_PRIOR), np.log(_PRIOR) + log_factors)
    weights = softmax(weights)

    student = stdtrit(fit.dof, 0.975)
    plain = student * np.sqrt(fit.points / fit.dof) if scale_estimated else NORMAL_95
    with np.errstate(all="ignore"):
        ratios = np.vstack([independent.variances, *variances]) / fit.plain_variances
        half_widths = _mixture_half_widths(weights, np.sqrt(ratios) * student / NORMAL_95)
    needed = np.clip(_EVIDENCE_DOF / fit.dof, *_EVIDENCE_LIMITS)
    is_suspected = bool(np.logaddexp.reduce(log_factors) > np.log(needed))
    return Widening(is_suspected, 1 - weights[0], np.maximum(half_widths / plain, 1))


def _mixture_half_widths(
    weights: Float[np.ndarray, " parts"], sds: Float[np.ndarray, "parts names"]
) -> Float[np.ndarray, " names"]:
    """Find by bisection how far either way holds 95% of a mixture of centred normals."""
    low, high = NORMAL_95 * sds.min(axis=0), NORMAL_95 * sds.max(axis=0)
    for _ in range(20):
        middle = np.sqrt(low * high)
        is_enough = weights @ ndtr(-middle / sds) < 0.025
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high


class _GlsTerms(NamedTuple):
    """What some series add to a generalised least-squares fit, under each of some covariances.

    Attributes:
        parameters: the indices of those that bear on them, and last -1, for the residuals.
        products: of the Jacobian and the residuals, through the inverse of the covariance.
        log_determinant: of the covariance.
        meat: the products of the Jacobian through the covariance itself.
    """

    parameters: np.ndarray
    products: Float[np.ndarray, "covariances own own"]
    log_determinant: Float[np.ndarray, " covariances"]
    meat: Float[np.ndarray, "covariances own own"]

    def taken(self, rows: Sequence[int] | np.ndarray) -> "_GlsTerms":
        """Pick some of the covariances."""
        return _GlsTerms(
            self.parameters, self.products[rows], self.log_determinant[rows], self.meat[rows]
        )


class _Candidates(NamedTuple):
    """The restricted log likelihood of some covariances, and the quantities' variances by each."""

    log_likelihood: Float[np.ndarray, " covariances"]
    variances: Float[np.ndarray, "covariances names"]


@dataclasses.dataclass(frozen=True)
class _LinearFit:
    """The plain fit, with each parameter in a unit that gives it an information of 1.

    Attributes:
        cultures: the pooled series of each.
        other: the information that is not in their Jacobians.
        ridge: what keeps the information regular under any covariance of the errors.
        covariance: the inverse of all the information.
        loadings: each quantity's gradient times the `covariance`.
        plain_variances: of the quantities.
        dof: the number of points, less that of the parameters which they determine.
    """

    cultures: list[list[PooledResiduals]]
    other: Matrix
    ridge: Matrix
    covariance: Matrix
    loadings: Float[np.ndarray, "names parameters"]
    plain_variances: Float[np.ndarray, " names"]
    dof: float

    @classmethod
    def of(
        cls, series: Sequence[SeriesResiduals], other: Matrix, gradients: np.ndarray
    ) -> "_LinearFit":
        measured, points = np.zeros(other.shape), sum(len(one.times) for one in series)
        by_culture = defaultdict(list)
        for one in series:
            measured[np.ix_(one.parameters, one.parameters)] += one.jacobian.T @ one.jacobian
            by_culture[one.culture].append(one)
        units = np.sqrt(np.diag(measured + other))
        units = np.where(units > 0, units, 1.0)
        square, ridge = np.outer(units, units), _RIDGE * np.eye(len(units))
        information = (measured + other) / square + ridge
        covariance = np.linalg.inv(information)

        usual = sum(one.residuals @ one.residuals for one in series) / points
        cultures, rest, sizes = [], information.copy(), np.ones(len(units))
        for members in by_culture.values():
            cultures.append([])
            for one in members:
                squares = one.residuals @ one.residuals + _SHRINKAGE * usual
                scale = np.sqrt(squares / (len(one.times) + _SHRINKAGE))
                scaled = dataclasses.replace(one, jacobian=one.jacobian / units[one.parameters])
                cultures[-1].append(pooled := PooledResiduals.of(scaled, scale, len(members)))
                rest[np.ix_(one.parameters, one.parameters)] -= (
                    scale**2 * pooled.jacobian.T @ pooled.jacobian
                )
                sizes[one.parameters] += (pooled.jacobian**2).sum(axis=0)
        loadings = gradients / units @ covariance
        variances = (loadings * gradients / units).sum(axis=1)
        dof = points - (covariance * measured / square).sum()
        return cls(cultures, rest, ridge * sizes, covariance, loadings, variances, dof)

    @property
    def series(self) -> list[PooledResiduals]:
        return [one for culture in self.cultures for one in culture]

    @property
    def points(self) -> int:
        return sum(one.counts.sum() for one in self.series)

    @property
    def pooling(self) -> float:
        """How many measurements a pooled point stands for, on average."""
        return self.points / sum(len(one.counts) for one in self.series)

    def weighed(self, terms: _GlsTerms) -> _Candidates:
        """Judge some covariances, each at its best scale, given the terms of all the series."""
        size, count = len(self.other), len(terms.products)
        products, meat = np.zeros((2, count, size + 1, size + 1))
        products[:, terms.parameters[:, None], terms.parameters] = terms.products
        meat[:, terms.parameters[:, None], terms.parameters] = terms.meat
        gram, mixed, squares = products[:, :-1, :-1], products[:, :-1, -1:], products[:, -1, -1]
        # Priors do not grow with the scale, so its estimate needs the one before it.
        scale = np.ones(count)
        for last in (False, True):
            information = gram + scale[:, None, None] * (self.other + self.ridge)
            left = squares - (mixed * np.linalg.solve(information, mixed)).sum(axis=(1, 2))
            left = np.maximum(left, _RIDGE * squares)
            scale = scale if last else left / self.dof
        deviance = (self.points - size) * np.log(scale) + left / scale
        deviance += terms.log_determinant + np.linalg.slogdet(information)[1]
        spread = scale[:, None, None] * meat[:, :-1, :-1] + self.other
        return _Candidates(-deviance / 2, (self.loadings @ spread * self.loadings).sum(axis=2))


def _autocorrelated_families(
    fit: _LinearFit, strengths: np.ndarray
) -> list[tuple[float, _Candidates]]:
    """Weigh an autocorrelation that all the series share, and one for each kind of them.

    Each family comes with its prior share.
    """
    kinds = sorted({one.kind for one in fit.series})
    is_split = 1 < len(kinds) <= _MOST_KINDS and len(fit.other) <= _MOST_PARAMETERS
    alike, by_kind = [], {kind: [] for kind in kinds if is_split}
    for patterns in autocorrelated_errors(fit.cultures):
        parts = [(one.series[0].kind, _terms(fit, one, strengths)) for one in patterns]
        alike.append(fit.weighed(_total(terms for _, terms in parts)))
        for kind, own in by_kind.items():
            own.append(_total(terms for other, terms in parts if other == kind))
    together = _joined(alike)
    if not is_split:
        return [(_AUTOCORRELATED, together)]
    for kind, own in by_kind.items():
        own.append(_total(_independent(fit, one) for one in fit.series if one.kind == kind))
    choices = [_stacked(own) for own in by_kind.values()]
    apart = _sampled(fit, choices, int(together.log_likelihood.argmax()))
    return [(_AUTOCORRELATED / 2, together), (_AUTOCORRELATED / 2, apart)]


def _sampled(fit: _LinearFit, choices: Sequence[_GlsTerms], usual: int) -> _Candidates:
    """Weigh the combinations of one of its `choices` for each kind, by importance sampling.

    Each kind's are drawn by their likelihood while the others have the `usual` choice. The last
    choice is independence. The log likelihoods that come back include the importance weights.
    """
    rng, count = np.random.default_rng(0), len(choices[0].products)
    prior = np.append(np.full(count - 1, _PRIOR / (count - 1)), 1 - _PRIOR)
    drawn, log_weights = [], np.zeros(_COMBINATIONS)
    for own in choices:
        others = [one.taken([usual]) for one in choices if one is not own]
        tempered = _TEMPERING * fit.weighed(_total([own, *others])).log_likelihood + np.log(prior)
        chances = softmax(tempered)
        picks = rng.choice(count, _COMBINATIONS, p=chances)
        drawn.append(own.taken(picks))
        log_weights += np.log(prior[picks] / chances[picks])
    found = fit.weighed(_total(drawn))
    return _Candidates(found.log_likelihood + log_weights, found.variances)


def _joined(parts: Sequence[_Candidates]) -> _Candidates:
    return _Candidates(*map(np.concatenate, zip(*parts, strict=True)))


def _stacked(parts: Sequence[_GlsTerms]) -> _GlsTerms:
    """Gather the terms of the same series under different covariances."""
    parameters, *others = zip(*parts, strict=True)
    return _GlsTerms(parameters[0], *map(np.concatenate, others))


def _independent(fit: _LinearFit, series: PooledResiduals) -> _GlsTerms:
    return _terms(fit, ErrorCovariance([series], np.eye(len(series.times))), np.zeros(1))


def _terms(fit: _LinearFit, pattern: ErrorCovariance, strengths: np.ndarray) -> _GlsTerms:
    """Work out the terms of independent errors plus the `pattern`, at each of its `strengths`."""
    series = pattern.series
    columns = np.vstack([np.column_stack([one.jacobian, one.residuals]) for one in series])
    # The plain fit weighed each series by its stated noise, whatever the size of its residuals.
    weights = np.hstack([np.full(len(one.times), one.scale**2) for one in series])
    points = sum(one.counts.sum() for one in series)
    sizes, axes = np.linalg.eigh(pattern.covariance)
    turned, weighted = axes.T @ columns, axes.T @ (weights[:, None] * columns)
    # At any strength, what the fit leaves of the errors is about as large as the residuals are.
    sizes, parameters = np.maximum(sizes, 0), series[0].parameters
    absorbed = turned[:, :-1] @ fit.covariance[np.ix_(parameters, parameters)] * weighted[:, :-1]
    left = np.clip(1 - absorbed.sum(axis=1), _LEAST_LEFT, 1)
    own = 1 / (1 + strengths * (left @ sizes) / (left.sum() + points - len(sizes)))
    variances = own[:, None] * (1 + np.outer(strengths, sizes))
    products = turned.T / variances[:, None] @ turned
    products[:, -1, -1] += sum(one.squares_within for one in series) / own
    return _GlsTerms(
        np.append(parameters, -1),
        products,
        np.log(variances).sum(axis=1) + (points - len(sizes)) * np.log(own),
        weighted.T * variances[:, None] @ weighted,
    )


def _total(parts: Iterable[_GlsTerms]) -> _GlsTerms:
    """Add up the terms of different series."""
    parts = list(parts)
    parameters = np.unique(np.concatenate([one.parameters for one in parts]))
    count = max(len(one.products) for one in parts)
    products, meat = np.zeros((2, count, len(parameters), len(parameters)))
    for one in parts:
        own = np.searchsorted(parameters, one.parameters)
        products[:, own[:, None], own] += one.products
        meat[:, own[:, None], own] += one.meat
    return _GlsTerms(
        parameters, products, np.zeros(count) + sum(one.log_determinant for one in parts), meat
    )

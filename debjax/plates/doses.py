"""A rate against a dose: the curves of Hill, Monod and Haldane."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from debjax.formulas import parse_formula
from debjax.inference.batch.curves import FormulaCurve
from debjax.inference.batch.estimates import estimates
from debjax.inference.batch.least_squares import CurveBatch, best_fits
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.plates.shapes import by_time

type Points = tuple[Float[np.ndarray, " wells"], Float[np.ndarray, " wells"]]
"""The doses of some wells in rising order, and their rates."""


class Response(NamedTuple):
    """A curve of the name `dose`.

    Attributes:
        formula: as a study would write it.
        meanings: of its parameters. The first has the rate's unit, and `hill` has none. The others
            are doses.
    """

    formula: str
    meanings: dict[str, str]


RESPONSES = {
    "hill": Response(
        "mu0 / (1 + (dose / EC50)^hill)",
        {"mu0": "without any dose", "EC50": "dose that halves it", "hill": "Hill exponent"},
    ),
    "hill-rising": Response(
        "mu_max * (dose / EC50)^hill / (1 + (dose / EC50)^hill)",
        {"mu_max": "at saturation", "EC50": "dose that gives half of it", "hill": "Hill exponent"},
    ),
    "monod": Response(
        "mu_max * dose / (K_s + dose)",
        {"mu_max": "at saturation", "K_s": "half-saturation constant, which is the EC50"},
    ),
    "haldane": Response(
        "mu_max * dose / (K_s + dose + dose^2 / K_i)",
        {
            "mu_max": "at saturation, were there no inhibition",
            "K_s": "half-saturation constant",
            "K_i": "inhibition constant",
        },
    ),
}

_SEARCHES = 6
_DRAWN = 96


class DoseFit(NamedTuple):
    """The best curve through one set of points.

    Attributes:
        estimates: for each parameter, its estimate and the ends of its 95% profile interval.
        drawn: doses from 0 to the highest, and the curve at those.
        lack_of_fit: the p-value of the curve's misses against the scatter of replicates, or NaN.
        miss: how far it misses the means, as a root mean square over their range.
        failed: whether the search did not end.
    """

    estimates: dict[str, tuple[float, float, float]]
    drawn: Points
    lack_of_fit: float
    miss: float
    failed: bool


def likely_response(sets: Sequence[Points]) -> str:
    """Choose Hill's inhibition if the rates mostly fall with the dose, and else Monod's curve."""
    trends = [np.sign(rates[-1] - rates[0]) for _, rates in itertools.starmap(by_time, sets)]
    return "hill" if sum(trends) < 0 else "monod"


def can_be_fitted(response: str, points: Points) -> bool:
    """Tell whether there are enough doses and wells for the curve, and anything to see."""
    size, (doses, rates) = len(RESPONSES[response].meanings), points
    return len(set(doses)) >= size and len(doses) > size and rates.max() > 0


def fit_doses(response: str, sets: Sequence[Points]) -> list[DoseFit]:
    """Fit the curve to each set of points by least squares, in which every well counts alike."""
    formula, meanings = RESPONSES[response]
    parameters = FreeParameters(tuple(FreeParameter(name, 1.0, lower=0.0) for name in meanings))
    batch = CurveBatch.of(FormulaCurve(parse_formula(formula), "dose", parameters), sets)
    offered = np.log([_candidates(list(meanings), points) for points in sets])
    found = estimates(batch, best_fits(batch, offered, _SEARCHES), in_time=False)
    grid = np.array([_doses_to_draw(doses) for doses, _ in sets])
    drawn = batch.curves_at(found.vectors, grid)
    fits = []
    for i, (doses, rates) in enumerate(sets):
        numbers = zip(found.values[i].tolist(), *found.ends[i].tolist(), strict=True)
        test = _lack_of_fit(doses, rates, found.rss[i], len(meanings))
        own = dict(zip(meanings, numbers, strict=True))
        fits.append(DoseFit(own, (grid[i], drawn[i]), *test, bool(found.failed[i])))
    return fits


def usual_estimates(fits: Sequence[DoseFit], sets: Sequence[Points]) -> dict[str, float]:
    """Give the groups' usual estimates, kept near the doses and the rates that were seen."""
    doses, rates = (np.concatenate(parts) for parts in zip(*sets, strict=True))
    first, *names = fits[0].estimates
    limits = {name: (doses[doses > 0].min(), doses.max()) for name in names}
    limits |= {first: (rates.max() / 3, rates.max() * 3), "hill": (0.5, 4.0)}
    return {
        name: float(np.clip(np.median([fit.estimates[name][0] for fit in fits]), *limits[name]))
        for name in (first, *names)
    }


def _candidates(names: Sequence[str], points: Points) -> list[tuple[float, ...]]:
    """Spread the doses among the parameters over the range that was tried."""
    doses, rates = points
    positive = doses[doses > 0]
    tried = np.geomspace(positive[0], positive[-1], 5).tolist()
    choices = [(1.0, 3.0) if name == "hill" else tried for name in names[1:]]
    return list(itertools.product([rates.max()], *choices))


def _doses_to_draw(doses: np.ndarray) -> np.ndarray:
    """Choose doses that suit both a linear axis and a logarithmic one."""
    least, most = doses[doses > 0][0], doses[-1]
    halves = np.linspace(0, most, _DRAWN // 2), np.geomspace(least / 10, most, _DRAWN // 2)
    return np.sort(np.concatenate(halves))


def _lack_of_fit(
    doses: np.ndarray, rates: np.ndarray, rss: float, size: int
) -> tuple[float, float]:
    distinct, means = by_time(doses, rates)
    within = float(np.sum((rates - np.interp(doses, distinct, means)) ** 2))
    between = max(rss - within, 0.0)
    miss = np.sqrt(between / len(doses)) / (np.ptp(means) or np.inf)
    dofs = len(distinct) - size, len(doses) - len(distinct)
    if not (min(dofs) > 0 and within > 0):
        return np.nan, float(miss)
    return float(fdtrc(*dofs, between / dofs[0] / (within / dofs[1]))), float(miss)

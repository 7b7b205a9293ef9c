"""From histograms and assumptions to an inversion, with a grid and a start that suit them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from debjax.inference.parameters.free import Unknown
from debjax.inference.parameters.priors import Prior
from debjax.inversion.balance import CELLS, Balance
from debjax.inversion.division_kernel import Heredity
from debjax.inversion.histogram import Histogram
from debjax.inversion.observation import Kind, view_of
from debjax.inversion.problem import DEBRIS, Inversion
from debjax.inversion.rates import SHAPES, Curve, Law, Named, Shape
from debjax.simulation.forcing import Expression

_DIVISION_TERMS, _GROWTH_TERMS = 40, 20
# The grid reaches this factor beyond the largest cell that was seen.
_HEADROOM = 1.5


@dataclasses.dataclass(frozen=True)
class Question:
    """What was measured, and what is assumed.

    Attributes:
        histograms: by the kind of cells that they hold.
        heredity: what a division leaves.
        growth, division: a law, or `None` for a free curve.
        exponential: whether `growth` is in proportion to size.
        rate: the doubling rate, which gives a free growth curve its scale.
        parameters: those of the laws.
        blur: the sd of the logarithm of a measured size.
        debris: whether the snapshot holds debris.
        independent: for some histograms, the most independent cells that they are worth.
    """

    histograms: Mapping[Kind, Histogram]
    heredity: Heredity
    growth: Expression | None
    division: Expression | None
    exponential: bool
    rate: float
    parameters: Mapping[str, float | Unknown]
    blur: float
    debris: bool
    independent: Mapping[Kind, float]


def lay_out(question: Question, cells: int = CELLS) -> tuple[Inversion, np.ndarray]:
    """The inversion, and unknowns to start from."""
    middle, spread = _first_guess(question)
    logs, places, least = _grid(question, middle, spread, cells)
    starts, division, growth = [], question.division, question.growth
    if division is None:
        division = Curve.about(-6 + 10 * places, places, 6.0, _DIVISION_TERMS, 4.0)
        guess = SHAPES["lognormal"].hazard(np.exp(logs), np.exp(middle), spread)
        weights = np.where(logs > middle - 4 * spread, 1.0, 0.0)
        starts.append(division.nearest(np.log(np.maximum(guess, 1e-9)), weights))
    if growth is None:
        growth = Curve.about(np.zeros(len(logs)), places, 1.5, _GROWTH_TERMS, 0.4)
        starts.append(np.zeros(growth.unknowns))
    parameters = {**_own_parameters(question, np.exp(middle)), **question.parameters}
    unknowns = [value for value in parameters.values() if isinstance(value, Unknown)]
    named = Named({k: v for k, v in parameters.items() if not isinstance(v, Unknown)}, unknowns)
    inversion = Inversion(
        Balance(logs, question.heredity),
        division if isinstance(division, Curve) else Law(division),
        growth if isinstance(growth, Curve) else Law(growth),
        named,
        (logs >= least).astype(float),
        tuple(
            view_of(kind, histogram, logs, question.heredity, question.blur)
            for kind, histogram in question.histograms.items()
        ),
        question.exponential,
        question.debris,
    )
    return inversion, np.concatenate([*starts, named.scores([u.start for u in unknowns])])


def _first_guess(question: Question) -> tuple[float, float]:
    """The mean and the sd of the logarithm of the size at division, roughly."""
    fractions, chances = question.heredity.daughters()
    drop, histograms = -chances @ np.log(fractions), question.histograms
    for kind, below in (("dividing", 0.0), ("newborn", drop)):
        if kind in histograms:
            mean, sd = histograms[kind].moments(np.log)
            return float(mean + below), max(sd, 0.03)
    snapshot = histograms["snapshot"]
    # Debris is small, so the mass of the cells is the better guide where there is any.
    weights = snapshot.counts * snapshot.centres ** (2.0 * question.debris)
    low, mid, high = np.interp(
        [0.16, 0.5, 0.84], np.cumsum(weights) / weights.sum(), np.log(snapshot.upper)
    )
    variance = ((high - low) / 2) ** 2 - drop**2 / 9
    return float(mid + drop / 2), float(np.sqrt(max(variance, 0.08**2)))


def _grid(
    question: Question, middle: float, spread: float, cells: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The edges, their places from the least size seen to the top, and that size."""
    fractions, chances = question.heredity.daughters()
    drop, spans = -chances @ np.log(fractions), {}
    for kind, histogram in question.histograms.items():
        spans[kind] = np.log(histogram.span) + np.array([0, drop * (kind == "newborn")])
    least = min(span[0] for span in spans.values())
    top = max(span[1] for span in spans.values()) + np.log(_HEADROOM)
    bottom = least + np.log(fractions.min()) - 0.02
    around, within = middle - drop / 3, drop / 2 + spread

    def warped(logs: np.ndarray | list[float]) -> np.ndarray:
        return np.arcsinh((np.asarray(logs) - around) / within)

    first, start, last = warped([bottom, least, top])
    steps = np.linspace(first, last, cells + 1)
    return around + within * np.sinh(steps), np.clip((steps - start) / (last - start), 0, 1), least


def _own_parameters(question: Question, typical: float) -> dict[str, Unknown]:
    """Those of a named shape and of the debris, with priors that follow the data's unit."""
    priors = {}
    if isinstance(question.division, Shape):
        for name, (median, sigma) in question.division.priors.items():
            priors[name] = Prior("lognormal", (median or typical, sigma))
    if question.debris:
        priors[DEBRIS[0]] = Prior("beta", (1.0, 3.0))
        priors[DEBRIS[1]] = Prior("lognormal", (typical / 15, 0.7))
    return {name: Unknown(name, prior.median, 0, np.inf, prior) for name, prior in priors.items()}

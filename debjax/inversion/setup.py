"""From histograms and assumptions to an inversion, with a grid and a start that suit them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from debjax.inference.parameters.free import FreeParameter
from debjax.inference.parameters.priors import Prior
from debjax.inversion.adder import AdderBalance
from debjax.inversion.balance import CELLS, Balance, SizeBalance
from debjax.inversion.division_kernel import DivisionKernel
from debjax.inversion.histogram import Histogram
from debjax.inversion.observation import Kind, operator_for
from debjax.inversion.problem import DEBRIS, Inversion
from debjax.inversion.rates import SHAPES, Law, Named, Shape, SmoothRate
from debjax.simulation.forcing import Expression

CONTROLS = ("sizer", "adder")
"""What the hazard of division can depend on: the present size, or the size added since birth."""
# The number of sines in a free division curve.
_DIVISION_TERMS = 40
# The number of sines in a free growth curve.
_GROWTH_TERMS = 20
# The grid reaches this factor beyond the largest cell that was seen.
_HEADROOM = 1.5
# An adder does not divide before it has added this share of the usual amount.
_LEAST_ADDED = 0.02


@dataclasses.dataclass(frozen=True)
class InversionSpec:
    """What was measured, and what is assumed.

    Attributes:
        histograms: The histograms, by the kind of cells that they hold.
        kernel: How a division shares out the mother.
        growth: The growth law, or `None` for a free curve.
        division: The division law, or `None` for a free curve.
        exponential: Whether `growth` is in proportion to size.
        rate: The doubling rate, which gives a free growth curve its scale.
        parameters: The parameters of the laws.
        blur: The standard deviation of the logarithm of a measured size.
        debris: Whether the snapshot holds debris.
        independent: For some histograms, the most independent cells that they can count as.
        control: One of the `CONTROLS`.
        tilt: The power of size by which the growth law is multiplied, to test how much it matters.
    """

    histograms: Mapping[Kind, Histogram]
    kernel: DivisionKernel
    growth: Expression | None
    division: Expression | None
    exponential: bool
    rate: float
    parameters: Mapping[str, float | FreeParameter]
    blur: float
    debris: bool
    independent: Mapping[Kind, float]
    control: str = "sizer"
    tilt: float = 0.0

    def with_free_division(self) -> "InversionSpec":
        """Return it with a free curve for the division law, and without that law's parameters."""
        read = {*DEBRIS, *(self.growth.names if self.growth else ())}
        kept = {name: value for name, value in self.parameters.items() if name in read}
        return dataclasses.replace(self, division=None, parameters=kept)


def set_up(
    spec: InversionSpec, cells: int = CELLS, grid_of: InversionSpec | None = None
) -> tuple[Inversion, np.ndarray]:
    """Build the inversion on a grid of `cells`, and return it with a vector to start from.

    The grid is laid out for `spec`, or for `grid_of` if that is given.
    """
    middle, spread = _first_guess(grid_of or spec)
    logs, places, least = _grid(grid_of or spec, middle, spread, cells)
    balance: Balance
    if spec.control == "adder":
        usual, scatter = _guess_added(spec.kernel, middle, spread)
        hazard_places = np.linspace(0, 1, cells + 1)
        ends = np.arcsinh(np.array([np.log(_LEAST_ADDED), logs[-1] - usual]) / (2 * scatter))
        added_logs = usual + 2 * scatter * np.sinh(np.interp(hazard_places, [0, 1], ends))
        balance = AdderBalance(logs, added_logs, spec.kernel)
        can_divide = np.ones(cells + 1)
    else:
        usual, scatter, hazard_places = middle, spread, places
        balance = SizeBalance(logs, spec.kernel)
        can_divide = (logs >= least).astype(float)
    starts = []
    division = spec.division
    growth = spec.growth
    if division is None:
        division = SmoothRate.about(
            -6 + 10 * hazard_places, hazard_places, sd=6.0, terms=_DIVISION_TERMS, roughness=4.0
        )
        guess = SHAPES["lognormal"].hazard(np.exp(balance.hazard_logs), np.exp(usual), scatter)
        weights = np.where(balance.hazard_logs > usual - 4 * scatter, 1.0, 0.0)
        starts.append(division.nearest(np.log(np.maximum(guess, 1e-9)), weights))
    if growth is None:
        growth = SmoothRate.about(
            np.zeros(len(logs)), places, sd=1.5, terms=_GROWTH_TERMS, roughness=0.4
        )
        starts.append(np.zeros(growth.coefficients))
    parameters = {**_own_parameters(spec, np.exp(usual), np.exp(middle)), **spec.parameters}
    free = [value for value in parameters.values() if isinstance(value, FreeParameter)]
    named = Named({k: v for k, v in parameters.items() if not isinstance(v, FreeParameter)}, free)
    inversion = Inversion(
        balance=balance,
        division=division if isinstance(division, SmoothRate) else Law(division),
        growth=growth if isinstance(growth, SmoothRate) else Law(growth),
        tilt=np.exp(spec.tilt * (logs - middle)),
        named=named,
        can_divide=can_divide,
        operators=tuple(
            operator_for(kind, histogram, logs, spec.kernel, spec.blur)
            for kind, histogram in spec.histograms.items()
        ),
        # Only a population of sizers has a short cut for it. The others share compiled code.
        exponential=spec.exponential
        and (spec.tilt, spec.kernel.followed, spec.control) == (0, 2, "sizer"),
        debris=spec.debris,
    )
    return inversion, np.concatenate([*starts, named.whiten([one.start for one in free])])


def _first_guess(spec: InversionSpec) -> tuple[float, float]:
    """Guess the mean and the standard deviation of the logarithm of the size at division."""
    fractions, probabilities = spec.kernel.daughters()
    drop = -probabilities @ np.log(fractions)  # the mean fall of log size at a division
    histograms = spec.histograms
    for kind, below in (("dividing", 0.0), ("newborn", drop)):
        if kind in histograms:
            mean, sd = histograms[kind].moments(np.log)
            return float(mean + below), max(sd, 0.03)
    snapshot = histograms["snapshot"]
    # Debris is small, so the mass of the cells is the better guide where there is any.
    weights = snapshot.counts * snapshot.centres ** (2.0 if spec.debris else 0.0)
    low, mid, high = np.interp(
        [0.16, 0.5, 0.84], np.cumsum(weights) / weights.sum(), np.log(snapshot.upper)
    )
    variance = ((high - low) / 2) ** 2 - drop**2 / 9
    return float(mid + drop / 2), float(np.sqrt(max(variance, 0.08**2)))


def _guess_added(kernel: DivisionKernel, middle: float, spread: float) -> tuple[float, float]:
    """Turn the guess of the log size at division into one of the log size that an adder adds."""
    fractions, probabilities = kernel.daughters()
    kept = float(probabilities @ fractions)
    return middle + np.log(1 - kept), min(spread * np.sqrt((1 + kept) / (1 - kept)), 0.6)


def _grid(
    spec: InversionSpec, middle: float, spread: float, cells: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Lay out a grid whose cells are narrowest where most sizes are.

    Returns:
        The logarithms of the edges; their places, from 0 at the least size seen to 1 at the top;
        and the logarithm of that least size.
    """
    fractions, probabilities = spec.kernel.daughters()
    drop = -probabilities @ np.log(fractions)
    spans = {}
    for kind, histogram in spec.histograms.items():
        to_mothers = drop if kind == "newborn" else 0.0
        spans[kind] = np.log(histogram.span) + np.array([0, to_mothers])
    least = min(span[0] for span in spans.values())
    top = max(span[1] for span in spans.values()) + np.log(_HEADROOM)
    bottom = least + np.log(fractions.min()) - 0.02
    around = middle - drop / 3
    within = drop / 2 + spread

    def warped(logs: np.ndarray | list[float]) -> np.ndarray:
        return np.arcsinh((np.asarray(logs) - around) / within)

    first, start, last = warped([bottom, least, top])
    steps = np.linspace(first, last, cells + 1)
    return around + within * np.sinh(steps), np.clip((steps - start) / (last - start), 0, 1), least


def _own_parameters(spec: InversionSpec, usual: float, typical: float) -> dict[str, FreeParameter]:
    """Return the parameters of a named shape and of the debris, with priors in the data's unit.

    At division, what the hazard depends on is about `usual`, and the size is about `typical`.
    """
    priors = {}
    if isinstance(spec.division, Shape):
        for name, (median, sigma) in spec.division.priors.items():
            priors[name] = Prior("lognormal", (median or usual, sigma))
    if spec.debris:
        priors[DEBRIS[0]] = Prior("beta", (1.0, 3.0))
        priors[DEBRIS[1]] = Prior("lognormal", (typical / 15, 0.7))
    return {
        name: FreeParameter(name, prior.median, 0, np.inf, prior) for name, prior in priors.items()
    }

"""Intervals that allow for an inversion's assumptions, from an uncertainty budget.

The fit is repeated with each assumption at its limits. The shifts that this gives are added in
squares to the sampling error, upwards and downwards apart.

The histograms rule a value out only if `invert` would refuse it. Otherwise they have no vote: with
many cells they would always seem to settle the assumptions, by whichever one best mimics some fault
of the model that is not in the list.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np
import scipy
from jaxtyping import Float

from debjax.errors import InputError
from debjax.inversion.assumptions import drawn_in, limits, varied
from debjax.inversion.checks import check_fit
from debjax.inversion.derived import derived_quantities, generation_times
from debjax.inversion.mode import Mode, find_mode, log_density, with_rougher_curves
from debjax.inversion.setup import InversionSpec, set_up
from debjax.support.findings import Finding
from debjax.support.parallel import in_parallel

QUANTITIES = ("division_mean", "division_sd", "generation_mean", "generation_sd")
type PerQuantity = Float[np.ndarray, " quantities"]
type Ends = Float[np.ndarray, "2 quantities"]
"""A lower and an upper value for each of the `QUANTITIES`."""

FORM = "division"
"""The name in a budget of the form of the division rate, if one was assumed."""
# Both of these widen a histogram, and both are usually understated, so their shifts add in full.
_WIDENING = frozenset({"daughter_sd", "blur"})


@dataclasses.dataclass(frozen=True)
class Budget:
    """What each assumption can do to each of the `QUANTITIES`.

    Attributes:
        shifts: For each assumption, and each value of it that was tried, the change in the
            logarithm of each quantity. The assumption that moves the mean size most comes first.
        findings: A warning, if some values could not be fitted.
    """

    shifts: Mapping[str, Mapping[float | str, PerQuantity]]
    findings: list[Finding]

    def reach(self, name: str) -> Ends:
        """Return the furthest shift down and the furthest up that one assumption gives."""
        tried = np.array([np.zeros(len(QUANTITIES)), *self.shifts[name].values()])
        return np.array([tried.min(axis=0), tried.max(axis=0)])

    def widen(self, estimates: PerQuantity, intervals: Ends, level: float) -> Ends:
        """Return the intervals that allow for the assumptions, from those that do not."""
        scale = scipy.special.ndtri((1 + level) / 2) / scipy.special.ndtri(0.975)
        squares = np.log(intervals / estimates) ** 2
        squares += (scale * sum(self.reach(k) for k in self.shifts if k in _WIDENING)) ** 2
        squares += sum(
            (scale * self.reach(k)) ** 2 for k in self.shifts if k not in {FORM, *_WIDENING}
        )
        # The other shifts were measured from the free curve, so the form's adds to them in full.
        form = self.reach(FORM) if FORM in self.shifts else 0.0
        return estimates * np.exp(form + np.array([[-1], [1]]) * np.sqrt(squares))


def uncertainty_budget(
    spec: InversionSpec,
    mode: Mode,
    uncertainty: Mapping[str, float],
    count: Callable[[float], None] = lambda share: None,
) -> Budget:
    """Repeat the fit with each assumption at its limits.

    Args:
        spec: The inversion as the study states it.
        mode: Its best fit.
        uncertainty: How far each assumption may be off.
        count: Is told what share of the fits is done.
    """
    shifts: dict[str, dict[float | str, PerQuantity]] = {}
    reference, doubling_rate = _implied(spec, mode)
    if spec.division is not None:
        # A fixed form could not follow the data when another assumption changes.
        free = spec.with_free_division()
        free_mode = _fitted(free, free)
        if free_mode is None:
            return Budget({}, [Finding("assumptions-untried", assumptions=[FORM, *uncertainty])])
        stated, spec, mode = reference, free, free_mode
        reference, doubling_rate = _implied(spec, mode)
        shifts[FORM] = {"smooth": np.log(reference / stated)}

    others = limits(spec, uncertainty)

    def refitted(name: str) -> dict[float | str, PerQuantity | None]:
        # Bending the growth law must not change the doubling time, which was measured.
        held = doubling_rate if name == "growth" else None
        found = {}
        for limit in others[name]:
            for value in drawn_in(spec, name, limit):
                variant = varied(spec, name, value)
                fit = _fitted(variant, spec)
                if fit is None or not _ruled_out(variant, fit):
                    found[value] = fit and _implied(variant, fit, held)[0]
                    break
        return found

    # Growth and control each need code of their own, which threads compile side by side.
    tried = in_parallel(refitted, others, lambda done: count(done / len(others)))
    found = dict(zip(others, tried, strict=True))
    if step := uncertainty["roughness"]:
        found["roughness"] = {
            factor: _implied(spec, with_rougher_curves(mode, factor))[0]
            for factor in (math.exp(-step), math.exp(step))
        }
    if cv := uncertainty["growth_cv"]:
        found["growth_cv"] = {cv: _with_varied_growth(reference, cv)}
    if error := uncertainty["rate"]:
        found["rate"] = {k: reference / np.array([1, 1, k, k]) for k in (1 - error, 1 + error)}

    failed = []
    for name, by_value in found.items():
        for value, own in by_value.items():
            if own is not None and (np.isfinite(own) & (own > 0)).all():
                shifts.setdefault(name, {})[value] = np.log(own / reference)
            elif name not in failed:
                failed.append(name)

    def effect(name: str) -> float:
        return max(abs(shift[0]) for shift in shifts[name].values())

    ranked = {name: shifts[name] for name in sorted(shifts, key=effect, reverse=True)}
    return Budget(ranked, [Finding("assumptions-untried", assumptions=failed)] if failed else [])


def _fitted(variant: InversionSpec, stated: InversionSpec) -> Mode | None:
    """Fit a variant on the grid of the `stated` inversion, unless it allows no steady growth."""
    inversion, start = set_up(variant, grid_of=stated)
    if not np.isfinite(log_density(inversion, start)):
        return None
    return find_mode(inversion, start, variant.independent)


def _ruled_out(variant: InversionSpec, mode: Mode) -> bool:
    """Tell whether `invert` would refuse this fit, as one that steady growth cannot give."""
    best = derived_quantities(mode.inversion, variant.rate, mode.vector[None])
    try:
        check_fit(variant, mode, best)
    except InputError:
        return True
    return False


def _implied(
    spec: InversionSpec, mode: Mode, doubling_rate: float | None = None
) -> tuple[PerQuantity, float]:
    """Return a fit's `QUANTITIES` and its doubling rate. A given rate rescales the times."""
    best = derived_quantities(mode.inversion, spec.rate, mode.vector[None])
    times = generation_times(mode.inversion, best)
    own_rate = float(best.doubling_rate[0])
    stretch = own_rate / (doubling_rate or own_rate)
    values = [best.division_mean, best.division_sd, stretch * times.mean, stretch * times.sd]
    return np.concatenate(values), own_rate


def _with_varied_growth(values: PerQuantity, cv: float) -> PerQuantity:
    """Give each cell its own log-normal factor on the growth rate, with a mean of 1.

    Along a line of descent that changes the times alone.
    """
    size, size_sd, mean, sd = values
    slowing = 1 + cv**2  # the mean of the factor's reciprocal
    spread = math.sqrt(sd**2 + cv**2 * (mean**2 + sd**2))
    return np.array([size, size_sd, slowing * mean, slowing * spread])

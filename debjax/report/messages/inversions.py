"""Warnings about an inversion of sizes in steady growth."""

from collections.abc import Sequence

from debjax.inversion.causes import CAUSES_OF_MISFIT
from debjax.report.messages.registry import words
from debjax.support.advice import option
from debjax.support.findings import listed


@words("histogram-misfit")
def _histogram_misfit(histogram: str, share: float) -> str:
    return (
        f"The model does not quite fit: the best fit misplaces {share:.1%} of the cells of the "
        f"{histogram} histogram. The bands leave out that error. {CAUSES_OF_MISFIT}"
    )


@words("cells-outside-bins")
def _cells_outside_bins(histogram: str, share: float) -> str:
    return (
        f"The fit puts {share:.0%} of the {histogram} cells outside the bins, where the rates are "
        "a guess. If empty bins were left out, give them as 0."
    )


@words("histogram-overdispersed")
def _histogram_overdispersed(histogram: str, effective: float, total: float) -> str:
    return (
        f"The {histogram} counts scatter more than independent ones would. They were taken to be "
        f"worth {effective:.0f} cells, not {total:.0f}."
    )


@words("frames-not-independent")
def _frames_not_independent() -> str:
    return (
        "Frames of one cell are not independent, and the scatter between bins does not show all of "
        "that. If each cell was measured many times, give the number of cell cycles as "
        f"{option('independent')}; otherwise the bands may be too narrow."
    )


@words("growth-not-separated", note="not separated")
def _growth_not_separated(parameters: Sequence[str]) -> str:
    return (
        f"These sizes can hardly separate growth from division, so {listed(parameters)} and the "
        "division rate rest on the assumed forms. Give a snapshot with newborn or dividing sizes."
    )


@words("growth-rate-open")
def _growth_rate_open(factor: float) -> str:
    return (
        "The data separate growth from division poorly: at the usual size of division, the growth "
        f"rate is open by a factor of {factor:.1f}. Count more, or assume a law."
    )


@words("cells-never-divide")
def _cells_never_divide(share: float) -> str:
    return (
        f"{share:.1%} of the cells grow far beyond every size seen without dividing, so the mean "
        "and the sd of the division size are too low. Give bins that reach further."
    )


@words("division-too-sharp")
def _division_too_sharp() -> str:
    return "Division is too sharp to resolve, so its sd is only an upper limit."


@words("roughness-unsettled")
def _roughness_unsettled() -> str:
    return "The smoothness did not settle, so the bands are approximate."


@words("assumptions-untried")
def _assumptions_untried(assumptions: Sequence[str]) -> str:
    return (
        f"No steady growth was found at a limit of {listed(assumptions)}, so the intervals that "
        "allow for the assumptions leave that out, and may be too narrow. Set a smaller "
        f"{option('uncertainty')} for it, or try other values yourself."
    )


@words("negative-division-rate")
def _negative_division_rate(bins: int) -> str:
    return (
        f"The division rate is negative in {bins} bins. That is noise, which the direct formula "
        "magnifies; the default method gives a smooth rate with bands."
    )

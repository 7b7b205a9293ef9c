"""Warnings about profiles, comparisons of models and designs of experiments."""

from collections.abc import Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import command, option
from debjax.support.findings import listed


@words("profile-found-better-fit")
def _profile_found_better_fit(gain: float, refitted: bool) -> str:
    message = f"A profile found a better fit than the search, by {gain:.2g} in log density."
    if refitted:
        return f"{message} The fit and the profiles were redone from there."
    return f"{message} Use more {option('starts')}."


@words("profile-unfinished")
def _profile_unfinished(names: Sequence[str]) -> str:
    return (
        f"The profile of {listed(names)} could not be followed to its end, so a missing end is "
        "unknown, and not open. Bounds that keep the model solvable may help."
    )


@words("compared-in-doubt")
def _compared_in_doubt(result: str, cause: str) -> str:
    return f"{result} is in doubt. {cause}"


@words("refit-in-doubt")
def _refit_in_doubt(result: str, cause: str) -> str:
    return f"Refitting {result}: {cause}"


@words("compared-with-correlated-residuals")
def _compared_with_correlated_residuals(results: Sequence[str]) -> str:
    return (
        f"The residuals of {listed(results)} are correlated, so the data hold less information "
        "than these scores assume, and the differences are overstated."
    )


@words("compared-with-priors")
def _compared_with_priors(results: Sequence[str]) -> str:
    return (
        f"{listed(results)} had priors, which keep a fit below the greatest likelihood that AIC "
        "and BIC assume. Fit within bounds alone, or compare posteriors."
    )


@words("compared-with-noise-scale-off")
def _compared_with_noise_scale_off(results: Sequence[str]) -> str:
    return (
        f"The noise scale is far off in {listed(results)}, so the ranking means nothing. Let sd be "
        "estimated, and fit again."
    )


@words("high-pareto-k")
def _high_pareto_k(result: str, count: int, points: int, limit: float) -> str:
    return (
        f"For {result}, {count} of {points} points pull so hard on the posterior (Pareto k above "
        f"{limit:.2f}) that its score is unreliable, and probably too good. Look for outliers, or "
        f"use {option('holdout')}."
    )


@words("design-from-fit")
def _design_from_fit() -> str:
    return (
        "The plausible parameters are those of a normal approximation about the best fit. To "
        f"average over the posterior itself, give the result of {command('sample')}."
    )


@words("design-ignores-correlation")
def _design_ignores_correlation() -> str:
    return (
        "New samples are taken to be independent, which they are not within a correlation_time. "
        "Offer times that are further apart than that."
    )


@words("design-outlasts-events")
def _design_outlasts_events(event: str, last: float, end: float) -> str:
    return (
        f"The new experiment lasts until t = {end:.6g}, but {event} ends at {last:.6g}, so the "
        "design takes it to stop there. List later times for it, or give it a period with every."
    )


@words("design-draws-failed")
def _design_draws_failed(count: int, draws: int) -> str:
    return f"The experiment could not be solved for {count} of {draws} draws."

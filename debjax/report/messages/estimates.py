"""Warnings about the search for a best fit, and about what the data and the priors determine."""

from collections.abc import Mapping, Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import command, option
from debjax.support.findings import listed

NOT_DETERMINED = "not determined"
ONLY_UPPER_LIMIT = "only an upper limit"


@words("start-fails")
def _start_fails(
    reason: str,
    mend: str = "",
    experiment: str = "",
    status: str | None = None,
    time: float | None = None,
    state: str | None = None,
) -> str:
    where = f'in "{experiment}", ' if experiment else ""
    fault = f"{where}{reason}. {mend}".rstrip()
    return f"The model cannot be compared with the data at the starting values: {fault}"


@words("every-search-failed")
def _every_search_failed(tolerance: float, loosened: float, fault: str) -> str:
    return (
        f"Every search ended where the model cannot be solved at the tolerance {tolerance:g}, so "
        f"these values are from a rough search at {loosened:g}. At the best of them, {fault}"
    )


@words("gradient-not-finite", note="has no derivative")
def _gradient_not_finite(parameters: Sequence[str]) -> str:
    return (
        f"The derivative by {listed(parameters)} is not a finite number here, so the search could "
        "not go on, and these are not the best values. Look for a root, a power or a logarithm of "
        "0, and for a threshold that is only just touched. Try other starting values."
    )


@words("no-effect", note="has no effect")
def _no_effect(parameters: Sequence[str]) -> str:
    return (
        f"Near the best fit, no measurement depends on {listed(parameters)}, as when a time lies "
        "outside the span of the data, or a threshold is never reached. The search cannot move "
        "such a value, and its interval says nothing. Give starts and bounds at which the switch "
        "falls among the measurements."
    )


@words("interval-crosses-switch", note="interval is rough")
def _interval_crosses_switch(parameters: Sequence[str]) -> str:
    return (
        f"Within the interval of {listed(parameters)}, a switch or an event moves past a "
        "measurement, so the likelihood has a jump or a corner there. The interval may then be "
        f"misleading. Use {command('profile')} or {command('sample')}."
    )


@words("too-few-points")
def _too_few_points(estimated: int, points: int) -> str:
    return (
        f"There are {estimated} parameters to estimate and only {points} measurements, so the "
        "intervals mean little. Fix some parameters."
    )


@words("search-unfinished")
def _search_unfinished(gain: float) -> str:
    return (
        "The search stopped before it reached a peak, so these are not the best values. Try more "
        "starts, better starting values, or bounds that keep the model solvable."
    )


@words("one-start-at-best")
def _one_start_at_best(starts: int) -> str:
    return (
        f"Only one of {starts} starts reached the best fit, so a better one may have been missed. "
        f"Try {option('starts', 4 * starts)}."
    )


@words("range-not-covered")
def _range_not_covered(starts: int, drawn: int, agreeing: int) -> str:
    return (
        f"The bounds are wide, and {f'only {agreeing}' if agreeing else 'none'} of the {drawn} "
        "starts from across them reached the best fit, so a better one may have been missed. Try "
        f"{option('starts', 4 * starts)}, or narrow the bounds to what is plausible."
    )


@words("all-zero")
def _all_zero() -> str:
    return (
        "Every measurement is 0, which any model fits by predicting nothing. Check that the series "
        "name the right columns. If nothing was detected, give them a limit."
    )


@words("exact-fit")
def _exact_fit(names: Sequence[str]) -> str:
    return (
        f"The model meets every value of {listed(names)} exactly, so the noise cannot be estimated "
        "and the intervals mean nothing. Check that these are measurements, or give their sd."
    )


@words("not-determined", note=NOT_DETERMINED)
def _not_determined(parameters: Sequence[str], combinations: Sequence[str]) -> str:
    if not combinations:
        verb, it = ("are", "each") if len(parameters) > 1 else ("is", "it")
        return (
            f"{listed(parameters)} {verb} not determined by the data: very different values fit "
            f"about as well. Fix {it}, give it a prior, or measure something that it affects."
        )
    verb = "matter" if len(combinations) > 1 else "matters"
    return (
        f"{listed(parameters)} are not determined by the data: they trade off along a ridge on "
        f"which only {listed(combinations)} {verb}. Fix one of them, or give it a prior."
    )


@words("only-upper-limit", note=ONLY_UPPER_LIMIT)
def _only_upper_limit(parameters: Sequence[str]) -> str:
    verb = "are" if len(parameters) > 1 else "is"
    return (
        f"{listed(parameters)} {verb} not determined from below: the data give only an upper "
        "limit, and any smaller value fits about as well. Quote that limit, and not the estimate."
    )


@words("on-bound", note="on its bound")
def _on_bound(parameters: Sequence[str], side: str, bound: float, can_widen: bool) -> str:
    its, value = ("their", "values") if len(parameters) > 1 else ("its", "value")
    start = f"{listed(parameters)} ended on {its} {side} bound, {bound:g}"
    if not can_widen:
        return f"{start}. Quote the other end of the interval as a limit, and not the estimate."
    return (
        f"{start}, so the bound and not the data set {its} {value}. Widen the bound, or fix the "
        "parameter."
    )


@words("interval-unchecked", note="interval is unchecked")
def _interval_unchecked(parameters: Sequence[str]) -> str:
    return (
        f"For {listed(parameters)}, the likelihood could not be followed to the interval's ends, "
        f"which therefore rest on the normal approximation alone. Use {command('profile')}."
    )


@words("rests-on-prior", note="rests on its prior")
def _rests_on_prior(parameters: Sequence[str]) -> str:
    verb = "are" if len(parameters) > 1 else "is"
    return (
        f"{listed(parameters)} {verb} not determined by the data alone: the data leave the prior "
        "wide, so the estimate rests on the prior."
    )


@words("against-prior", note="against its prior")
def _against_prior(parameters: Sequence[str], side: str) -> str:
    return (
        f"The data pull {listed(parameters)} far {side} what the prior expects, so the estimate is "
        "a compromise between them. Check the prior's unit, or widen it."
    )


@words("outside-prior-band")
def _outside_prior_band(shares: Mapping[str, float]) -> str:
    series = [f"{name} ({share:.0%})" for name, share in shares.items()]
    return (
        f"Many values of {listed(series)} lie outside the 95% band that the priors predict. Check "
        "the priors' units, or widen them."
    )


@words("roughness-from-poorer-fit")
def _roughness_from_poorer_fit(gain: float) -> str:
    return (
        "The roughness of the unknown functions was chosen at a poorer fit than the best, so they "
        "may be too stiff or too wavy. Move the study's starting values nearer to these estimates."
    )


@words("function-level-open")
def _function_level_open(function: str) -> str:
    return (
        f"The data do not determine the level of {function} anywhere: it rests on its prior, "
        "though its shape may not. Another rate may trade off against it."
    )


@words("function-too-stiff")
def _function_too_stiff(function: str, advised_terms: int | None) -> str:
    mend = f"Try terms = {advised_terms}." if advised_terms else "Narrow its range with over."
    return (
        f"The data bear on the finest bend that {function} may have, so it could be too stiff and "
        f"its band too narrow. {mend}"
    )

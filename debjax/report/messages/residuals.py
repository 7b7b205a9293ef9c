"""Warnings about residuals that the noise model does not account for."""

from collections.abc import Mapping, Sequence

from debjax.report.messages.registry import words
from debjax.support.findings import listed

_MOST_NAMED = 8


@words("noise-scale-off")
def _noise_scale_off(
    series: Mapping[str, Mapping[str, float]],
    too_high: bool,
    causes: Mapping[str, str] | None = None,
) -> str:
    details = [
        f"{name} (sd is {sizes['sd']:.3g}, residuals are near {sizes['residuals']:.2g})"
        for name, sizes in series.items()
    ]
    size = f"{next(iter(series.values()))['residuals']:.2g}"
    mends = {
        "fixed": "Let it be estimated, as with "
        f'sd = {{ prior = "lognormal", median = {size}, sigma = 1 }}.',
        "shared": "One sd serves several series that scatter differently. Give each its own, or "
        "try a noise that grows with the value.",
        "held": "Its prior or its bounds hold it away from the residuals, so widen those.",
    }
    advice = [mends[cause] for cause in dict.fromkeys((causes or {}).values())]
    return (
        f"The noise scale is far off for {_first_few(details)}. The intervals take sd as it is, so "
        f"they are too {'wide' if too_high else 'narrow'}. {' '.join(advice)}"
    ).rstrip()


@words("residuals-correlated")
def _residuals_correlated(correlations: Mapping[str, float], mends: Sequence[str] = ()) -> str:
    details = [f"{name} ({correlation:.2f})" for name, correlation in correlations.items()]
    message = (
        f"The model misses in runs: neighbouring residuals are correlated for "
        f"{_first_few(details)}. The noise model does not allow for that, so the estimates are "
        "less sure than their plain intervals say. Quote the intervals with model error. The "
        "residual plots show where the model falls short."
    )
    ways = {
        "correlation_time": "those series a correlation_time",
        "process_noise": "the study [process_noise]",
    }
    if mends:
        advice = ", or ".join(ways[one] for one in mends)
        message += f" If that is drift that no model will follow, give {advice}."
    return message


@words("model-error-left-out")
def _model_error_left_out(factor: float) -> str:
    return (
        "The intervals, bands and probabilities here leave out model error. Allowing for it made "
        f"the intervals of the estimates up to {factor:.1f} times as wide, and these may be too "
        "sure by as much."
    )


@words("residuals-follow-value")
def _residuals_follow_value(
    series: str, rank_correlation: float, noise: str | None = None, relative_sd: bool = False
) -> str:
    ways = [f'noise = "{noise}"'] if noise else []
    if relative_sd:
        ways.append("a relative_sd")
    if rank_correlation > 0:
        message, advice = f"The misses in {series} grow with the value.", ", or ".join(ways)
    else:
        message = f"The misses in {series} are relatively larger at low values."
        advice = " with ".join(ways)
    return f"{message} Try {advice}." if ways else f"{message} The intervals do not allow for that."


@words("outlier")
def _outlier(
    series: str,
    time: float | None,
    ratio: float,
    robust_noise: str | None = None,
    x: float | None = None,
) -> str:
    where = "" if time is None else f", at time {time:g},"
    where = where if x is None else f", at x = {x:g},"
    message = f"The worst miss in {series}{where} is {ratio:.0f} times the usual. Check that value"
    if robust_noise is None:
        return f"{message}."
    return f'{message}, or try noise = "{robust_noise}", under which outliers pull less.'


@words("values-missed")
def _values_missed(misses: Mapping[str, float]) -> str:
    details = [f"{name} ({abs(miss):.1f} sd)" for name, miss in misses.items()]
    return (
        f"The model misses {_first_few(details)} by more than the noise allows. Check each value's "
        'unit and conditions. If it is right, give it a larger sd, or try noise = "log-student-t", '
        "under which it pulls less."
    )


@words("prediction-jumps")
def _prediction_jumps(series: Sequence[str], output: str, smooth: str) -> str:
    mend = ""
    if smooth:
        mend = f' If every animal was past that point, observe "{smooth}" in its place.'
    return (
        f'The prediction of {_first_few(series)} reads "{output}", which jumps along its axis. The '
        f"likelihood then has steps, which no search or sampler can see coming.{mend}"
    )


@words("proposals-filtered")
def _proposals_filtered(share: float) -> str:
    return (
        f"{share:.0%} of the proposed points broke one of the model's rules, and were rejected. No "
        "draw breaks one, but the posterior presses against a rule, so some interval ends where "
        "the model does, and not where the data would put it."
    )


def _first_few(details: Sequence[str]) -> str:
    more = len(details) - _MOST_NAMED
    return listed([*details[:_MOST_NAMED], f"{more} more"] if more > 1 else details)


@words("overdispersed")
def _overdispersed(series: str, ratio: float, wider_noise: str | None, histograms: bool) -> str:
    message = (
        f"The counts of {series} scatter at least {ratio:.1f} times as much as their noise model "
        "allows, so the intervals are too narrow."
    )
    if not histograms:
        return f'{message} Try noise = "{wider_noise}".'
    mend = "Let sd be estimated" if wider_noise is None else f'Use noise = "{wider_noise}"'
    return f"{message} {mend}, and look at the histograms for where the model falls short."


@words("stray-counts")
def _stray_counts(series: str, count: float, time: float, lower: float, upper: float) -> str:
    return (
        f"{count:g} of the individuals in {series} are where the model has almost none, first at "
        f"time {time:g} between {lower:g} and {upper:g}. They can pull the fit hard. If they are "
        "debris, give the series a threshold or a background."
    )

"""Warnings about residuals that the noise model does not account for."""

from collections.abc import Mapping

from debjax.report.messages.registry import words
from debjax.support.findings import listed


@words("noise-scale-off")
def _noise_scale_off(series: Mapping[str, Mapping[str, float]], too_high: bool) -> str:
    details = [
        f"{name} (sd is {sizes['sd']:.3g}, residuals are near {sizes['residuals']:.2g})"
        for name, sizes in series.items()
    ]
    return (
        f"The noise scale is far off for {listed(details)}. The intervals take sd as stated, so "
        f"they are too {'wide' if too_high else 'narrow'}. Let it be estimated, as with "
        'sd = { prior = "lognormal", median = 0.1, sigma = 1 }.'
    )


@words("residuals-correlated")
def _residuals_correlated(correlations: Mapping[str, float], may_drift: bool) -> str:
    details = [f"{name} ({correlation:.2f})" for name, correlation in correlations.items()]
    message = (
        f"The model misses in runs: neighbouring residuals are correlated for {listed(details)}. "
        "The noise model takes them as independent, so the estimates are less sure than their "
        "intervals say. The residual plots show where the model falls short."
    )
    if may_drift:
        message += (
            " If that is drift that no model will follow, give those series a correlation_time, or "
            "the study [process_noise]."
        )
    return message


@words("residuals-follow-value")
def _residuals_follow_value(series: str, rank_correlation: float) -> str:
    if rank_correlation > 0:
        return (
            f'The misses in {series} grow with the value. Try noise = "lognormal", or a '
            "relative_sd."
        )
    return (
        f'The misses in {series} are relatively larger at low values. Try "normal" noise with a '
        "relative_sd."
    )


@words("outlier")
def _outlier(series: str, time: float | None, ratio: float, robust_noise: str | None) -> str:
    where = "" if time is None else f", at time {time:g},"
    message = f"The worst miss in {series}{where} is {ratio:.0f} times the usual. Check that value"
    if robust_noise is None:
        return f"{message}."
    return f'{message}, or try noise = "{robust_noise}", under which outliers pull less.'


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

"""Warnings about the chains of a posterior."""

from collections.abc import Mapping, Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import for_caller, option
from debjax.support.findings import listed


@words("not-converged", note="not converged")
def _not_converged(
    parameters: Sequence[str],
    r_hat: float,
    ess: float,
    draws: int,
    needed: Mapping[str, float],
    resumable: bool,
) -> str:
    mend = "Try another seed, or a form with fewer unknowns."
    if resumable:
        limits = f"with a larger {option('max_draws')} or {option('max_minutes')}"
        mend = for_caller(
            shell=f"Run the command again, {limits}, and it carries on.",
            python=f"Sample again, {limits}. With the same `out`, it carries on.",
        )
    return (
        f"Sampling reached its limit before the chains converged for {listed(parameters)}: the "
        f"largest R-hat is {r_hat:.3f} (at most {needed['r_hat']} is needed) and the smallest "
        f"effective sample size {ess:.0f} (at least {needed['ess']}), after {draws} draws a chain "
        f"(at least {needed['draws']}). Do not rely on these numbers. {mend}"
    )


@words("separate-modes", note="separate modes")
def _separate_modes(parameters: Sequence[str], shares: Sequence[float], crossed: bool) -> str:
    weights = "Some chains stayed in one mode, so the modes' weights are not known."
    if crossed:
        weights = f"They hold {listed([f'{share:.0%}' for share in shares])} of the draws."
    return (
        f"The posterior has {len(shares)} separate modes, which differ most in "
        f"{listed(parameters)}. {weights} A mean or an interval hides this: look at the "
        "distributions."
    )


@words("divergences")
def _divergences(count: int, draws: int, most_allowed: float) -> str:
    advice = "So few seldom move an estimate, but the far tails are less sure."
    if count > most_allowed:
        advice = "The sampler may have missed part of the posterior. Narrower priors usually help."
    return f"{count} of {draws} draws ended in a divergence. {advice}"


@words("proposals-failed")
def _proposals_failed(count: int, solves: int) -> str:
    return (
        f"The solver failed at {count} of {solves} proposed points. They were rejected, so the "
        "posterior leaves out the values at which the model cannot be solved."
    )


@words("prior-not-normal")
def _prior_not_normal(skewed: Sequence[str], bent: bool) -> str:
    faults = [f"are skewed or cut off in {listed(skewed)}"] if skewed else []
    if bent:
        faults.append("lie along a curved ridge")
    return (
        f"The draws of [prior] {' and '.join(faults)}. With data, a multivariate normal stands "
        "for them, and it allows values that they rule out. For an exact answer, fit the earlier "
        "data and these in one study."
    )


@words("against-joint-prior")
def _against_joint_prior() -> str:
    return (
        "The data pull the parameters to a combination that [prior] all but rules out, though it "
        "allows each value alone. The estimates are a compromise. Check that both studies have "
        "the same organism, units and conditions."
    )


@words("prior-names-left-out")
def _prior_names_left_out(names: Sequence[str]) -> str:
    return (
        f"[prior] has draws of {listed(names)}, but this study has no such name, so they are not "
        "used. Give any parameter that they stand for under [parameters]."
    )

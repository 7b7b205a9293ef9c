"""Whether steady growth can have made these sizes, and how far the answer can be trusted."""

import numpy as np

from debjax.errors import InputError
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.inversion.causes import CAUSES_OF_MISFIT
from debjax.inversion.derived import DerivedQuantities
from debjax.inversion.mode import Mode
from debjax.inversion.posterior import InversionPosterior
from debjax.inversion.rates import Law, SmoothRate
from debjax.inversion.setup import InversionSpec
from debjax.support.findings import Finding

# A misfit is the largest gap between the measured and the fitted cumulative distribution, beyond
# what chance allows. Real E. coli in steady growth leave about 0.03. Above this, it is a warning.
_NOTICEABLE = 0.005
# Above this, a misfit is a doubt.
_DOUBTFUL = 0.04
# Above this, no curve is given.
_IMPOSSIBLE = 0.07
# Chance allows this gap, divided by the square root of the number of cells. It is rarely reached
# once the rates are fitted.
_CHANCE = 1.0


def misfits(mode: Mode) -> dict[str, float]:
    """Return the largest gap between each histogram's cumulative shares and the fit's."""
    return {
        operator.kind: float(
            np.abs(np.cumsum(operator.counts / operator.counts.sum() - shares)).max()
        )
        for operator, shares in zip(mode.inversion.operators, mode.shares, strict=True)
    }


def check_fit(spec: InversionSpec, mode: Mode, best: DerivedQuantities) -> list[Finding]:
    """Warn of a poor fit, or raise an `InputError` if no such model gives these sizes.

    `best` holds the derived quantities of one draw, which is the mode.
    """
    findings = []
    gaps = misfits(mode)
    form = "no division rate" if spec.division is None else "no division rate of this form"
    for operator, unseen in zip(mode.inversion.operators, best.unseen[0], strict=True):
        histogram = spec.histograms[operator.kind]
        gap = gaps[operator.kind]
        cells = min(
            spec.independent[operator.kind], histogram.total if histogram.is_counted else np.inf
        )
        excess = gap - _CHANCE / np.sqrt(cells)
        missed = f"the best fit misplaces {gap:.1%} of the cells of the {operator.kind} histogram"
        limit = _DOUBTFUL if _too_narrow(spec) else _IMPOSSIBLE
        if not excess < limit or not unseen < 0.5:
            reason = (
                missed
                if unseen < 0.5
                else f"the best fit puts {unseen:.0%} of the cells outside the bins"
            )
            raise InputError(
                f"{form} can produce these sizes in steady growth: {reason}. "
                f"{_too_narrow(spec)}{CAUSES_OF_MISFIT}"
            )
        if excess > _NOTICEABLE:
            doubt = excess > _DOUBTFUL
            findings.append(
                Finding("histogram-misfit", doubt=doubt, histogram=operator.kind, share=gap)
            )
        if unseen > 0.05:
            findings.append(Finding("cells-outside-bins", histogram=operator.kind, share=unseen))
        if (
            histogram.is_counted
            and operator.weight < 0.5
            and operator.weight * histogram.total < 0.99 * min(cells, 1e6)
        ):
            findings.append(
                Finding(
                    "histogram-overdispersed",
                    histogram=operator.kind,
                    effective=operator.weight * histogram.total,
                    total=histogram.total,
                )
            )
    if spec.kernel.followed == 1 and np.isinf(spec.independent.get("snapshot", 0)):
        findings.append(Finding("frames-not-independent"))
    return findings + _check_grid(mode, best)


def check_posterior(spec: InversionSpec, mode: Mode, sampled: InversionPosterior) -> list[Finding]:
    """Warn of what the data have left to the priors and to the assumed forms."""
    findings = []
    names = mode.inversion.named.estimated
    # The named parameters come last, and each has a standard deviation of 1 under its prior.
    spreads = sampled.vectors.std(axis=(0, 1))[sampled.vectors.shape[-1] - len(names) :]
    if loose := [name for name, spread in zip(names, spreads, strict=True) if spread > 0.7]:
        findings.append(Finding("rests-on-prior", parameters=loose))
    return findings + _check_separation(spec, mode, sampled.derived)


def _check_separation(spec: InversionSpec, mode: Mode, draws: DerivedQuantities) -> list[Finding]:
    """Warn if the histograms cannot tell the growth rate from the division rate."""
    growth = mode.inversion.growth
    both = "snapshot" in spec.histograms and len(spec.histograms) > 1
    if isinstance(growth, Law) and not both:
        unknown = sorted(growth.formula.names & {*mode.inversion.named.estimated} - {"rate"})
        return [Finding("growth-not-separated", parameters=unknown)] if unknown else []
    if isinstance(growth, SmoothRate):
        reached = np.cumsum(np.mean(draws.divisions, axis=0)) > 0.5
        low, high = np.quantile(draws.growth_rate[:, reached.argmax()], INTERVAL)
        if high > 2 * low:
            return [Finding("growth-rate-open", factor=high / low)]
    return []


def _check_grid(mode: Mode, best: DerivedQuantities) -> list[Finding]:
    """Warn if the grid is too short or too coarse for the fit, or the roughness did not settle."""
    findings = []
    if (beyond := float(best.divisions[0, -1])) > 0.1:
        raise InputError(
            f"no division rate can be found: in the best fit {beyond:.0%} of the cells never "
            "divide within the sizes seen. In steady growth the counts fall to 0 at large sizes. "
            "If the histogram is cut off there, give one that reaches further."
        )
    if beyond > 0.002:
        findings.append(Finding("cells-never-divide", doubt=beyond > 0.02, share=beyond))
    if best.capped[0] > 0.1:
        findings.append(Finding("division-too-sharp"))
    if not mode.settled:
        findings.append(Finding("roughness-unsettled"))
    return findings


def _too_narrow(spec: InversionSpec) -> str:
    """Return a sentence if the snapshot is too narrow for cells that divide, and else nothing."""
    if "snapshot" not in spec.histograms:
        return ""
    fractions, chances = spec.kernel.daughters()
    drop = -chances @ np.log(fractions)
    if spec.histograms["snapshot"].moments(np.log)[1] > 0.85 * drop / np.sqrt(12):
        return ""
    return f"Cells must grow {np.exp(drop):.2g}-fold between divisions, and these sizes span less. "

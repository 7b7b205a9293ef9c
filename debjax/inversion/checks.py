"""Whether steady growth can have made these sizes, and how far the answer can be trusted."""

import numpy as np

from debjax.errors import InputError
from debjax.inference.sampling.convergence import LARGEST_R_HAT
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.inversion.causes import CAUSES_OF_MISFIT
from debjax.inversion.derived import DerivedQuantities
from debjax.inversion.draws import LEAST_ESS, Chains
from debjax.inversion.mode import Mode
from debjax.inversion.rates import Law, SmoothRate
from debjax.inversion.setup import InversionSpec
from debjax.support.findings import Finding

# The largest gap between the measured and the fitted cumulative distribution, beyond what chance
# allows, that gets a warning, that is a doubt, and that no curve is given for. Real E. coli in
# steady growth leave about 0.03.
_ROUGH, _DOUBTFUL, _IMPOSSIBLE = 0.005, 0.04, 0.07
_CHANCE = 1.0  # over the root of the cells; rarely reached once the rates are fitted


def misfits(mode: Mode) -> dict[str, float]:
    """For each histogram, the largest gap between its cumulative shares and the fit's."""
    return {
        operator.kind: float(
            np.abs(np.cumsum(operator.counts / operator.counts.sum() - shares)).max()
        )
        for operator, shares in zip(mode.inversion.operators, mode.shares, strict=True)
    }


def check_fit(spec: InversionSpec, mode: Mode, best: DerivedQuantities) -> list[Finding]:
    """Raise an `InputError` if no such model gives these sizes. `best` has one draw, the mode."""
    findings, gaps = [], misfits(mode)
    form = "no division rate" if spec.division is None else "no division rate of this form"
    for operator, unseen in zip(mode.inversion.operators, best.unseen[0], strict=True):
        histogram, gap = spec.histograms[operator.kind], gaps[operator.kind]
        cells = min(
            spec.independent[operator.kind], histogram.total if histogram.is_counted else np.inf
        )
        excess = gap - _CHANCE / np.sqrt(cells)
        missed = f"the best fit misplaces {gap:.1%} of the cells of the {operator.kind} histogram"
        limit = _DOUBTFUL if _narrow(spec) else _IMPOSSIBLE
        if not excess < limit or not unseen < 0.5:
            reason = (
                missed
                if unseen < 0.5
                else f"the best fit puts {unseen:.0%} of the cells outside the bins"
            )
            raise InputError(
                f"{form} can produce these sizes in steady growth: {reason}. "
                f"{_narrow(spec)}{CAUSES_OF_MISFIT}"
            )
        if excess > _ROUGH:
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


def check_chains(
    spec: InversionSpec, mode: Mode, chains: Chains, draws: DerivedQuantities
) -> list[Finding]:
    """Convergence, and what the data left to the priors."""
    findings, found = [], chains.convergence
    if found.lagging(LEAST_ESS).any():
        worst = np.nan_to_num(found.r_hat, nan=np.inf).max()
        findings.append(
            Finding(
                "not-converged",
                doubt=worst > 1.05 or found.least_ess < 100,
                parameters=["the rates"],
                r_hat=worst,
                ess=found.least_ess,
                draws=chains.diverging.shape[1],
                needed={"r_hat": LARGEST_R_HAT, "ess": LEAST_ESS, "draws": 1},
                resumable=False,
            )
        )
    if chains.diverging.mean() > 0.01:
        count, total = chains.diverging.sum(), chains.diverging.size
        findings.append(
            Finding(
                "divergences",
                doubt=count > 0.1 * total,
                count=count,
                draws=total,
                most_allowed=0.1 * total,
            )
        )
    names = mode.inversion.named.estimated
    spreads = chains.scores.std(axis=(0, 1))[chains.scores.shape[-1] - len(names) :]
    if loose := [name for name, spread in zip(names, spreads, strict=True) if spread > 0.7]:
        findings.append(Finding("rests-on-prior", parameters=loose))
    return findings + _check_separation(spec, mode, draws)


def _check_separation(spec: InversionSpec, mode: Mode, draws: DerivedQuantities) -> list[Finding]:
    growth, both = (
        mode.inversion.growth,
        "snapshot" in spec.histograms and len(spec.histograms) > 1,
    )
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
    findings = []
    if (beyond := best.divisions[0, -1]) > 0.1:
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


def _narrow(spec: InversionSpec) -> str:
    """The commonest cause, if it applies."""
    if "snapshot" not in spec.histograms:
        return ""
    fractions, chances = spec.kernel.daughters()
    drop = -chances @ np.log(fractions)
    if spec.histograms["snapshot"].moments(np.log)[1] > 0.85 * drop / np.sqrt(12):
        return ""
    return f"Cells must grow {np.exp(drop):.2g}-fold between divisions, and these sizes span less. "

"""Whether steady growth can have made these sizes, and how far the answer can be trusted."""

import numpy as np

from debjax.errors import InputError
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.inversion.derived import DerivedQuantities
from debjax.inversion.draws import LEAST_ESS, Chains
from debjax.inversion.mode import Mode
from debjax.inversion.rates import Law, SmoothRate
from debjax.inversion.setup import InversionSpec
from debjax.support.findings import Finding, listed

# The largest gap between the measured and the fitted cumulative distribution, beyond what chance
# allows, that gets a warning, that is a doubt, and that no curve is given for. Real E. coli in
# steady growth leave about 0.03.
_ROUGH, _DOUBTFUL, _IMPOSSIBLE = 0.005, 0.04, 0.07
_CHANCE = 1.0  # over the root of the cells; rarely reached once the rates are fitted
_CAUSES = (
    "The culture may be out of steady growth, synchronised or mixed. Or check the sampling, the "
    "daughter fraction, the growth law, debris, and whether the sizes are diameters."
)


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
                f"{_narrow(spec)}{_CAUSES}"
            )
        if excess > _ROUGH:
            message = f"The model does not quite fit: {missed}. The bands leave out that error."
            findings.append(Finding(f"{message} {_CAUSES}", doubt=excess > _DOUBTFUL))
        if unseen > 0.05:
            findings.append(
                Finding(
                    f"The fit puts {unseen:.0%} of the {operator.kind} cells outside the bins, "
                    "where the rates are a guess. If empty bins were left out, give them as 0."
                )
            )
        if (
            histogram.is_counted
            and operator.weight < 0.5
            and operator.weight * histogram.total < 0.99 * min(cells, 1e6)
        ):
            findings.append(
                Finding(
                    f"The {operator.kind} counts scatter more than independent ones would. They "
                    f"were taken to be worth {operator.weight * histogram.total:.0f} cells, not "
                    f"{histogram.total:.0f}."
                )
            )
    if spec.kernel.followed == 1 and np.isinf(spec.independent.get("snapshot", 0)):
        findings.append(
            Finding(
                "Frames of one cell are not independent, and the scatter between bins does not "
                "show all of that. If each cell was measured many times, give the number of cell "
                "cycles as --independent; otherwise the bands may be too narrow."
            )
        )
    return findings + _check_grid(mode, best)


def check_chains(
    spec: InversionSpec, mode: Mode, chains: Chains, draws: DerivedQuantities
) -> list[Finding]:
    """Convergence, and what the data left to the priors."""
    findings, found = [], chains.convergence
    if found.lagging(LEAST_ESS).any():
        worst = np.nan_to_num(found.r_hat, nan=np.inf).max()
        message = (
            f"The chains have not converged: R-hat is up to {worst:.3f}, and the effective sample "
            f"size down to {found.least_ess:.0f}. Try another seed, or a form with fewer unknowns."
        )
        findings.append(Finding(message, doubt=bool(worst > 1.05 or found.least_ess < 100)))
    if (share := chains.diverging.mean()) > 0.01:
        message = f"{share:.1%} of the sampler's moves diverged, so the bands may be too narrow."
        findings.append(Finding(message, doubt=bool(share > 0.1)))
    names = mode.inversion.named.estimated
    spreads = chains.scores.std(axis=(0, 1))[chains.scores.shape[-1] - len(names) :]
    if loose := [name for name, spread in zip(names, spreads, strict=True) if spread > 0.7]:
        message = f"The sizes say little of {listed(loose)}: the answer is mostly the prior's."
        findings.append(Finding(message, parameters=tuple(loose), tag="rests on its prior"))
    return findings + _check_separation(spec, mode, draws)


def _check_separation(spec: InversionSpec, mode: Mode, draws: DerivedQuantities) -> list[Finding]:
    growth, both = (
        mode.inversion.growth,
        "snapshot" in spec.histograms and len(spec.histograms) > 1,
    )
    if isinstance(growth, Law) and not both:
        unknown = sorted(growth.formula.names & {*mode.inversion.named.estimated} - {"rate"})
        message = (
            f"These sizes can hardly separate growth from division, so {listed(unknown)} and the "
            "division rate rest on the assumed forms. Give a snapshot with newborn or dividing "
            "sizes."
        )
        return [Finding(message, parameters=tuple(unknown), tag="not separated")] * bool(unknown)
    if isinstance(growth, SmoothRate):
        reached = np.cumsum(np.mean(draws.divisions, axis=0)) > 0.5
        low, high = np.quantile(draws.growth_rate[:, reached.argmax()], INTERVAL)
        message = (
            f"The data separate growth from division poorly: at the usual size of division, the "
            f"growth rate is open by a factor of {high / low:.1f}. Count more, or assume a law."
        )
        return [Finding(message)] * bool(high > 2 * low)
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
        message = (
            f"{beyond:.1%} of the cells grow far beyond every size seen without dividing, so the "
            "mean and the sd of the division size are too low. Give bins that reach further."
        )
        findings.append(Finding(message, doubt=bool(beyond > 0.02)))
    if best.capped[0] > 0.1:
        message = "Division is too sharp to resolve, so its sd is only an upper limit."
        findings.append(Finding(message))
    if not mode.settled:
        findings.append(Finding("The smoothness did not settle, so the bands are approximate."))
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

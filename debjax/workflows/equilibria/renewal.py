"""The equilibria of a population that solves its own renewal equations, and its washout rate."""

from collections import Counter
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.dynamics.equilibria.renewal_roots import is_damped, leading_roots
from debjax.errors import InputError
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.models.renewal import RenewalEquilibria
from debjax.support.findings import Finding
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.equilibria.setup import ConstantCulture, complex_pairs

_SHOWN = ["X", "eggs", "animals", "adults", "mean_L"]
_EMPTY = "washout"
_STEADY = "steady: animals"
_UNSTABLE = "oscillating: animals"
# Stability takes far longer than an equilibrium does, so it is judged in fewer draws.
_MOST_JUDGED = 100


def renewal_parts(culture: ConstantCulture, draws: int, rng: np.random.Generator) -> ResultParts:
    """Give both equilibria with their stability, and with intervals if there are draws."""

    def model_of(numbers: Any) -> Any:
        run = culture.run(numbers).prepared()
        return run.model_at(run.t0, run.t0)

    equilibria_at = eqx.filter_jit(lambda numbers: model_of(numbers).equilibria())
    renewal_at = eqx.filter_jit(lambda numbers: model_of(numbers).renewal())
    found: RenewalEquilibria = jax.device_get(equilibria_at(culture.numbers))
    if not (found.dilution > 0 and _is_known(found)):
        raise InputError(
            f"{culture.target.compiled.raw.source}: the equilibrium cannot be computed. It needs a "
            "dilution rate above 0, at which no animal stays for hundreds of generations. Raise "
            "D, or use simulate."
        )
    invasion = [found.washout - found.dilution] if found.washout > 0 else []
    roots = sorted([*invasion, -found.dilution], reverse=True)
    entries = [_entry(found.empty, not found.persists, np.array(roots, complex), living=False)]
    regime, findings = _EMPTY, []
    if found.persists:
        own = leading_roots(jax.device_get(renewal_at(culture.numbers)))
        entries.append(_entry(found.living, own.stable, own.roots, living=True))
        regime = _STEADY if own.stable else _UNSTABLE
        if not own.stable:
            frequency = abs(own.roots[0].imag) if len(own.roots) else 0.0
            period = 2 * np.pi / frequency if frequency else None
            findings.append(Finding("population-cycles", period=period))
    washout: dict[str, Any] = {"estimate": float(found.washout)}
    fields = {"equilibria": entries, "cycles": [], "regime": regime, "conserved": []}
    words = [f'The regime is "{regime}".', f"The animals wash out above D = {found.washout:.6g}."]

    rows = culture.draws(draws, rng)
    if rows is not None:
        each: list[RenewalEquilibria] = [jax.device_get(equilibria_at(row)) for row in rows]
        known = [one for one in each if _is_known(one)]
        if (failed := len(each) - len(known)) > 0:
            doubt = failed > 0.02 * len(each)
            findings.append(Finding("draws-not-viable", doubt=doubt, count=failed, draws=len(each)))
        regimes = Counter(
            _regime(one, lambda row=row: is_damped(jax.device_get(renewal_at(row))))
            for row, one in zip(rows[:_MOST_JUDGED], each, strict=False)
        )
        if known:
            fields["probabilities"] = _add_spread(entries, known, regimes)
            lower, median, upper = np.quantile(
                [one.washout for one in known], [INTERVAL[0], 0.5, INTERVAL[1]]
            )
            washout |= {"median": median, "lower": lower, "upper": upper}
            listing = "; ".join(f"{k}, {v:.0%}" for k, v in fields["probabilities"].items())
            words[1:] = [
                f"The animals wash out above D = {median:.3g} (95% interval {lower:.3g} to "
                f"{upper:.3g}).",
                f"Over {len(known)} draws of the posterior: {listing}.",
            ]
    count = 0 if rows is None else len(rows)
    fields |= {
        "washout_rate": washout,
        "states": _SHOWN,
        "methods": culture.target.methods(culture.index)
        | {"solver": {"renewal": True}, "search": "renewal", "draws": count},
    }
    table = [{**one["outputs"], "stable": int(one["stable"])} for one in entries]
    return ResultParts(words, findings, fields, {"equilibria": pd.DataFrame(table)})


def _is_known(found: RenewalEquilibria) -> bool:
    living = found.living.values() if found.persists else ()
    return bool(np.isfinite([found.washout, *living]).all())


def _regime(found: RenewalEquilibria, is_stable: Any) -> str:
    if not _is_known(found):
        return UNDETERMINED
    return _EMPTY if not found.persists else _STEADY if is_stable() else _UNSTABLE


def _entry(outputs: Any, stable: bool, roots: np.ndarray, living: bool) -> dict[str, Any]:
    """Describe an equilibrium for the summary."""
    return {
        "outputs": {name: float(value) for name, value in outputs.items()},
        "stable": bool(stable),
        "eigenvalues": complex_pairs(roots),
        "present": ["animals"] if living else [],
        "invadable": not (living or stable),
        "isolated": True,
    }


def _add_spread(
    entries: list[dict[str, Any]], draws: list[RenewalEquilibria], regimes: Counter[str]
) -> dict[str, float]:
    """Give each equilibrium its intervals and probabilities, and return those of the regimes."""
    living = [one.living for one in draws if one.persists]
    exists = len(living) / len(draws)
    stable = exists * regimes[_STEADY] / max(regimes[_STEADY] + regimes[_UNSTABLE], 1)
    spreads = [([one.empty for one in draws], 1.0, 1 - exists), (living, exists, stable)]
    for entry, (outputs, share, stable_share) in zip(entries, spreads, strict=False):
        if outputs:
            entry["intervals"] = {
                name: np.quantile([one[name] for one in outputs], INTERVAL) for name in outputs[0]
            }
            entry["probability"] = {"exists": share, "stable": stable_share}
    judged = regimes[_STEADY] + regimes[_UNSTABLE] > 0
    shares = {
        _EMPTY: 1 - exists,
        _STEADY: stable,
        _UNSTABLE if judged else UNDETERMINED: exists - stable,
    }
    return {name: share for name, share in shares.items() if share > 1e-12}

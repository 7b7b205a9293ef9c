"""The noise and the priors that make an entry a likelihood. The entry itself has neither."""

import dataclasses
from typing import Any

import numpy as np

from debjax.importing.amp.debtool import POTENTIALS
from debjax.importing.amp.entry import AmpEntry, AmpSet, RecipeStatus

_FRACTIONS = ("kap", "kap_R", "kap_X", "kap_P")
# For a prior about the entry's own value, the sigma of its logarithm. Any other has 2.
_WIDTHS = {"E_Hb": 3, "E_Hp": 3, "h_a": 3, "del_M": 1}
_REACHING_ZERO = ("t-N", "t-S", "t-S-short")


def _lognormal(median: float, sigma: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def _beta(alpha: float, beta: float) -> dict[str, Any]:
    return {"prior": "beta", "alpha": alpha, "beta": beta}


# These stand in for the pseudo-data.
_GENERAL = {"v": _lognormal(0.02, 1), "p_M": _lognormal(18, 2), "kap": _beta(4, 1.5)}
# Without the bound, traits that the model can meet exactly give the posterior a funnel.
TRAIT_NOISE = {"noise": "lognormal", "sd": _lognormal(0.2, 0.7) | {"lower": 0.05}}
"""The keys that give all traits one relative error."""


def counted(entry: AmpEntry) -> AmpEntry:
    """Return the entry without its pseudo-data, and without the data that it gives no weight.

    A trait that is not above 0 goes too, since it can have no relative error.
    """
    sets = []
    for one in entry.sets:
        if one.status == RecipeStatus.LEFT_OUT and one.weights.any():
            sets.append(one)
        elif (kept := (one.weights > 0) & ((one.y > 0) | (one.x is not None))).any():
            x = None if one.x is None else one.x[kept]
            sets.append(dataclasses.replace(one, x=x, y=one.y[kept], weights=one.weights[kept]))
    questions = {k: text for k, text in entry.questions.items() if not k.startswith("pseudodata.")}
    return dataclasses.replace(entry, sets=sets, pseudodata={}, questions=questions)


def priors_for(name: str, entry: AmpEntry) -> dict[str, Any]:
    """Return the prior of a free parameter, or its formula and the prior of what that reads."""
    values = POTENTIALS | {key: one.value for key, one in entry.parameters.items()}
    value = values[name]
    if value <= 0 or name == "s_G":
        return {name: {"prior": "normal", "mean": value, "sd": max(abs(value), 0.1)}}
    if name == "E_G":
        efficiency = values["mu_V"] * values.get("d_V", 0) / (23.9 * value)
        start = {"start": efficiency} if 0 < efficiency < 1 else {}
        formula = "mu_V * d_V / (23.9 * growth_efficiency)"
        return {name: formula, "growth_efficiency": _beta(80, 20) | start}
    if name == "E_Hj" and entry.model == "abj" and values["E_Hb"] > 0:
        # In this form, no draw meets the wall at E_Hj = E_Hb.
        multiple = value / values["E_Hb"] - 1
        rise = _lognormal(max(multiple, 0.1), 2) | {"start": max(multiple, 1e-3)}
        return {name: "E_Hb * (1 + to_metamorphosis)", "to_metamorphosis": rise}
    if name in _FRACTIONS:
        return {name: _GENERAL.get(name, _beta(2, 2)) | ({"start": value} if value < 1 else {})}
    if name in _GENERAL or name.startswith("f_"):
        return {name: _GENERAL.get(name, _lognormal(1, 0.3)) | {"start": value}}
    return {name: _lognormal(value, _WIDTHS.get(name, 2)) | {"start": value}}


def with_noise(curve: AmpSet, keys: dict[str, Any]) -> dict[str, Any]:
    """Add a noise model to the `keys` that say how a curve is predicted."""
    if (curve.y <= 0).any() or keys.get("kind") in _REACHING_ZERO:
        typical = float(np.abs(curve.y).mean()) or 1.0
        return keys | {"noise": "normal", "sd": _lognormal(float(f"{0.1 * typical:.2g}"), 1)}
    if keys.get("kind") == "L-R":  # all are adults, so the prediction need not jump to 0 below L_p
        rest = {key: value for key, value in keys.items() if key != "kind"}
        keys = {"along": "L", "observes": "R_adult", **rest}
    return keys | {"noise": "lognormal", "sd": _lognormal(0.2, 1)}

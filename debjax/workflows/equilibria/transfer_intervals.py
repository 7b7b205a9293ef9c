"""How sure the cycles of transfers and the limits of washout are, after a fit or sampling."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.dynamics.transfers.cycle import TransferCycle, name_of
from debjax.dynamics.transfers.period_map import MapSettings
from debjax.dynamics.transfers.search import add_cycle, find_cycles, in_order, regime_of
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.workflows.equilibria.setup import ConstantCulture
from debjax.workflows.equilibria.washout import SpeciesLimits

# A derivative by a constant is a central difference over this share of its standard deviation.
_STEP = 0.01


def add_intervals(
    culture: ConstantCulture,
    fields: dict[str, Any],
    cycles: Sequence[TransferCycle],
    limits: Sequence[SpeciesLimits],
    draws: int,
    rng: np.random.Generator,
) -> list[str]:
    """Add intervals and probabilities to the summary's `fields`, and return any sentences."""
    if not cycles:
        return []
    is_large = cycles[0].community.map.is_large
    rows = None if is_large else culture.draws(draws, rng)
    if rows is None:
        if (covariance := culture.covariance(is_large)) is not None:
            for one in limits:
                entry = fields["washout"][name_of(one.species)]
                entry["intervals"] = _by_derivatives(one, culture.numbers, covariance)
        return []

    for one in limits:
        fields["washout"][name_of(one.species)]["intervals"] = _over_draws(one, rows)
    fields["methods"]["draws"] = len(rows)
    followed = [[cycle.under(MapSettings(row)) for cycle in cycles] for row in rows]
    for entry, drawn in zip(fields["cycles"], zip(*followed, strict=True), strict=True):
        if entry["isolated"] and (found := [one for one in drawn if one is not None]):
            entry["intervals"] = _bands(found)
            stable = sum(one.stable for one in found)
            entry["probability"] = {"exists": len(found) / len(rows), "stable": stable / len(rows)}
    regimes = Counter(
        _regime(cycles[0], own, MapSettings(row), rng)
        for own, row in zip(followed, rows, strict=True)
    )
    fields["probabilities"] = {name: count / len(rows) for name, count in regimes.most_common()}
    listing = "; ".join(f"{k}, {v:.1%}" for k, v in fields["probabilities"].items())
    return [f"Over {len(rows)} draws of the posterior: {listing}."]


def _regime(
    central: TransferCycle,
    followed: Sequence[TransferCycle | None],
    conditions: MapSettings,
    rng: np.random.Generator,
) -> str:
    """Name one draw's regime. It is searched afresh if no cycle that was followed is stable."""
    found: list[TransferCycle] = []
    for cycle in filter(None, followed):
        add_cycle(found, cycle)
    if not any(one.stable for one in found):
        found = find_cycles(central.community, conditions, rng, starts=0)
    return regime_of(in_order(found))


def _bands(cycles: Sequence[TransferCycle]) -> dict[str, Any]:
    """Return the 95% intervals of a cycle's period, and of its outputs at the events."""
    outputs = [cycle.passage.outputs for cycle in cycles]
    with np.errstate(invalid="ignore"):
        bands: dict[str, Any] = {
            side: {k: np.quantile([one[k][row] for one in outputs], INTERVAL) for k in outputs[0]}
            for side, row in (("before", -2), ("after", -1))
        }
    return bands | {"period": np.quantile([cycle.passage.period for cycle in cycles], INTERVAL)}


def _over_draws(limits: SpeciesLimits, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return quantiles of the limits. A draw that has none can leave an end of an interval open."""
    table = pd.DataFrame([limits.under(row) for row in rows])
    bands = {}
    for name, values in table.items():
        ends = zip(INTERVAL, (-np.inf, np.inf), strict=True)
        bands[name] = np.array(
            [np.quantile(values.fillna(x), q, method="nearest") for q, x in ends]
        )
    return {k: bands[k] for k, value in limits.values().items() if np.isfinite(value)}


def _by_derivatives(
    limits: SpeciesLimits, centre: np.ndarray, covariance: np.ndarray
) -> dict[str, np.ndarray]:
    """Return intervals of the limits by the delta method, on the scale of their logarithms."""
    used = np.flatnonzero(np.diag(covariance) > 0)
    values = limits.values()
    slopes = np.zeros((len(used), len(values)))
    for row, i in enumerate(used):
        step = np.zeros(len(centre))
        step[i] = min(_STEP * np.sqrt(covariance[i, i]), 1e-3 * abs(centre[i]) or np.inf)
        up, down = (np.log(list(limits.under(centre + sign * step).values())) for sign in (1, -1))
        slopes[row] = (up - down) / (2 * step[i])
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.diag(slopes.T @ covariance[used][:, used] @ slopes))
        bands = {
            name: value * np.exp(NORMAL_95 * spread * np.array([-1, 1]))
            for (name, value), spread in zip(values.items(), spreads, strict=True)
            if np.isfinite(value)
        }
    return {k: np.minimum(band, 1.0) if k == "keep" else band for k, band in bands.items()}

"""The uncertainty of the cycles of transfers, and of the limits of washout."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.dynamics.transfers.cycle import TransferCycle
from debjax.dynamics.transfers.period_map import MapSettings
from debjax.dynamics.transfers.search import add_cycle, find_cycles, in_order, regime_of
from debjax.dynamics.transfers.species_limits import SpeciesLimits
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.inference.uncertainty.propagate import INTERVAL

# A derivative by a constant is a central difference over this share of its standard deviation.
_STEP = 0.01


def regime_of_draw(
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


def cycle_intervals(cycles: Sequence[TransferCycle]) -> dict[str, Any]:
    """Return the 95% intervals of a cycle's period, and of its outputs at the events."""
    outputs = [cycle.passage.outputs for cycle in cycles]
    with np.errstate(invalid="ignore"):
        bands: dict[str, Any] = {
            side: {k: np.quantile([one[k][row] for one in outputs], INTERVAL) for k in outputs[0]}
            for side, row in (("before", -2), ("after", -1))
        }
    return bands | {"period": np.quantile([cycle.passage.period for cycle in cycles], INTERVAL)}


def limit_quantiles(limits: SpeciesLimits, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return quantiles of the limits. A draw that has none can leave an end of an interval open."""
    table = pd.DataFrame([limits.under(row) for row in rows])
    bands = {}
    for name, values in table.items():
        ends = zip(INTERVAL, (-np.inf, np.inf), strict=True)
        bands[name] = np.array(
            [np.quantile(values.fillna(x), q, method="nearest") for q, x in ends]
        )
    return {k: bands[k] for k, value in limits.values().items() if np.isfinite(value)}


def limit_intervals(
    limits: SpeciesLimits, centre: np.ndarray, covariance: np.ndarray
) -> dict[str, np.ndarray]:
    """Return intervals of the limits by the delta method, on the scale of their logarithms."""
    used = np.flatnonzero(np.diag(covariance) > 0)
    values = limits.values()
    jacobian = np.zeros((len(used), len(values)))
    for row, i in enumerate(used):
        step = np.zeros(len(centre))
        step[i] = min(_STEP * np.sqrt(covariance[i, i]), 1e-3 * abs(centre[i]) or np.inf)
        up, down = (np.log(list(limits.under(centre + sign * step).values())) for sign in (1, -1))
        jacobian[row] = (up - down) / (2 * step[i])
    with np.errstate(all="ignore"):
        sds = np.sqrt(np.diag(jacobian.T @ covariance[used][:, used] @ jacobian))
        bands = {
            name: value * np.exp(NORMAL_95 * sd * np.array([-1, 1]))
            for (name, value), sd in zip(values.items(), sds, strict=True)
            if np.isfinite(value)
        }
    return {k: np.minimum(band, 1.0) if k == "keep" else band for k, band in bands.items()}

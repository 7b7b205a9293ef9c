"""How far a reduced model's run is from the full model's, and how far apart its time scales are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from debjax.dynamics.reduction.reduced import Reduced
from debjax.dynamics.reduction.separation import FAST_RATE, SLOW_RATE

# The full model is given this many of its fast decay times to reach their equilibrium.
_INITIAL_LAYER = 10.0


class RunComparison(NamedTuple):
    """A reduced run against the full one.

    Attributes:
        gap: the fast rate over the slow one: its `least`, the `time` of that, and its `median`.
            It is `None` if no state is fast.
        errors: for each state: the `largest` error, its `time`, and that `relative` to the peak.
        compared_from: the end of the initial layer, before which errors are not counted.
    """

    gap: dict[str, float] | None
    errors: dict[str, dict[str, float]]
    compared_from: float


def compare_runs(
    model: Reduced,
    times: np.ndarray,
    t0: float,
    reduced: Mapping[str, Any],
    full: Mapping[str, Any],
) -> RunComparison:
    """Compare the outputs of both runs. Those of the `reduced` one are NaN once it has ended."""
    valid = np.isfinite(reduced[next(iter(model.starts()))])
    gap, compared_from = None, t0
    if model.fast and valid.any():
        with np.errstate(divide="ignore"):
            gaps = (reduced[FAST_RATE] / reduced[SLOW_RATE])[valid]
        gap = {"least": gaps.min(), "time": times[gaps.argmin()], "median": np.median(gaps)}
        halfway = (t0 + times[valid][-1]) / 2
        compared_from = min(t0 + _INITIAL_LAYER / reduced[FAST_RATE][0], halfway)
    counted, errors = valid & (times >= compared_from), {}
    if counted.any():
        for name in model.starts():
            differences = np.where(counted, np.abs(reduced[name] - full[name]), -1.0)
            peak = np.abs(full[name]).max() or 1.0
            errors[name] = {
                "largest": differences.max(),
                "time": times[differences.argmax()],
                "relative": differences.max() / peak,
            }
    return RunComparison(gap, errors, compared_from)

"""Sobol indices: the share of a result's variance that each varied name accounts for."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats

from debjax.inference.uncertainty.propagate import INTERVAL

_RESAMPLES = 200


def sobol_indices(
    values: Float[np.ndarray, " runs"], names: list[str], rng: np.random.Generator
) -> dict[str, dict[str, float]]:
    """Return each name's `first` and `total` Sobol index, with 95% percentile bootstrap intervals.

    The `values` are the results at the points of a `saltelli_sample`, and must be finite and not
    all the same. The ends of each interval are under keys such as `first_lower` and `first_upper`.
    """
    blocks = values.reshape(len(names) + 2, 1, -1)

    def estimate(rows: np.ndarray) -> np.ndarray:
        sample: Any = {"f_A": rows[0], "f_B": rows[1], "f_AB": rows[2:]}
        found = stats.sobol_indices(func=sample, n=rows.shape[-1])
        return np.reshape([found.first_order, found.total_order], (2, -1))

    count = blocks.shape[-1]
    resampled = [estimate(blocks[..., rng.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    lower, upper = np.quantile(resampled, INTERVAL, axis=0)
    rows = {"": estimate(blocks.copy()), "_lower": lower, "_upper": upper}
    return {
        name: {
            kind + end: float(row[k, i])
            for k, kind in enumerate(("first", "total"))
            for end, row in rows.items()
        }
        for i, name in enumerate(names)
    }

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
    """For each name its `first` and `total` index, with 95% intervals from a bootstrap.

    The `values` are those of a `saltelli_sample`, and must be finite and not all the same.
    """
    blocks = values.reshape(len(names) + 2, 1, -1)

    def estimate(rows: np.ndarray) -> np.ndarray:
        sample: Any = {"f_A": rows[0], "f_B": rows[1], "f_AB": rows[2:]}
        found = stats.sobol_indices(func=sample, n=rows.shape[-1])
        return np.reshape([found.first_order, found.total_order], (2, -1))

    count = blocks.shape[-1]
    again = [estimate(blocks[..., rng.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    rows = {
        "": estimate(blocks.copy()),
        **dict(zip(("_lower", "_upper"), np.quantile(again, INTERVAL, axis=0), strict=True)),
    }
    return {
        name: {
            kind + end: float(row[k, i])
            for k, kind in enumerate(("first", "total"))
            for end, row in rows.items()
        }
        for i, name in enumerate(names)
    }

"""Synthetic cells in a cycle of light and dark, followed one by one and with no grid."""

import numpy as np
import pandas as pd

from tests.helpers.dividing_cells import binned

HOURS = np.arange(0.0, 49, 2)
LIGHT = pd.DataFrame({"hour": HOURS, "light": np.maximum(200 * np.sin(2 * np.pi * HOURS / 24), 0)})
LAYOUT = {"edges": ["from", "to"], "counts": "n", "time": "hour"}
_STEP = 0.05
_FOLLOWED = 60_000


def synchronised_cells(rng, sampled=15_000, loss=lambda size: 0.01, jitter=0.0):
    """Return histograms of `sampled` cells, and the log of the number of cells at the `HOURS`.

    `jitter` is the relative error of each sample's calibration, which the model does not have.
    """
    sizes, rows, log_number = rng.lognormal(np.log(40), 0.25, _FOLLOWED), [], [0.0]
    for i in range(round(48 / _STEP) + 1):
        if i % 40 == 0:
            logs = np.log(rng.choice(sizes, sampled, replace=False))
            own = binned(logs + (jitter and rng.normal(0, jitter)), 70, np.log([14, 170]))
            edges = {"from": np.exp(own.lower), "to": np.exp(own.upper)}
            rows.append(pd.DataFrame({"hour": i * _STEP, **edges, "n": own.counts}))
        t = (i + 0.5) * _STEP
        light = np.interp(t, HOURS, LIGHT["light"])
        growth = 0.085 * (sizes / 50) ** -0.3 * -np.expm1(-light / 60)
        sizes = sizes * np.exp(_STEP * (growth - loss(sizes)))
        rate = 0.3 * np.exp(2.5 * (np.cos(2 * np.pi * (t - 14) / 24) - 1)) / (1 + (62 / sizes) ** 8)
        splits = rng.random(_FOLLOWED) < -np.expm1(-_STEP * rate)
        log_number.append(log_number[-1] + np.log1p(splits.mean()))
        sizes = np.concatenate([sizes[~splits], *[sizes[splits] / 2] * 2])
        sizes = rng.choice(sizes, _FOLLOWED, replace=False)
    return pd.concat(rows), np.array(log_number[::40])

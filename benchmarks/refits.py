"""The tutorial's study, fitted 100 times to new synthetic data in one process, on Linux.

    refits.py FOLDER     where `debjax init` wrote the study

Each data set has its own noise and its own number of rows. It prints the median seconds to read
and fit one, and the gigabytes in memory after 10 fits and after 100.
"""

import json
import os
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import debjax

FITS = 100


def resident_gigabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e9


def main(folder: Path) -> None:
    keys = tomllib.loads((folder / "study.toml").read_text())
    table, rng = pd.read_csv(folder / "synthetic.csv", comment="#"), np.random.default_rng(0)
    seconds, memory = [], []
    for _ in range(FITS):
        data = table.iloc[: rng.integers(30, len(table) + 1)].copy()
        data[["x0", "x1"]] *= rng.lognormal(0, 0.03, (len(data), 2))
        series = [{k: x for k, x in one.items() if k != "file"} for one in keys["series"]]
        began = time.perf_counter()
        study = debjax.Study(
            keys["model"],
            parameters=keys["parameters"],
            initial=keys["initial"],
            series=[one | {"data": data} for one in series],
        )
        if debjax.fit(study, progress=False).in_doubt:
            raise RuntimeError("a fit is in doubt")
        seconds.append(time.perf_counter() - began)
        memory.append(resident_gigabytes())
    print(json.dumps([np.median(seconds), memory[9], memory[-1]]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

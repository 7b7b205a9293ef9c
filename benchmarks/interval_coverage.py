"""How often `fit`'s 95% intervals hold the truth, and what checking them costs.

The data are synthetic. A batch culture's growth rate and half-saturation constant trade off along
a curved ridge, and its maintenance rate is within one standard error of its bound of 0.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import debjax

TRUTH = {"mu_m1": 0.5, "k1": 25.0, "y_m1": 0.45, "m1": 0.002}
STARTS = {"mu_m1": 0.3, "k1": 10.0, "y_m1": 0.5, "m1": 0.01}
MODEL = {"name": "marr-pirt", "levels": 1, "vessel": "batch"}
INITIAL = {"x0": 100.0, "x1": 2.0}
TIMES = np.linspace(0.75, 18, 24)
NOISE = 2.0


def coverage(count: int = 200, check: bool = True) -> pd.Series:
    """Give the share of `count` data sets in which each interval holds its true value."""
    true = debjax.Study(MODEL, parameters=TRUTH, initial=INITIAL)
    exact = debjax.simulate(true, TIMES).outputs["x1"]
    truth = pd.Series(TRUTH | {"sd.x1": NOISE, "I_m1": TRUTH["mu_m1"] / TRUTH["y_m1"]})
    held = []
    for seed in range(count):
        values = np.random.default_rng(seed).normal(exact, NOISE)
        series = {"data": pd.DataFrame({"t": TIMES, "x": values}), "time": "t", "value": "x"}
        study = debjax.Study(
            MODEL,
            parameters={name: {"start": start} for name, start in STARTS.items()},
            initial=INITIAL,
            series=[series | {"observes": "x1"}],
            synthetic=True,
        )
        found = debjax.fit(study, starts=4, check_intervals=check, progress=False).estimates
        held.append((found["lower"][truth.index] <= truth) & (truth <= found["upper"][truth.index]))
    return pd.DataFrame(held).mean()


def cost(repeats: int = 7) -> pd.DataFrame:
    """Time the tutorial's fit with the check and without, as a command and in a running process."""
    with tempfile.TemporaryDirectory() as folder:

        def command(*words: str) -> None:
            subprocess.run(
                [sys.executable, "-m", "debjax", *words],
                cwd=folder,
                check=True,
                capture_output=True,
            )

        command("init", "marr-pirt", "jar", "--set", "levels=1", "--set", "m1=0.02")
        study = debjax.Study.from_file(Path(folder, "jar", "study.toml"))

        def whole(check: bool) -> None:
            flag = "--check-intervals" if check else "--no-check-intervals"
            command("fit", "jar/study.toml", "--starts", "8", flag)

        def running(check: bool) -> None:
            debjax.fit(study, starts=8, check_intervals=check, progress=False)

        rows = {}
        for name, run in (("whole command", whole), ("in a running process", running)):
            seconds: dict[bool, list[float]] = {True: [], False: []}
            for check in [True, False] * (repeats + 1):
                began = time.perf_counter()
                run(check)
                seconds[check].append(time.perf_counter() - began)
            checked, plain = (statistics.median(seconds[check][1:]) for check in (True, False))
            rows[name] = {"checked (s)": checked, "unchecked (s)": plain, "ratio": checked / plain}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    print(pd.DataFrame({"checked": coverage(), "normal approximation": coverage(check=False)}))
    print(cost().round(2))

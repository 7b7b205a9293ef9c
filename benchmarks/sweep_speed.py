"""A sweep of the Dent chain: beside a loop over SciPy's odeint, on two cores, and in memory.

Ten parameters are sampled within a factor of 1.5 of the published ones. A run's error is the
largest relative one in glucose, bacteria and amoebae at 100 times over 300 hours, against LSODA on
logarithms at 1e-12. Each side takes its fastest setting at which 95% of runs are within the error.

    sweep_speed.py             the speeds, on Linux
    sweep_speed.py memory      the peak memory of a hundred thousand runs, and of a million
    sweep_speed.py gpu         the speed-up of a GPU over this machine's cores
"""

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

import debjax

USUAL = {"k1": 4e-4, "j1": 0.65, "g1": 0.86, "m1": 0.0083, "kE1": 0.67}
USUAL |= {"k2": 0.18, "j2": 0.26, "g2": 4.43, "m2": 0.16, "kE2": 2.05}
START = {"x0": 0.58, "x1": 0.46, "x2": 0.07, "e1": 1.0, "e2": 1.0}
TIMES, OUTPUTS, RUNS, JUDGED = np.linspace(0, 300, 101), ["x0", "x1", "x2"], 10_000, 128
ERRORS, TOLERANCES = (1e-2, 1e-3, 1e-4), 10.0 ** np.arange(-2.5, -10, -0.5)


def sweep(runs: int, times: Any = TIMES, **options: Any) -> debjax.Result:
    derived = {"mu_m1": "kE1 / g1", "y_m1": "mu_m1 / j1", "mu_m2": "kE2 / g2", "y_m2": "mu_m2 / j2"}
    study = debjax.Study(
        "debf", parameters={"D": 0.064, "x_r": 1, **USUAL, **derived}, initial=START
    )
    ranges = {name: (value / 1.5, value * 1.5, "log") for name, value in USUAL.items()}
    return debjax.sweep(
        study, times, ranges=ranges, samples=runs, outputs=OUTPUTS, progress=False, **options
    )


def rates(y: Any, _: float, *p: float) -> list[float]:
    (k1, j1, g1, m1, v1, k2, j2, g2, m2, v2), (s, x1, x2, e1, e2) = p, y.tolist()
    f1, f2 = s / (k1 + s), x1 / (k2 + x1)
    return [
        0.064 * (1 - s) - j1 * f1 * x1,
        ((v1 * e1 - m1 * g1) / (e1 + g1) - 0.064) * x1 - j2 * f2 * x2,
        ((v2 * e2 - m2 * g2) / (e2 + g2) - 0.064) * x2,
        v1 * (f1 - e1),
        v2 * (f2 - e2),
    ]


def log_rates(logs: Any, t: float, *p: float) -> Any:
    y = np.exp(np.minimum(logs, 50))
    return rates(y, t, *p) / y


def scipy_loop(rows: np.ndarray, tolerance: float, logged: bool) -> tuple[np.ndarray, float]:
    """The outputs, and the seconds a run."""
    start, began = np.array([*START.values()]), time.perf_counter()
    field, start = (log_rates, np.log(start)) if logged else (rates, start)
    options = {"rtol": tolerance, "atol": tolerance * (1 if logged else 1e-6), "mxstep": 5000}
    found = np.array([odeint(field, start, TIMES, tuple(row), **options) for row in rows.tolist()])
    return (np.exp(found) if logged else found)[..., :3], (time.perf_counter() - began) / len(rows)


def in_a_process(cores: int, *arguments: Any) -> Any:
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = ["taskset", "-c", allowed, sys.executable, __file__, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=True)
    return json.loads(done.stdout)


def timed(tolerances: list[float]) -> list[list[float]]:
    """For each tolerance, the seconds of the runs alone and of the whole call, once compiled."""
    sweep(64)
    found = [[sweep(RUNS, tolerance=one).summary for _ in range(2)] for one in tolerances]
    return [[min(s[key] for s in pair) for key in ("seconds_running", "seconds")] for pair in found]


def peak_memory(runs: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        keep = ["final", "mean", "min", "max"]
        summary = sweep(runs, TIMES[:17:2], keep=keep, tolerance=1e-4, out=folder).summary
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [peak, summary["seconds"], summary["failed"]]


def speeds() -> Iterator[tuple[str, str, str]]:
    """Rows of the benchmark's table: what is measured, debjax's figure, and the peer's."""
    rows = np.column_stack([sweep(JUDGED).runs[name] for name in USUAL])
    exact, peers, own = scipy_loop(rows, 1e-12, True)[0], [], {}

    def error(found: np.ndarray) -> float:
        return float(np.quantile(np.nan_to_num(np.abs(found / exact - 1), nan=9).max((1, 2)), 0.95))

    for logged in (False, True):
        for tolerance in TOLERANCES[3:]:
            try:
                with warnings.catch_warnings(action="error", category=ODEintWarning):
                    found, seconds = scipy_loop(rows, tolerance, logged)
            except (ArithmeticError, ODEintWarning):
                continue
            peers.append((error(found), seconds, tolerance, logged))
            if peers[-1][0] < min(ERRORS):
                break
    for tolerance in TOLERANCES[:8]:
        runs = sweep(JUDGED, tolerance=tolerance).runs
        own[tolerance] = error(np.stack([runs[name] for name in OUTPUTS], axis=-1))
    chosen = [max(t for t in own if own[t] <= allowed) for allowed in ERRORS]
    alone, (both,) = in_a_process(1, "time", *chosen), in_a_process(2, "time", chosen[1])
    for allowed, tolerance, (running, whole) in zip(ERRORS, chosen, alone, strict=True):
        best = min((p for p in peers if p[0] <= allowed), key=lambda p: p[1], default=None)
        loop = math.nan if best is None else RUNS * scipy_loop(rows, *best[2:])[1]
        yield (
            f"a sweep to {allowed:.0e}, ms a run on one core",
            f"{1e3 * running / RUNS:.3f}, at a tolerance of {tolerance:.0e}",
            f"odeint {1e3 * loop / RUNS:.1f}: **{loop / running:.0f}**; "
            f"with the whole call's checks and file **{loop / whole:.0f}**",
        )
    gains = "{:.2f}; with the whole call {:.2f}".format(*np.divide(alone[1], both))
    yield "a sweep on two cores over one", gains, ""


def memory() -> None:
    for runs in (10**5, 10**6):
        print(
            "{:,} runs: {:.2f} GB, {:.0f} s, {} failed".format(
                runs, *in_a_process(2, "memory", runs)
            )
        )


def gpu() -> None:
    speeds = {}
    for device in ("gpu", "cpu"):
        sweep(4096, device=device)
        speeds[device] = sweep(10 * RUNS, device=device, keep="final").summary["seconds_running"]
    print(
        f"The GPU is {speeds['cpu'] / speeds['gpu']:.1f} times as fast as all the cores: {speeds}"
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["time", *tolerances]:
            print(json.dumps(timed([float(one) for one in tolerances])))
        case ["memory", runs]:
            print(json.dumps(peak_memory(int(runs))))
        case ["memory"]:
            memory()
        case ["gpu"]:
            try:
                gpu()
            except debjax.InputError as fault:
                sys.exit(f"Error: {fault}")
        case _:
            print(*map(" | ".join, speeds()), sep="\n")

"""A user's whole jobs, from the command to the saved report, each checked for its answer."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from race.commands import cold, python, run
from race.fitting import AT_BEST
from race.problems import DENT

BENCHMARKS, TURNS, GROUPS = Path(__file__).parents[1], 5, 100
GROUPED = """
synthetic = true
[model]
name = "monod"
levels = 1
[parameters]
D = 0
mu_m1 = { start = 0.4, lower = 0, pooling = "separate" }
y_m1 = { start = 0.5, lower = 0, pooling = "separate" }
k1 = { prior = "lognormal", median = 8, sigma = 0.5, pooling = "separate" }
[initial]
x0 = 100
x1 = 0.5
[[series]]
file = "wells.csv"
group = "well"
time = "t"
value = "biomass"
observes = "x1"
noise = "lognormal"
"""
type Row = tuple[str, str, str]


def tutorial() -> Iterator[Row]:
    """The fit and the SciPy script take turns, and each time is the median."""
    with tempfile.TemporaryDirectory() as folder:
        jar, cache = Path(folder) / "jar", str(Path(folder) / "cache")
        run("init", "marr-pirt", jar, "--set", "levels=1", "--set", "m1=0.02")
        again = "fit", jar / "study.toml", "--out", Path(folder) / "fit"
        run(*again, cache=cache)
        turns = [
            (
                python(BENCHMARKS / "scipy_fit.py", jar),
                cold("fit", jar / "study.toml"),
                run(*again, cache=cache),
            )
            for _ in range(TURNS)
        ]
        script, first, repeated = np.median(
            [[one.seconds for one in turn] for turn in turns], axis=0
        )
        ours = [one["estimate"] for one in json.loads(turns[0][1].output)["parameters"].values()]
        apart = np.abs(np.divide(ours, np.array(turns[0][0].output.split(), float)) - 1).max()
        for what, spent in (("cold", first), ("repeated", repeated)):
            peer = f"SciPy script {script:.1f} s, with estimates within {apart:.0%}; "
            peer += f"debjax takes {spent / script:.2f} times as long"
            yield f"the tutorial's fit, {what}", f"{spent:.1f} s", peer

        seconds, early, late = json.loads(python(BENCHMARKS / "refits.py", jar).output)
        memory = f"{early:.2f} GB after 10 fits, {late:.2f} GB after 100"
        yield "the same fit of new data, in a running process", f"{seconds:.2f} s; {memory}", ""

        samples = [cold("sample", jar / "study.toml", "--seed", seed) for seed in range(3)]
        summaries = [json.loads(one.output) for one in samples]
        divergences = [summary["divergences"] for summary in summaries]
        doubts = sum(len(summary["doubts"]) for summary in summaries)
        spent = np.median([one.seconds for one in samples])
        yield (
            "the tutorial's sample, cold",
            f"{spent:.1f} s; {doubts} doubts, divergences {divergences}",
            "",
        )


def studies() -> Iterator[Row]:
    """Larger studies, each once."""
    dent = cold("fit", DENT / "least-squares.toml")
    squares = json.loads(dent.output)["rss"]
    verdict = "the best" if squares <= AT_BEST else "NOT the best"
    yield (
        "debjax fit on Dent, cold",
        f"{dent.seconds:.1f} s, sum of squares {squares:.3f}, {verdict}",
        "",
    )

    droop = cold("sample", DENT.parent / "droop1974" / "study.toml")
    doubts = "; ".join(json.loads(droop.output)["doubts"]) or "no doubts"
    yield "debjax sample on Droop, cold", f"{droop.seconds:.0f} s, {doubts}", ""

    with tempfile.TemporaryDirectory() as folder:
        rates = write_groups(Path(folder))
        grouped = cold("fit", Path(folder) / "study.toml")
    found = json.loads(grouped.output)["parameters"]
    covered = sum(
        found[f"{k}.mu_m1"]["lower"] < x < found[f"{k}.mu_m1"]["upper"] for k, x in rates.items()
    )
    figures = f"{grouped.seconds:.0f} s, {grouped.gigabytes:.2f} GB; "
    figures += f"{covered} intervals hold the true rate"
    yield f"debjax fit on {GROUPS} synthetic groups, {len(found)} unknowns, cold", figures, ""


def write_groups(folder: Path) -> dict[str, float]:
    """Write a study of batch cultures, each with its own parameters. Returns their growth rates."""

    def batch(y: np.ndarray, _: float, mu: float, yield_: float, k: float) -> list[float]:
        growth = mu * y[0] / (k + y[0]) * y[1]
        return [-growth / yield_, growth]

    rng, times, tables, rates = np.random.default_rng(0), np.linspace(0, 24, 25), [], {}
    for well in (f"well{i}" for i in range(GROUPS)):
        truth = np.array([0.4, 0.5, 8]) * rng.lognormal(0, [0.2, 0.2, 0.5])
        biomass = odeint(batch, [100, 0.5], times, tuple(truth))[:, 1]
        measured = biomass * rng.lognormal(0, 0.05, len(times))
        tables.append(pd.DataFrame({"well": well, "t": times, "biomass": measured}))
        rates[well] = truth[0]
    pd.concat(tables).to_csv(folder / "wells.csv", index=False)
    (folder / "study.toml").write_text(GROUPED)
    return rates

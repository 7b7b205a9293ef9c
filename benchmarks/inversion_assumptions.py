"""How often an inversion's intervals hold the truth, if synthetic cells break its assumptions.

Each data set is a snapshot of 10,000 cells, simulated one by one, in 100 bins. Half are lineages
and half are populations. Every one is inverted as a sizer that grows exponentially, halves exactly
and is measured without error. The last two kinds of cells lie beyond the default uncertainty.

    inversion_assumptions.py [DATA SETS OF EACH KIND]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import debjax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers.dividing_cells import binned
from tests.helpers.varied_cells import VariedCells

CELLS = 10_000
QUANTITIES = [(a, b) for a in ("division_size", "generation_time") for b in ("mean", "sd")]


def bent(rng: np.random.Generator) -> dict:
    """A power of size, or two constant rates with a step between them."""
    if rng.random() < 0.5:
        power = rng.normal(1, 0.25)
        return {"V": lambda x: x**power}
    step, at = rng.uniform(1.3, 1.8), rng.uniform(0.65, 0.8)
    return {"V": lambda x: np.where(x < at, 1, step)}


FAULTS: dict[str, Callable[[np.random.Generator], dict]] = {
    "between sizer and adder": lambda rng: {"slope": rng.uniform(0, 1)},
    "growth rates differ by 5 to 20%": lambda rng: {"growth_cv": rng.uniform(0.05, 0.2)},
    "growth is a power of size, or bilinear": bent,
    "unequal daughters": lambda rng: {
        "fraction": rng.normal(0.5, 0.02),
        "sd": rng.uniform(0, 0.05),
    },
    "blur of up to 6%": lambda rng: {"blur": rng.uniform(0, 0.06)},
}
TOGETHER = "the last five together"
KINDS = {
    "sizer, as assumed": lambda rng: {},
    "adder": lambda rng: {"slope": 1.0},
    **FAULTS,
    TOGETHER: lambda rng: {k: v for one in FAULTS.values() for k, v in one(rng).items()},
    "linear growth": lambda rng: {"V": np.ones_like},
    "a daughter gets 0.42": lambda rng: {"fraction": 0.42},
}


def trial(kind: str, number: int) -> dict[str, float] | None:
    rng = np.random.default_rng([list(KINDS).index(kind), number])
    sampling = ("lineage", "population")[number % 2]
    traits = {"slope": 0.0, "cv": rng.uniform(0.08, 0.18), **KINDS[kind](rng)}
    cells = VariedCells(sampling=sampling, **traits)
    sizes, rate = cells.measure(rng, CELLS)
    born, divided, times, _ = cells.cycles(rng, 100_000)
    if sampling == "lineage":  # a film gives the mean elongation rate
        rate = np.mean(np.log(divided / born) / times)
    keys = {"growth": "exponential", "rate": float(rate), "sampling": sampling}
    try:
        found = debjax.invert(binned(sizes["snapshot"]), progress=False, **keys).summary
    except debjax.InputError:
        return None
    size = found["division_size"]
    scores = {
        "error": abs(size["mean"] / divided.mean() - 1),
        "half": np.ptp(size["mean_interval_with_assumptions"]) / 2 / size["mean"],
    }
    truths = divided.mean(), divided.std(), times.mean(), times.std()
    for (name, moment), truth in zip(QUANTITIES, truths, strict=True):
        for ending in ("", "_with_assumptions"):
            lower, upper = found[name][f"{moment}_interval{ending}"]
            scores[f"{name} {moment}{ending}"] = lower <= truth <= upper
    return scores


def main(repeats: int) -> None:
    print("Each pair counts the 95% intervals that hold the truth: plain, and with assumptions.\n")
    headings = ["cells", "data sets", *(" ".join(one) for one in QUANTITIES)]
    headings += ["worst error of the mean size", "its widest interval", "refused"]
    print(f"| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    for kind in KINDS:
        trials = [trial(kind, number) for number in range(repeats * (5 if kind == TOGETHER else 1))]
        done = [one for one in trials if one]
        found = {key: np.array([one[key] for one in done]) for key in done[0]}
        pairs = [
            f"{found[f'{a} {b}'].sum()}, {found[f'{a} {b}_with_assumptions'].sum()}"
            for a, b in QUANTITIES
        ]
        print(
            f"| {kind} | {len(done)} | {' | '.join(pairs)} | {found['error'].max():.1%} | "
            f"±{found['half'].max():.1%} | {len(trials) - len(done)} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)

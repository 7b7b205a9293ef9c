"""The Bayesian inversion beside the direct formula, on synthetic cells whose rates are known.

Each data set is 20,000 cells of an exponentially growing population, simulated one by one, in 100
bins. Rates are compared between the 5th and the 95th percentile of the size at division.

    inversion_accuracy.py [DATA SETS FOR EACH RATE]
"""

import sys
import time
from pathlib import Path

import numpy as np

import debjax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers.dividing_cells import RATES, Cells, binned

CELLS, POINTS = 20_000, 40


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def direct_error(cells: Cells, sizes: np.ndarray, bins: int, ends: np.ndarray) -> float:
    histogram = binned(sizes, bins)
    found, x = debjax.direct_division_rate(histogram, lambda x: x), histogram.centres
    return rms((found - cells.b(x))[(x >= ends[0]) & (x <= ends[1])])


def trial(cells: Cells, divided: np.ndarray, seed: int) -> dict[str, float]:
    rng, ends = np.random.default_rng(seed), np.quantile(divided, [0.05, 0.95])
    sizes, start = cells.sizes(rng, 20 * CELLS, k=1.0)[0][:CELLS], time.perf_counter()
    keys = {"growth": "exponential", "rate": 1.0, "level": 0.9, "seed": seed, "progress": False}
    found = debjax.invert(binned(sizes), **keys).summary
    seconds, x = time.perf_counter() - start, np.linspace(*ends, POINTS)
    median, lower, upper = (
        np.interp(x, found["x"], found[f"division_rate{end}"]) for end in ("", "_lower", "_upper")
    )
    return {
        "mean": found["division_size"]["mean"] / divided.mean() - 1,
        "sd": found["division_size"]["sd"] / divided.std() - 1,
        "covered": np.mean((lower <= cells.b(x)) & (cells.b(x) <= upper)),
        "error": rms(median - cells.b(x)),
        **{f"direct {bins}": direct_error(cells, sizes, bins, ends) for bins in (100, 50, 33, 25)},
        "warned": bool(found["warnings"]),
        "seconds": seconds,
    }


def main(repeats: int) -> None:
    headings = ["rate", "worst mean", "worst sd", "90% band covers", "rms error"]
    headings += ["over direct", "over direct on its best bins", "warned", "median s"]
    print(f"| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    for name, rate in RATES.items():
        cells = Cells(rate)
        divided = cells.cycles(np.random.default_rng(0), 2_000_000)[1]
        trials = [trial(cells, divided, seed) for seed in range(1, repeats + 1)]
        found = {key: np.array([one[key] for one in trials]) for key in trials[0]}
        error, direct = rms(found["error"]), [rms(v) for k, v in found.items() if "direct" in k]
        print(
            f"| {name} | {np.abs(found['mean']).max():.2%} | {np.abs(found['sd']).max():.1%} | "
            f"{found['covered'].mean():.1%} | {error:.2f} | {error / direct[0]:.2f} | "
            f"{error / min(direct):.2f} | {found['warned'].sum()} of {repeats} | "
            f"{np.median(found['seconds']):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)

"""Does the range over the forms of growth and loss hold the division rate of synthetic cells?

inversion_forms.py [DATA SETS FOR EACH CASE]
"""

import sys
from pathlib import Path

import numpy as np

import debjax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers.synchronised_cells import LAYOUT, LIGHT, synchronised_cells

CASES = {
    "constant loss": {},
    "no loss": {"loss": lambda size: 0.0},
    "loss that rises with size": {"loss": lambda size: 0.03 / (1 + (50 / size) ** 4)},
    "1,000 cells a sample": {"sampled": 1000},
    "calibration off by 2%": {"jitter": 0.02},
}


def main(seeds: int) -> None:
    """Print each inversion's true rate and range, a day, and its doubts."""
    for name, options in CASES.items():
        for seed in range(1, seeds + 1):
            table, log_number = synchronised_cells(np.random.default_rng(seed), **options)
            result = debjax.invert(table, **LAYOUT, driver=LIGHT, period=24, progress=False)
            found, truth = result.summary["division_rate_range"], log_number[-1] / 2
            lower, upper = 24 * found["lower"], 24 * found["upper"]
            doubts = [one["code"] for one in result.summary["findings"] if one["doubt"]]
            print(
                f"{name}, seed {seed}: true {truth:.3f}, range {lower:.3f} to {upper:.3f}, "
                f"{'held' if lower <= truth <= upper else 'missed'}, "
                f"{result.tables['forms']['in_range'].sum():.0f} forms, doubts {doubts}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)

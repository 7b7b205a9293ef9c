"""Writes a histogram and a study for each medium: reconstruct.py FOLDER [--linear]

The data hold only the two ends of each cell cycle. So the histogram is the time that the cells
would spend in each bin if they grew exponentially between those ends, or with --linear at a
constant rate.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from debjax.datasets.download import find_dataset

MEDIA = ["TSB", "synthetic_rich", "glucose_12aa", "glucose_6aa", "glucose", "sorbitol", "glycerol"]
# The lengths come in steps of this many µm. Each bin is one step wide, with its step in the middle.
PIXEL = 0.065


def write_study(folder: Path, medium: str, linear: bool) -> None:
    cycles = pd.read_csv(find_dataset("taheri2015") / f"{medium}.txt", sep="\t")
    cycles = cycles.query("0 < s_b_um_ss < s_d_um_ss and gen_time_min_ss > 0")
    born, divided, minutes = cycles[["s_b_um_ss", "s_d_um_ss", "gen_time_min_ss"]].to_numpy().T
    edges = PIXEL * np.arange(0.5, 1.2 * divided.max() / PIXEL)
    clock = np.asarray if linear else np.log
    passed = (clock(edges[:, None]) - clock(born)) / (clock(divided) - clock(born))
    spent = np.diff(np.clip(passed, 0, 1), axis=0) @ minutes
    table = pd.DataFrame({"lower_um": edges[:-1], "upper_um": edges[1:], "minutes": spent})
    table.to_csv(folder / f"{medium}.csv", index=False, float_format="%.6g")
    study = {
        "format": 1,
        "title": f"E. coli in a mother machine in {medium}",
        "growth": "exponential",
        "rate": round(float(np.mean(np.log(divided / born) / minutes)), 5),
        "sampling": "lineage",
        "units": {"size": "um", "t": "min"},
        "snapshot": {
            "file": f"{medium}.csv",
            "edges": ["lower_um", "upper_um"],
            "counts": "minutes",
            "independent": len(cycles),
        },
        "seen": {"dataset": "taheri2015", "file": f"{medium}.txt", "sizes": "s_d_um_ss"},
    }
    (folder / f"{medium}.toml").write_text(tomli_w.dumps(study), encoding="utf-8")


def main(folder: str, *flags: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for medium in MEDIA:
        write_study(Path(folder), medium, "--linear" in flags)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Writes the two synthetic tables, from the rotifer model on eight times its usual cells."""

from pathlib import Path

import numpy as np
import pandas as pd

import debjax

TRUTH = {"p": 0.6, "rho": 0.03, "phi_m": 0.9, "alpha_h": 0.006}
DILUTION = debjax.Steps([(0, 0.05), (300, 0.02)])
NOISE = {"algae_ug_per_ml": ("A", 0.08), "animals_per_ml": ("N", 0.1), "eggs_per_ml": ("E", 0.15)}
TIMES = np.concatenate([np.arange(12, 288, 12), np.arange(288, 432, 4), np.arange(432, 601, 12)])
SIZED = [48, 120, 204, 300, 312, 324, 336, 348, 360, 384, 456, 600]
# The counter gives volumes in millions of cubic micrometres, each of which holds 0.1 ug dry mass.
EDGES, MASS_PER_VOLUME, COUNTED = np.linspace(0.5, 5.0, 31), 0.1, 400


def write(table: pd.DataFrame, name: str) -> None:
    text = table.to_csv(index=False, float_format="%.4g", lineterminator="\n")
    Path(__file__).with_name(name).write_text("# Synthetic data: see make_data.py.\n" + text)


def main() -> None:
    model = debjax.model("rotifer", cells=1600)
    run = debjax.simulate(model, TIMES, parameters={**TRUTH, "D": DILUTION})
    rng, counts, histograms = np.random.default_rng(0), {"time_h": TIMES}, []
    for column, (name, sd) in NOISE.items():
        counts[column] = run.outputs[name] * np.exp(sd * rng.standard_normal(len(TIMES)))
    for time in SIZED:
        seen, masses = run.distribution("c", list(TIMES).index(time)), MASS_PER_VOLUME * EDGES
        amounts = np.asarray(seen.within(masses[:-1], masses[1:]))
        found = rng.multinomial(COUNTED, amounts / amounts.sum())
        histograms.append({"time_h": time, "from": EDGES[:-1], "to": EDGES[1:], "count": found})
    write(pd.DataFrame(counts), "counts-synthetic.csv")
    write(pd.concat(map(pd.DataFrame, histograms)), "sizes-synthetic.csv")


if __name__ == "__main__":
    main()

"""Draws the fitted cultures and the predicted mixture: competition.py FIGURE.png RESULT TABLE"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import debjax

DAYS = np.arange(26.0)
SPECIES = {"A": ("aurelia", "#0072b2"), "C": ("caudatum", "#d55e00")}
TITLES = {"Monoculture": "Each alone (fitted)", "Mixture": "Together (predicted)"}


def main(path: str, folder: str, table: str) -> None:
    counts = pd.read_csv(table)
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    # The animals were counted just before each day's transfer.
    times = np.maximum(DAYS - 1e-6, 0)
    for panel, (treatment, title) in zip(axes, TITLES.items(), strict=True):
        for state, (name, colour) in SPECIES.items():
            experiment = "mixed" if treatment == "Mixture" else name
            run = debjax.simulate(folder, times, experiment=experiment)
            panel.fill_between(DAYS, *run.bands[state], color=colour, alpha=0.2, lw=0)
            panel.plot(DAYS, run.outputs[state], color=colour, label=f"$P. {name}$")
            own = (counts["Species"] == f"Paramecium {name}") & (counts["Treatment"] == treatment)
            panel.plot(counts["Time"][own], counts["Individuals"][own], "o", ms=3, color=colour)
        panel.set(xlabel="day", title=title)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("animals in a sample")
    axes[1].legend(frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Draws each fit, with the clones that it implies: cycles.py FIGURE.png RESULT RESULT ..."""

import sys

import numpy as np
from matplotlib.figure import Figure

import debjax

PARTS = {"C1": ("defended clone", "#d55e00"), "C2": ("undefended clone", "#009e73")}


def main(path: str, *folders: str) -> None:
    figure = Figure(figsize=(4 * len(folders), 4.8), layout="constrained")
    axes = figure.subplots(2, len(folders), sharex=True, sharey="row", squeeze=False)
    for column, folder in zip(axes.T, folders, strict=True):
        result = debjax.load(folder)
        for panel, name in zip(column, ("algae", "rotifers"), strict=True):
            curve, data = (
                result.tables[table].set_index("series").loc[name]
                for table in ("curves", "residuals")
            )
            panel.plot(curve["time"], curve["centre"], color="#0072b2", label="model")
            panel.plot(data["time"], data["observed"], "o", color="#222222", ms=2.5, label="data")
            panel.set(xlabel="day", ylabel=f"{name} (unit not stated)")
            panel.spines[["top", "right"]].set_visible(False)
            panel.label_outer()
        days = np.linspace(*result.tables["curves"]["time"].agg(["min", "max"]), 400)
        outputs = debjax.simulate(folder, days).outputs
        for state, (label, colour) in PARTS.items():
            if state in outputs:
                column[0].plot(days, outputs[state], color=colour, lw=0.9, label=label)
        column[0].set_title(result.summary["title"], fontsize=10)
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])

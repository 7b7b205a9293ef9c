"""Draws inferred division sizes over those seen: overlay.py FIGURE.png RESULT RESULT ..."""

import sys

from matplotlib.figure import Figure

import debjax


def main(path: str, *folders: str) -> None:
    figure = Figure(figsize=(3.3 * len(folders), 3.1), layout="constrained")
    axes = figure.subplots(1, len(folders), sharey=True, squeeze=False)[0]
    for panel, result in zip(axes, map(debjax.load, folders), strict=True):
        rates, seen = result.tables["rates"], result.tables["bins"].query("kind == 'seen'")
        widths = seen["upper"] - seen["lower"]
        heights = seen["count"] / seen["count"].sum() / widths
        panel.bar(seen["lower"], heights, widths, align="edge", color="#cccccc", label="seen")
        band = rates["size"], rates["division_density_lower"], rates["division_density_upper"]
        panel.fill_between(*band, color="#0072b2", alpha=0.25, lw=0)
        panel.plot(rates["size"], rates["division_density"], color="#0072b2", label="inferred")
        title = result.summary["title"].rpartition(" at ")[2]
        panel.set(xlim=(2, 8), xlabel="length at division (µm)", title=title)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("density (1/µm)")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Draws results of the same series in columns: side_by_side.py FIGURE.png RESULT RESULT ...

With --linear after the results, the axes are not logarithmic.
"""

import sys
import textwrap

from matplotlib.figure import Figure

import debjax


def main(path: str, *arguments: str) -> None:
    scale = "linear" if "--linear" in arguments else "log"
    results = [debjax.load(folder) for folder in arguments if folder != "--linear"]
    names = list(results[0].tables["curves"]["series"].unique())
    figure = Figure(figsize=(4.8 * len(results), 0.8 + 1.9 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), len(results), sharex=True, sharey="row", squeeze=False)
    for column, result in zip(axes.T, results, strict=True):
        labels = {series["name"]: series["label"] for series in result.summary["series"]}
        for panel, name in zip(column, names, strict=True):
            curve, data = (
                result.tables[table].set_index("series").loc[name]
                for table in ("curves", "residuals")
            )
            band = curve["time"], curve["lower"], curve["upper"]
            panel.fill_between(*band, color="#0072b2", alpha=0.25, lw=0, label="95% band")
            panel.plot(curve["time"], curve["centre"], color="#0072b2", label="model")
            kind = "synthetic data" if result.summary["synthetic"] else "data"
            panel.plot(data["time"], data["observed"], "o", color="#222222", ms=2.5, label=kind)
            panel.set(yscale=scale, ylabel=textwrap.fill(labels[name].replace("_", " "), 18))
            panel.spines[["top", "right"]].set_visible(False)
            panel.label_outer()
        column[0].set_title(textwrap.fill(result.summary["title"], 48), fontsize=10)
        column[-1].set_xlabel(f"time ({result.summary['time_unit']})")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main(*sys.argv[1:])

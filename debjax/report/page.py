"""The report: one HTML page that needs no other file."""

import base64
import contextlib
import functools
import io
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from debjax.report.figures import conditions as condition_figures
from debjax.report.figures import diagrams as diagram_figures
from debjax.report.figures import fits as figures
from debjax.report.figures import inversions as inversion_figures
from debjax.report.figures import many_series
from debjax.report.figures import posteriors as posterior_figures
from debjax.report.figures import sizes as size_figures
from debjax.report.figures.drawing import panels
from debjax.report.numbers import (
    complex_number,
    estimate_and_interval,
    gain_cells,
    point_details,
    profile_interval,
    ranking_cells,
    short,
)

_STYLE: Any = {"font.size": 9.5, "axes.titlesize": 10, "text.usetex": False, "pdf.fonttype": 42}


def render(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> str:
    """The page for a result. It has a section for each table and array that the result has."""
    with _styled():
        images = {
            name: _embedded(figure) for name, figure in _draw(summary, tables, arrays).items()
        }
        sizes = _draw_sizes(summary, tables, arrays)
        for one in sizes:
            one["images"] = {kind: _embedded(figure) for kind, figure in one["figures"].items()}
    page = "report" if "model" in summary else "ranking" if "ranking" in summary else "inversion"
    return (
        _templates()
        .get_template(f"{page}.html")
        .render(
            summary=summary,
            images=images,
            sizes=sizes,
            direct="direct" in tables,
            estimates=tables["estimates"].to_dict("records") if "estimates" in tables else [],
            estimate_and_interval=estimate_and_interval,
            profile_interval=profile_interval,
            ranking_cells=ranking_cells,
            gain_cells=gain_cells,
        )
    )


def all_figures(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> dict[str, Figure]:
    """Those of the page. A distribution's are named as in `n.heat`."""
    with _styled():
        drawn = _draw(summary, tables, arrays)
        for one in _draw_sizes(summary, tables, arrays):
            drawn |= {f"{one['name']}.{kind}": figure for kind, figure in one["figures"].items()}
    for figure in drawn.values():  # so that a notebook shows it, with or without pyplot
        vars(figure)["_repr_png_"] = functools.partial(_png, figure, 90)
    return drawn


def printable_diagram(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> bytes:
    """A bifurcation diagram as a PDF file."""
    file = io.BytesIO()
    with _styled():
        figure = diagram_figures.diagram(summary, tables, arrays)
        figure.savefig(file, format="pdf", dpi=400, metadata={"CreationDate": None})
    return file.getvalue()


def warm_up() -> None:
    """Do now what the first page would spend time on: compiling templates and loading fonts."""
    for name in ("report", "base", "macros", "estimates"):
        _templates().get_template(f"{name}.html")
    with _styled():
        _embedded(panels(1, columns=1, height=1)[0])


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("debjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"short": short, "complex": complex_number, "details": point_details}
    return environment


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _draw(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> dict[str, Figure]:
    drawn = {}
    if "ranking" in summary:
        return drawn
    if "model" not in summary:
        kinds = ("histograms", "rates", "implied")[: 2 + ("rates" in tables)]
        return {kind: getattr(inversion_figures, kind)(summary, tables) for kind in kinds}
    curves = set(tables["curves"]["series"]) if "curves" in tables else set()
    plain = [one for one in summary["series"] if one["name"] in curves]
    if timed := [one for one in plain if "conditions" not in one]:
        style = many_series if len(timed) > many_series.MOST_PANELS else figures
        drawn["data"] = style.data_and_model(summary, timed, tables)
        drawn["residuals"] = style.residuals(summary, timed, tables)
    if untimed := [one for one in plain if "conditions" in one]:
        drawn["conditions"] = condition_figures.data_and_model(untimed, tables)
        drawn["condition_residuals"] = condition_figures.residuals(untimed, tables)
    if "profiles" in tables:
        drawn["profiles"] = figures.profiles(summary, tables["profiles"])
    if "vary" in summary:
        drawn["diagram"] = diagram_figures.diagram(summary, tables, arrays)
    if "regimes" in tables:
        drawn["regimes"] = diagram_figures.probabilities(summary, tables["regimes"])
    if "equilibria" in tables:
        drawn["eigenvalues"] = diagram_figures.eigenvalues(summary)
    if "cycles" in tables:
        drawn["cycles"] = diagram_figures.cycles(summary, tables["cycles"])
    if "reduction" in tables:
        drawn["reduction"] = figures.reduction(summary, tables["reduction"])
    for name in tables.keys() & {"functions", "population_rates"}:
        drawn[name] = getattr(inversion_figures, name)(summary, tables)
    if "trajectory" in tables and summary["status"] == "ok":
        drawn["course"] = figures.course(summary, tables["trajectory"])
    if "states" in tables:
        first = tables["states"]["name"] == tables["states"]["name"][0]
        drawn["states"] = figures.course(summary, tables["states"].loc[first])
    if "prior_predictive" in tables:
        foreseen = tables["prior_predictive"]
        many = foreseen["series"].nunique() > 2 * many_series.MOST_PANELS
        drawn["foreseen"] = (many_series if many else posterior_figures).prior_predictive(
            summary, foreseen
        )
    if "sweep" in arrays or "sensitivity" in tables:
        drawn |= _draw_sweep(summary, tables, arrays)
    if "plan" in tables:
        drawn["plan"] = figures.plan(summary, tables["plan"])
    if len(tables.get("correlations", ())) > 1:
        drawn["correlations"] = figures.correlations(tables["correlations"])
    if "starts" in tables:
        drawn["starts"] = figures.starts(tables["starts"])
    if "posterior" in arrays and (names := list(summary["parameters"])):
        drawn["priors"] = posterior_figures.prior_and_posterior(names, arrays["posterior"])
        drawn["traces"] = posterior_figures.traces(names, arrays["posterior"])
    return drawn


def _draw_sweep(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> dict[str, Figure]:
    from debjax.report.figures import sweeps as sweep_figures

    drawn = {}
    if "sweep" in arrays:
        runs = arrays["sweep"].to_dataset()
        drawn["maps"] = sweep_figures.maps(summary, runs)
        if (courses := sweep_figures.courses(summary, runs)) is not None:
            drawn["courses"] = courses
    if "sensitivity" in tables:
        drawn["indices"] = sweep_figures.indices(summary, tables["sensitivity"])
    return drawn


def _draw_sizes(
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    arrays: Mapping[str, xr.DataTree],
) -> list[dict[str, Any]]:
    """For each distribution: its name, its meaning and its figures."""
    sections, histograms = [], tables.get("histograms")
    for name, node in arrays.get("distributions", xr.DataTree()).children.items():
        sizes = node.to_dataset()
        data = None if histograms is None else histograms[histograms["series"] == name]
        drawn = {"stacked": size_figures.stacked(summary, sizes, data)}
        if len(set(sizes["time"].values)) > 1 and "along" not in sizes.attrs:
            drawn["heat"] = size_figures.heat_map(summary, sizes, data)
        if data is not None:
            drawn["misses"] = size_figures.misses(summary, sizes, data)
        sections.append({"name": name, "meaning": sizes.attrs["meaning"], "figures": drawn})
    return sections


def _embedded(figure: Figure) -> str:
    """`savefig` would draw the figure twice, and spend as long again on compressing it."""
    figure.set_dpi(160)
    canvas, file = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(
        file, "png", compress_level=3
    )
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _png(figure: Figure, dpi: int) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return image.getvalue()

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

from debjax.report.figure_list import Contents, FigureMaker, distribution_figures, figure_makers
from debjax.report.figures import diagrams
from debjax.report.figures.drawing import panels
from debjax.report.numbers import (
    complex_number,
    cycle_stability,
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
    """Write the page of a result. It has a section for each table and array that is there."""
    contents = Contents(summary, tables, arrays)
    with _styled():
        images = _images(figure_makers(contents))
        sizes = [
            {"name": name, "meaning": meaning, "images": _images(makers)}
            for name, meaning, makers in distribution_figures(contents)
        ]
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


def draw(make: FigureMaker) -> Figure | None:
    """Draw one figure in the report's style, so that a notebook shows it even without pyplot."""
    with _styled():
        figure = make()
    if figure is not None:
        vars(figure)["_repr_png_"] = functools.partial(_png, figure, 90)
    return figure


def printable_diagram(contents: Contents) -> bytes:
    """Draw a bifurcation diagram as a PDF file."""
    file = io.BytesIO()
    with _styled():
        figure = diagrams.diagram(*contents)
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
    environment.filters |= {
        "short": short,
        "complex": complex_number,
        "details": point_details,
        "cycle_stability": cycle_stability,
    }
    return environment


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _images(makers: Mapping[str, FigureMaker]) -> dict[str, str]:
    figures = ((name, make()) for name, make in makers.items())
    return {name: _embedded(figure) for name, figure in figures if figure is not None}


def _embedded(figure: Figure) -> str:
    """Encode a figure for the page. `savefig` would draw it twice, and compress it slowly."""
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

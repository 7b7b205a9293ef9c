"""A regime has one colour in every figure, whatever other regimes are there."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_hex, to_rgb

from debjax.report.figures import diagrams, sweeps
from debjax.report.figures.regime_colours import regime_colour

CHAIN = ["washout", "steady: x1", "steady: x1, x2", "oscillating: x1, x2"]
EITHER = ["steady: P", "steady: P or steady: P, C", "steady: P or oscillating: P, C"]
COMPETITORS = ["washout", "steady: x1", "steady: x2", "steady: x3", "steady: x4"]
LABELS = {name: {"unit": ""} for name in "ab"}
PLANE = {"vary": {"a": (0, 1), "b": (0, 1)}, "labels": LABELS, "points": [], "unfinished": []}


def stripes(count):
    """Return a map over `a` and `b` with the codes 0, 1, ... from left to right."""
    places = np.linspace(0, 1, 10 * count)
    codes = np.repeat(np.arange(count), 10)[:, None] + np.zeros(10 * count, int)
    return xr.DataArray(codes, {"a": places, "b": places}, ["a", "b"])


def painted(panel, names):
    """Read the colour of each stripe from what was drawn."""
    (mesh,) = (one for one in panel.collections if isinstance(one, QuadMesh))
    row = mesh.to_rgba(mesh.get_array())[0, 5::10]
    return dict(zip(names, map(to_hex, row), strict=True))


def operating_figure(names):
    summary = PLANE | {"regions": [{"regime": name, "share": 0.0} for name in names]}
    tree = xr.DataTree(xr.Dataset({"region": stripes(len(names))}))
    return diagrams.diagram(summary, {}, {"regions": tree})


def operating(names):
    figure = operating_figure(names)
    legend = {p.get_label(): to_hex(p.get_facecolor()) for p in figure.legends[0].get_patches()}
    assert painted(figure.axes[0], names) == legend
    return legend


def along_one(names):
    table = pd.DataFrame({"a": [0, 1]} | dict.fromkeys(names, 1 / len(names)))
    (panel,) = diagrams.probabilities({"vary": {"a": (0, 1)}, "labels": LABELS}, table).axes
    return {one.get_label(): to_hex(one.get_facecolor()[0]) for one in panel.collections}


def over_two(names):
    table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]} | dict.fromkeys(names, 1.0))
    panels = [one for one in diagrams.probabilities(PLANE, table).axes if one.get_title()]
    return {one.get_title(): to_hex(one.collections[0].to_rgba(1.0)) for one in panels}


def swept(names):
    codes = stripes(len(names))
    codes.attrs["flag_meanings"] = " ".join(name.replace(" ", "_") for name in names)
    codes.attrs["flag_values"] = np.arange(len(names))
    summary = {"failed": 0, "dimensions": codes.sizes, "varied": ["a", "b"], "states": []}
    return painted(sweeps.maps(summary, xr.Dataset({"regime": codes})).axes[0], names)


@pytest.mark.parametrize("figure", [operating, along_one, over_two])
@pytest.mark.parametrize("names", [CHAIN, EITHER])
def test_a_regime_keeps_its_colour_in_any_figure_and_any_company(figure, names):
    together = operating(names)
    for some in (names[::-1], names[1:], ["undetermined", names[-1]]):
        found = figure(some)
        assert list(found) == some
        assert all(found[name] == together[name] for name in some if name in names)


def test_a_sweep_of_a_chain_has_the_colours_of_its_diagram():
    endings = ["steady without x1 and x2", "steady without x2", "steady", "cycle"]
    together = swept(endings)
    assert list(together.values()) == list(operating(CHAIN).values())
    assert swept(["unsettled", "cycle"])["cycle"] == together["cycle"]


@pytest.mark.parametrize("names", [CHAIN, EITHER, COMPETITORS])
def test_the_regimes_of_one_model_differ_plainly(names):
    for first, second in itertools.combinations(map(regime_colour, names), 2):
        assert np.linalg.norm(np.subtract(to_rgb(first), to_rgb(second))) > 0.1


def test_two_regimes_that_share_a_colour_differ_in_their_hatching():
    first, second = operating_figure(["steady: x1", "steady: x5"]).legends[0].get_patches()
    assert first.get_facecolor() == second.get_facecolor()
    assert first.get_hatch() != second.get_hatch()

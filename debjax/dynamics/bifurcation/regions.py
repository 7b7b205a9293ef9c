"""The regions between the curves of a two-parameter diagram, each named by its regime."""

import dataclasses

import numpy as np
import scipy.ndimage

from debjax.dynamics.bifurcation.diagram import Diagram
from debjax.dynamics.bifurcation.regimes import regime
from debjax.numerics.nonlinear.coordinates import ContinuationParameter

_PIXELS = 500  # along each axis, evenly spaced in the parameter
_NEAR_ZERO = 80  # the pixels that replace the first nine where the coordinate is logarithmic


@dataclasses.dataclass(frozen=True)
class Regions:
    """A raster map of the regimes over the ranges of two parameters.

    Attributes:
        coordinates: The coordinates of the pixels, for each axis.
        codes: For each pixel, an index into `names`. It is -1 on a curve, in a sliver between two
            curves, and in a region with clashes.
        names: The names of the regimes.
        examples: For each name, the coordinates of a place well inside one of its regions.
        clashes: The places whose regime differs from that at the middle of their region.
    """

    coordinates: list[np.ndarray]
    codes: np.ndarray
    names: list[str]
    examples: list[np.ndarray]
    clashes: list[np.ndarray]


def find_regions(diagram: Diagram) -> Regions:
    """Rasterise the diagram's curves, and name each connected component between them.

    The regime is found at the pixel farthest from a component's boundary, and checked at each place
    well inside it that has already been searched.
    """
    finder = diagram.finder
    problem = finder.faces.problem
    coordinates = [_pixels(axis) for axis in problem.axes]
    shape = tuple(map(len, coordinates))

    def pixel(places: np.ndarray) -> np.ndarray:
        pairs = zip(np.transpose(places), coordinates, strict=True)
        return np.array(
            [np.interp(v, along_axis, np.arange(len(along_axis))) for v, along_axis in pairs]
        )

    on_curve = np.zeros(shape, bool)
    for _, path in diagram.curves:
        places = np.array([node.place for node in path.nodes])
        counts = np.append(0, np.cumsum(4 * np.abs(np.diff(pixel(places))).max(axis=0) + 2))
        dense = [np.interp(np.arange(counts[-1] + 1), counts, v) for v in places.T]
        on_curve[*np.rint(pixel(np.transpose(dense))).astype(int)] = True
    labels, count = scipy.ndimage.label(~on_curve)  # pyright: ignore[reportGeneralTypeIssues]
    distance: np.ndarray = scipy.ndimage.distance_transform_edt(np.pad(~on_curve, 1))[1:-1, 1:-1]  # pyright: ignore[reportAssignmentType, reportOptionalSubscript, reportCallIssue, reportArgumentType]
    searched = [(np.array(p), tuple(np.rint(pixel(np.array(p))).astype(int))) for p in finder.known]

    codes = np.full(shape, -1)
    examples = {}
    clashes = []
    for label in sorted(range(1, count + 1), key=lambda k: -np.count_nonzero(labels == k)):
        inside = labels == label
        middle = np.unravel_index((distance * inside).argmax(), shape)
        if distance[middle] < 1.4:
            continue
        place = np.array([along_axis[i] for along_axis, i in zip(coordinates, middle, strict=True)])
        name = regime(finder(place), simulate=not problem.is_large)
        unsimulated = regime(finder(place))
        others = [p for p, at in searched if inside[at] and distance[at] > 3]
        if differing := [other for other in others if regime(finder(other)) != unsimulated]:
            clashes += differing
            continue
        examples.setdefault(name, place)
        codes[inside] = list(examples).index(name)
    return Regions(coordinates, codes, list(examples), list(examples.values()), clashes)


def _pixels(axis: ContinuationParameter) -> np.ndarray:
    """Return pixel coordinates that are even in the parameter, with more on a logarithmic end."""
    lower, upper = axis.ends
    even = axis.coordinate(np.linspace(axis.value(lower), axis.upper, _PIXELS))
    even[[0, -1]] = lower, upper
    extra = np.linspace(lower, even[8], _NEAR_ZERO) if even[8] - lower > 1 else even[:9]
    return np.append(extra, even[9:])

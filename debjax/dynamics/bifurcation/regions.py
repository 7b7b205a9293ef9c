"""The regions between a diagram's curves, each named by what the culture does inside it."""

import dataclasses

import numpy as np
import scipy.ndimage

from debjax.dynamics.bifurcation.diagram import Diagram
from debjax.dynamics.bifurcation.regimes import regime
from debjax.numerics.nonlinear.coordinates import ContinuationParameter

_PIXELS, _NEAR_ZERO = 500, 80


@dataclasses.dataclass(frozen=True)
class Regions:
    """A map of the range.

    Attributes:
        coordinates: of the pixels, for each axis.
        codes: for each pixel, an index into `names`; -1 on a curve, or in a sliver between two.
        examples: for each name, the coordinates of a place well inside.
        clashes: places whose regime is not that of the rest of their region.
    """

    coordinates: list[np.ndarray]
    codes: np.ndarray
    names: list[str]
    examples: list[np.ndarray]
    clashes: list[np.ndarray]


def find_regions(diagram: Diagram) -> Regions:
    """A region is tried at its middle, and at each place within it that has been searched."""
    finder, family = diagram.finder, diagram.finder.faces.family
    coordinates = [_pixels(axis) for axis in family.axes]
    shape = tuple(map(len, coordinates))

    def pixel(places: np.ndarray) -> np.ndarray:
        pairs = zip(np.transpose(places), coordinates, strict=True)
        return np.array([np.interp(v, own, np.arange(len(own))) for v, own in pairs])

    walls = np.zeros(shape, bool)
    for _, path in diagram.curves:
        places = np.array([node.place for node in path.nodes])
        counts = np.append(0, np.cumsum(4 * np.abs(np.diff(pixel(places))).max(axis=0) + 2))
        dense = [np.interp(np.arange(counts[-1] + 1), counts, v) for v in places.T]
        walls[*np.rint(pixel(np.transpose(dense))).astype(int)] = True
    labels, count = scipy.ndimage.label(~walls)  # pyright: ignore[reportGeneralTypeIssues]
    depth: np.ndarray = scipy.ndimage.distance_transform_edt(np.pad(~walls, 1))[1:-1, 1:-1]  # pyright: ignore[reportAssignmentType, reportOptionalSubscript, reportCallIssue, reportArgumentType]
    searched = [(np.array(p), tuple(np.rint(pixel(np.array(p))).astype(int))) for p in finder.known]

    codes, examples, clashes = np.full(shape, -1), {}, []
    for label in sorted(range(1, count + 1), key=lambda k: -np.count_nonzero(labels == k)):
        inside = labels == label
        middle = np.unravel_index((depth * inside).argmax(), shape)
        if depth[middle] < 1.4:
            continue
        place = np.array([own[i] for own, i in zip(coordinates, middle, strict=True)])
        name, plain = regime(finder(place), not family.is_large), regime(finder(place))
        others = [p for p, at in searched if inside[at] and depth[at] > 3]
        if odd := [other for other in others if regime(finder(other)) != plain]:
            clashes += odd
            continue
        examples.setdefault(name, place)
        codes[inside] = list(examples).index(name)
    return Regions(coordinates, codes, list(examples), list(examples.values()), clashes)


def _pixels(axis: ContinuationParameter) -> np.ndarray:
    """Even in the parameter, with more where its coordinate is a logarithm."""
    lower, upper = axis.ends
    even = axis.coordinate(np.linspace(axis.value(lower), axis.upper, _PIXELS))
    even[[0, -1]] = lower, upper
    extra = np.linspace(lower, even[8], _NEAR_ZERO) if even[8] - lower > 1 else even[:9]
    return np.append(extra, even[9:])

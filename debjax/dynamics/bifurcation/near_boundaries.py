"""The bifurcations in and just beyond the ranges, since a draw may bring one of those inside."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from debjax.dynamics.bifurcation.branches import Branches, SpecialPoint, distinct
from debjax.dynamics.bifurcation.diagram import Diagram
from debjax.dynamics.bifurcation.moving_boundary import Knot, chord_lengths
from debjax.dynamics.equilibria.boundary_faces import BoundaryFaces
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.numerics.nonlinear.continuation import EDGE, TracedCurve
from debjax.numerics.nonlinear.coordinates import ContinuationParameter
from debjax.support.parallel import in_parallel

_MARGIN = 2.0  # beyond each end, in coordinates. That is a quarter of the range, away from 0.
_OVERLAP = 0.05  # of a margin with the range itself
_SPACING = 0.2  # the least distance between the knots of a curve
_LONGEST_GAP = 2.5  # and about the greatest
_CLOSE = 2e-3  # how near their spline comes to the curve's other points, in the axes' units


@dataclasses.dataclass(frozen=True)
class _Stretch(ContinuationParameter):
    """A parameter with the same coordinate as another, followed between other ends."""

    limits: tuple[float, float]

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        return self.limits


def near_boundaries(finder: EquilibriumFinder, cuts: Sequence[Branches]) -> list[list[Knot]]:
    """Return the knots of each bifurcation of equilibria: one for a point, many for a curve."""
    axes = finder.faces.problem.axes
    limits = [(a.ends[0] - _MARGIN * (a.lower != 0), a.ends[1] + _MARGIN) for a in axes]
    wide = _between(finder.faces, limits)
    beyond = in_parallel(lambda cut: list(_beyond(cut, limits)), cuts)
    seeds = [
        (_on(wide, one), cut.cut)
        for cut, more in zip(cuts, beyond, strict=True)
        for one in distinct([*cut.points, *more])
        if one.locus is not None
    ]
    if len(axes) == 1:
        return [[Knot(one.locus, one.point)] for one, _ in seeds]  # pyright: ignore[reportArgumentType]
    diagram = Diagram(EquilibriumFinder(wide, finder.rng))
    for seed, cut in seeds:
        diagram.follow(seed, cut)
    curves = (knots_of(path) for _, path in diagram.curves)
    return [_fewest(knots) for knots in curves if len(knots) > 1]


def knots_of(path: TracedCurve) -> list[Knot]:
    """Choose well-spaced points of a bifurcation curve, with both its ends."""
    nodes = path.nodes[:1]
    for node in path.nodes[1:-1]:
        if np.linalg.norm(node.place - nodes[-1].place) > _SPACING:
            nodes.append(node)
    last = path.nodes[-1]
    if np.linalg.norm(last.place - nodes[-1].place) < _SPACING / 3 and len(nodes) > 1:
        nodes.pop()
    if np.linalg.norm(last.place - nodes[-1].place) > 1e-3:
        nodes.append(last)
    tangents = [node.tangent[-2:] / (np.linalg.norm(node.tangent[-2:]) + 1e-300) for node in nodes]
    return [Knot(node.curve, node.z, along) for node, along in zip(nodes, tangents, strict=True)]


def spread_knots(path: TracedCurve, count: int) -> list[Knot]:
    """Choose up to so many knots, evenly spaced along the curve as a diagram draws it."""
    knots = knots_of(path)
    pairs = zip(path.nodes[0].curve.axes, np.transpose([k.point[-2:] for k in knots]), strict=True)
    drawn = np.array([axis.value(v) / axis.unit for axis, v in pairs])
    lengths = chord_lengths(drawn.T)
    wanted = (np.arange(count) + 0.5) / count * lengths[-1]
    return [knots[i] for i in np.unique(np.abs(lengths - wanted[:, None]).argmin(axis=1))]


def _fewest(knots: list[Knot]) -> list[Knot]:
    """Keep only as many knots as a spline needs to follow the curve, as a diagram draws it."""
    places = np.array([knot.point[-2:] for knot in knots])
    pairs = zip(knots[0].locus.axes, places.T, strict=True)
    slopes = np.transpose([axis.slope(v) for axis, v in pairs])
    normals = np.array([knot.along for knot in knots]) @ [[0, 1], [-1, 0]]
    lengths = chord_lengths(places)
    wanted = np.linspace(0, lengths[-1], 2 + int(lengths[-1] / _LONGEST_GAP))
    kept = np.unique(np.abs(lengths - wanted[:, None]).argmin(axis=1))
    while True:
        own = chord_lengths(places[kept])
        spline = scipy.interpolate.CubicSpline(own, places[kept])
        offsets = ((spline(np.interp(lengths, lengths[kept], own)) - places) * normals).sum(axis=1)
        misses = np.abs(offsets) * np.linalg.norm(slopes * normals, axis=1)
        if not misses.max() > _CLOSE:
            return [knots[i] for i in kept]
        kept = np.union1d(kept, misses.argmax())


def _beyond(cut: Branches, limits: list[tuple[float, float]]) -> Iterator[SpecialPoint]:
    """Follow a cut's branches out through each edge of the range, and yield their bifurcations."""
    faces, moving = cut.finder.faces, cut.cut.moving
    lower, upper = faces.problem.axes[moving].ends
    outer = limits[moving]
    margins = {lower: (outer[0], lower + _OVERLAP), upper: (upper - _OVERLAP, outer[1])}
    for edge, margin in margins.items():
        if edge in outer:
            continue
        outside = _between(faces, [margin if i == moving else v for i, v in enumerate(limits)])
        found = Branches(EquilibriumFinder(outside, cut.finder.rng), cut.cut)
        for path in cut.equilibria:
            for node, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True):
                if end.why == EDGE and abs(node.place[moving] - edge) < _OVERLAP:
                    face = outside.within(node.curve.face.absent)
                    found.trace(face, node.z, cut.cut.row(len(node.z)))
        yield from found.points


def _between(faces: BoundaryFaces, limits: Sequence[tuple[float, float]]) -> BoundaryFaces:
    pairs = zip(faces.problem.axes, limits, strict=True)
    return faces.changed(axes=[_Stretch(a.name, a.lower, a.upper, ends) for a, ends in pairs])


def _on(faces: BoundaryFaces, one: SpecialPoint) -> SpecialPoint:
    face = faces.within(one.face.absent)
    return dataclasses.replace(one, face=face, locus=dataclasses.replace(one.locus, face=face))  # pyright: ignore[reportArgumentType]

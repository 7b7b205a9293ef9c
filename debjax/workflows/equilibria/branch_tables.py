"""Branches, curves and special points as rows and as entries of a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation import loci
from debjax.dynamics.bifurcation.branches import SpecialPoint
from debjax.dynamics.bifurcation.normal_form import normal_form
from debjax.dynamics.bifurcation.regimes import regime
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder
from debjax.dynamics.equilibria.spectrum import real_parts
from debjax.inference.uncertainty.fisher import NORMAL_95
from debjax.numerics.nonlinear.continuation import CurvePoint, TracedCurve
from debjax.workflows.equilibria.regime_tables import SIDES
from debjax.workflows.equilibria.setup import complex_pairs

_SPARSE = 5  # a large model has a Lyapunov coefficient at one in so many points of a curve


def point(special: SpecialPoint, covariance: np.ndarray | None) -> dict[str, Any]:
    """Describe a bifurcation point for the summary.

    In one parameter it has its derivatives by the constants, and an interval if those have a
    `covariance`.
    """
    face, locus = special.face, special.locus
    problem = face.problem
    outputs = face.outputs(special.point)
    if isinstance(locus, loci.Transcritical):
        emptier = locus.emptier(special.point)
        outputs = emptier.outputs(face.place(special.point)[emptier.free])
    entry = {"kind": special.kind, "at": problem.at(special.point), "outputs": outputs}
    if isinstance(locus, loci.Transcritical):
        entry["invader"] = locus.invader
    if isinstance(locus, loci.Hopf):
        lyapunov = _lyapunov(locus, special.point, locus.frequency)
        entry |= {"frequency": locus.frequency, "period": 2 * np.pi / locus.frequency}
        entry |= {
            "lyapunov": lyapunov,
            "supercritical": lyapunov < 0 if abs(lyapunov) > 0 else None,
        }
    if special.kind == loci.HOMOCLINIC:
        entry["eigenvalues"] = complex_pairs(Equilibrium(face, special.point).spectrum.all)
    if locus is not None:
        gradient, ((name, value),) = locus.derivatives(special.point), entry["at"].items()
        entry["derivatives"] = {
            k: v for k, v in zip(problem.names, gradient, strict=True) if k != name
        }
        if covariance is not None:
            used = covariance.any(axis=0)
            spread = NORMAL_95 * np.sqrt(
                gradient[used] @ covariance[used][:, used] @ gradient[used]
            )
            positive = problem.axes[0].lower >= 0  # a fall is then taken in proportion
            lower = value * np.exp(-spread / value) if positive else value - spread
            entry |= {"lower": lower, "upper": value + spread}
    return entry


def add_bands(finder: EquilibriumFinder, points: list[dict], boundaries: list[dict]) -> None:
    """Give each point at which the regime changes the posterior's interval for that change."""
    (axis,) = finder.faces.problem.axes
    for entry in points:
        middle = axis.coordinate(entry["at"][axis.name])
        sides = [regime(finder(np.array([middle + offset]))) for offset in (-1e-4, 1e-4)]
        alike = [one for one in boundaries if [one[k] for k in SIDES] == sides]
        if alike:
            nearest = min(alike, key=lambda one: abs(one[axis.name] - entry["at"][axis.name]))
            entry |= {"lower": nearest["lower"], "upper": nearest["upper"]}


def of_points(points: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Make the table `points` from the entries of the summary."""
    extras = ("lower", "upper", "frequency", "lyapunov")
    return pd.DataFrame(
        [
            {"kind": one["kind"], **one["at"], **{k: one[k] for k in extras if k in one}}
            | {name: float(value) for name, value in one["outputs"].items()}
            for one in points
        ]
    )


def course(path: TracedCurve) -> dict[str, Any]:
    """Say which populations are present along a branch or a curve, and how it ends."""
    face = path.nodes[0].curve.face
    ends = [
        {"at": face.problem.at(node.z), "why": end.why, "finished": end.finished}
        for node, end in zip((path.nodes[0], path.nodes[-1]), path.ends, strict=True)
    ]
    return {"present": face.living, "ends": ends}


def of_equilibria(paths: Sequence[TracedCurve]) -> pd.DataFrame:
    """Make the table `branches`. At a bifurcation, `stable` is 1 if it is so on either side."""
    tables = []
    for number, path in enumerate(paths, 1):
        face, nodes = path.nodes[0].curve.face, path.nodes
        leading = [real_parts(node.look.seen.all)[:1].sum() or -1.0 for node in nodes]
        columns = _columns(number, "branch", path) | {"stable": _stable(nodes, leading)}
        outputs = face.outputs(np.array([node.z for node in nodes]))
        tables.append(pd.DataFrame(columns | outputs | columns))
    return pd.concat(tables, ignore_index=True)


def of_cycles(paths: Sequence[TracedCurve]) -> pd.DataFrame:
    """Make the table `cycle_branches`, with each output's range and the Floquet multipliers."""
    tables = []
    for number, path in enumerate(paths, 1):
        rows, orbits = [], [node.look.seen for node in path.nodes]
        for orbit in orbits:
            ranges = orbit.ranges().items()
            row = {f"{k}.{end}": v[i] for k, v in ranges for i, end in enumerate(("min", "max"))}
            for k, multiplier in enumerate(orbit.multipliers, 1):
                row |= {f"multiplier{k}.re": multiplier.real, f"multiplier{k}.im": multiplier.imag}
            rows.append({"period": orbit.period, **row})
        leading = [np.abs(orbit.multipliers).max(initial=0.0) - 1 for orbit in orbits]
        columns = _columns(number, "branch", path) | {"stable": _stable(path.nodes, leading)}
        tables.append(pd.concat([pd.DataFrame(columns), pd.DataFrame(rows)], axis=1))
    return pd.concat(tables, ignore_index=True)


def cycle_points(paths: Sequence[TracedCurve]) -> list[dict[str, Any]]:
    """List the points at which a cycle's multiplier crosses the unit circle."""
    found = []
    for node in (node for path in paths for node in path.nodes):
        if node.event and node.event[0] == "multipliers":
            orbit = node.look.seen
            multiplier = orbit.multipliers[node.event[1]]
            if multiplier.imag < 0:
                continue
            if multiplier.imag:
                kind = "torus bifurcation"
            elif multiplier.real < 0:
                kind = "period doubling"
            else:
                kind = "fold" if multiplier in orbit.own_multipliers else "invasion"
            found.append(
                {"kind": kind, "at": orbit.face.problem.at(node.z), "period": orbit.period}
            )
    return found


def of_curves(curves: Sequence[tuple[str, TracedCurve]]) -> pd.DataFrame:
    """Make the table of curves. A Hopf curve has its frequency and Lyapunov coefficient too."""
    tables = []
    for number, (kind, path) in enumerate(curves, 1):
        table = pd.DataFrame({"kind": kind, **_columns(number, "curve", path)})
        if kind == loci.HOPF:
            table["frequency"] = [loci.Hopf.frequency_at(node) for node in path.nodes]
            every = _SPARSE if path.nodes[0].curve.face.problem.is_large else 1
            table["lyapunov"] = [
                np.nan if node.event or i % every else _lyapunov(node.curve, node.z, frequency)
                for i, (node, frequency) in enumerate(
                    zip(path.nodes, table["frequency"], strict=True)
                )
            ]
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _columns(number: int, noun: str, path: TracedCurve) -> dict[str, Any]:
    axes, places = path.nodes[0].curve.axes, np.array([node.place for node in path.nodes]).T
    return {noun: number} | {a.name: a.value(v) for a, v in zip(axes, places, strict=True)}


def _stable(nodes: Sequence[CurvePoint], leading: Sequence[float]) -> np.ndarray:
    """Mark the stable points. At a bifurcation the `leading` rate is 0, so neighbours decide."""
    known = pd.Series(leading).mask(np.array([node.event is not None for node in nodes]))
    return ((known.ffill() < 0) | (known.bfill() < 0)).to_numpy(int)


def _lyapunov(locus: loci.Hopf, z: np.ndarray, frequency: float) -> float:
    """Give the first Lyapunov coefficient, or NaN if the Jacobian did not locate the point."""
    if isinstance(locus, loci.CharacteristicHopf) or not frequency:
        return np.nan
    return normal_form(locus.face, z, 1j * frequency).lyapunov

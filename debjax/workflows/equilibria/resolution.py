"""Whether a model's grid is fine enough for its equilibria, special points, curves and regimes."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from debjax.dynamics.bifurcation.branches import SpecialPoint
from debjax.dynamics.bifurcation.loci import HOMOCLINIC
from debjax.dynamics.bifurcation.near_boundaries import spread_knots
from debjax.dynamics.bifurcation.regimes import UNDETERMINED, regime
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.refinement import (
    has_cells,
    on_finer_grid,
    spill_shares,
    with_halved_cells,
)
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder, approached
from debjax.dynamics.equilibria.single_draw import equilibria_near
from debjax.dynamics.transfers.cycle import TransferCycle
from debjax.dynamics.transfers.period_map import PeriodMap
from debjax.inference.diagnostics.grid import MOST_SPILL
from debjax.numerics.nonlinear.continuation import TracedCurve
from debjax.support.findings import Finding
from debjax.workflows.equilibria.setup import ConstantCulture

_MOST_CHANGE = 0.02
_FINER_TURNS = 30
_CHECKED_KNOTS = 5  # on each curve
_SMALL = 0.4  # in an axis's units, a twentieth of its range. No change is relative to less.


def check_equilibria(culture: ConstantCulture, found: Sequence[Equilibrium]) -> list[Finding]:
    """Solve again with each cell cut in two, and compare the states and the stability."""
    findings = []
    for number, equilibrium in enumerate(found, 1):
        if not has_cells(equilibrium.face) or not equilibrium.isolated:
            continue
        face, guess = on_finer_grid(culture.finer_faces, equilibrium.face, equilibrium.point)
        (point,), (converged,) = approached(face, guess[None])
        name = f"equilibrium {number}"
        if not converged:
            findings.append(Finding("grid-unchecked", subject=name))
            continue
        before, after = equilibrium.face.outputs(equilibrium.point), face.outputs(point)
        changes = {k: abs(after[k] / before[k] - 1) for k in culture.states if before[k]}
        worst = max(changes, key=changes.__getitem__)
        if Equilibrium(face, point).spectrum.stable != equilibrium.spectrum.stable:
            findings.append(Finding("stability-depends-on-grid", doubt=True, equilibrium=number))
        elif changes[worst] > _MOST_CHANGE:
            findings.append(
                Finding(
                    "equilibrium-depends-on-grid",
                    equilibrium=number,
                    state=worst,
                    change=changes[worst],
                )
            )
        findings += _spill(equilibrium.face, equilibrium.point, name)
    return findings


def check_points(culture: ConstantCulture, points: Sequence[SpecialPoint]) -> list[Finding]:
    """Locate each bifurcation point of one parameter again, with each cell cut in two."""
    findings, (axis,) = [], culture.axes
    for one in (one for one in points if one.locus is not None and has_cells(one.face)):
        face, guess = on_finer_grid(culture.finer_faces, one.face, one.point)
        locus, before = dataclasses.replace(one.locus, face=face), axis.value(one.point[-1])  # pyright: ignore[reportArgumentType]
        name = f"the {one.kind} point at {axis.name} = {before:.6g}"
        if (point := locus.located(guess)) is None:
            findings.append(Finding("grid-unchecked", subject=name))
        elif abs((after := axis.value(point[-1])) - before) > _MOST_CHANGE * abs(before):
            findings.append(
                Finding("point-depends-on-grid", kind=one.kind, at={axis.name: before}, finer=after)
            )
        findings += _spill(one.face, one.point, name)
    return findings


def check_curves(
    culture: ConstantCulture, curves: Sequence[tuple[str, TracedCurve]]
) -> list[Finding]:
    """Locate some points of each curve again with each cell cut in two, and report the worst."""
    findings, axes = [], culture.axes
    for number, (kind, path) in enumerate(curves, 1):
        coarse, name = path.nodes[0].curve.face, f"{kind} curve {number}"
        if kind == HOMOCLINIC or not has_cells(coarse):
            continue
        knots, moves = spread_knots(path, _CHECKED_KNOTS), []
        for knot in knots:
            face, guess = on_finer_grid(culture.finer_faces, coarse, knot.point)
            point = dataclasses.replace(knot.locus, face=face).located(guess, knot.along)
            if point is not None:
                moves.append((coarse.problem.at(knot.point), coarse.problem.at(point)))
        if len(moves) < len(knots):
            findings.append(Finding("grid-unchecked", subject=f"part of {name}"))
        changes = [
            max(
                abs(after[a.name] - at[a.name]) / max(abs(at[a.name]), _SMALL * a.unit)
                for a in axes
            )
            for at, after in moves
        ]
        if max(changes, default=0.0) > _MOST_CHANGE:
            at, after = moves[np.argmax(changes)]
            findings.append(Finding("curve-depends-on-grid", kind=kind, at=at, finer=after))
        findings += worst_spill((Equilibrium(coarse, knot.point) for knot in knots), name)
    return findings


def check_regimes(
    culture: ConstantCulture, finder: EquilibriumFinder, places: Sequence[np.ndarray]
) -> list[Finding]:
    """Find the regime at each of these places again, with each cell cut in two."""
    problem, findings = culture.faces.problem, []
    if not problem.transform.layout.spans:
        return findings
    for place in places:
        guesses = [on_finer_grid(culture.finer_faces, one.face, one.point) for one in finder(place)]
        before, after = (
            regime(finder(place)),
            regime(equilibria_near(culture.finer_faces, guesses, place)),
        )
        if after == UNDETERMINED != before:
            findings.append(Finding("grid-unchecked", subject=f'the regime "{before}"'))
        elif after != before:
            at = problem.at(place)
            findings.append(
                Finding("regime-depends-on-grid", doubt=True, at=at, regime=before, finer=after)
            )
    attracting = (one for place in places for one in finder(place) if one.spectrum.resists)
    return findings + worst_spill(attracting, "an equilibrium in the range")


def worst_spill(equilibria: Iterable[Equilibrium], name: str) -> list[Finding]:
    """Warn once if an end of the grid holds back a population at any of these equilibria."""
    on_grids = (one for one in equilibria if has_cells(one.face))
    findings = [finding for one in on_grids for finding in _spill(one.face, one.point, name)]
    return sorted(findings, key=lambda finding: finding.data["share"])[-1:]


def check_cycles(culture: ConstantCulture, cycles: Sequence[TransferCycle]) -> list[Finding]:
    """Take each attracting cycle of transfers round with each cell cut in two, until it settles."""
    findings, finer = [], None
    for number, cycle in enumerate(cycles, 1):
        coarse, name = cycle.community.map, f"cycle {number}"
        grids = coarse.system.system.grids.keys()
        if grids <= cycle.absent or not cycle.attracts:
            continue
        findings += [
            Finding("grid-too-short", doubt=True, share=float(share), state=state, subject=name)
            for state, share in cycle.passage.spill.items()
            if share > MOST_SPILL and state not in cycle.absent
        ]
        finer = finer or PeriodMap(culture.run, culture.numbers, coarse.routine, refinements=1)
        x = with_halved_cells(cycle.point, coarse.system)
        passage = finer.repeated(x, finer.usual, _FINER_TURNS * cycle.turns)
        if not passage.ok:
            findings.append(Finding("grid-unchecked", subject=name))
            continue
        changes = {}
        for state in culture.states:
            before, after = (one.outputs[state][-2:] for one in (cycle.passage, passage))
            changes[state] = np.abs(after - before).max() / (np.abs(before).max() + 1e-300)
        worst = max(changes, key=changes.__getitem__)
        if changes[worst] > _MOST_CHANGE:
            findings.append(
                Finding("cycle-depends-on-grid", cycle=number, state=worst, change=changes[worst])
            )
    return findings


def _spill(face: BoundaryFace, point: np.ndarray, name: str) -> list[Finding]:
    shares = spill_shares(face, point)
    return [
        Finding("grid-too-short", doubt=True, share=share, state=state, subject=name)
        for state, share in shares.items()
        if share > MOST_SPILL and state not in face.absent
    ]

"""The regimes of a posterior's draws, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.boundary_map import BoundaryMap
from debjax.dynamics.bifurcation.branches import Branches
from debjax.dynamics.bifurcation.regime_map import RegimeMap
from debjax.dynamics.bifurcation.regime_probabilities import (
    RAREST,
    RegimeProbabilities,
    lattice,
    regime_probabilities,
)
from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.dynamics.bifurcation.regions import Regions
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.dynamics.equilibria.single_draw import one_at_a_time
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.support.findings import Finding
from debjax.support.progress import Progress
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.equilibria.resolution import worst_spill

SIDES = ("regime before", "regime after")


def survey(
    finder: EquilibriumFinder,
    cuts: Sequence[Branches],
    regions: Regions | None,
    draws: np.ndarray,
    progress: Progress,
) -> ResultParts:
    """Find the regimes of these draws over the ranges of a diagram, by the means that suit it."""
    problem = finder.faces.problem
    names = [axis.name for axis in problem.axes]
    if not one_at_a_time(finder.faces):
        return _tables(names, regime_probabilities(RegimeMap(finder, cuts), draws, progress))
    places = lattice(problem.axes)[1].reshape(-1, len(names))
    moved = BoundaryMap(finder, cuts, regions, draws, places, progress)
    parts = _tables(names, regime_probabilities(moved, draws, progress, cheap=True))
    if moved.fragile:  # which has a warning of its own, with the reason
        parts.findings.clear()
    wrong = [case for case in moved.checked if case.regime != case.mapped]
    error = max((one.moved.error for one in moved.boundaries), default=0.0)
    parts.fields["map_checks"] = {
        "cases": len(moved.checked),
        "wrong": len(wrong),
        "draws_solved": [one.moved.solved for one in moved.boundaries],
        "error": {axis.name: error * axis.unit for axis in problem.axes},
    }
    if wrong:
        parts.findings.append(
            Finding(
                "regime-map-wrong",
                doubt=True,
                count=len(wrong),
                cases=len(moved.checked),
                at=problem.at(wrong[0].place),
                regime=wrong[0].regime,
                mapped=wrong[0].mapped,
            )
        )
    if not all(one.moved.settled for one in moved.boundaries):
        parts.findings.append(Finding("boundary-rough", error=parts.fields["map_checks"]["error"]))
    parts.findings += [Finding("boundary-fragile", at=problem.at(one)) for one in moved.fragile]
    attracting = (one for case in moved.checked for one in case.equilibria if one.spectrum.resists)
    parts.findings += worst_spill(attracting, "some draws of the posterior")
    return parts


def _tables(names: Sequence[str], found: RegimeProbabilities) -> ResultParts:
    """Make the tables `regimes` and `boundaries`, over the parameters that have these `names`."""
    points = dict(zip(names, np.meshgrid(*found.values, indexing="ij"), strict=True))
    regimes = pd.DataFrame({k: values.ravel() for k, values in (points | found.shares).items()})
    rows = []
    for boundary in found.boundaries:
        # No interpolation, since a draw without the boundary has it at infinity.
        median, lower, upper = np.quantile(boundary.places, (0.5, *INTERVAL), method="inverted_cdf")
        at = {k: values[boundary.line] for k, values in zip(names, found.values, strict=True)}
        at[names[boundary.axis]] = median
        sides = boundary.before, boundary.after
        rows.append(
            [names[boundary.axis], *at.values(), lower, upper, boundary.probability, *sides]
        )
    columns = ["name", *names, "lower", "upper", "probability", *SIDES]
    parts = ResultParts(
        tables={"regimes": regimes, "boundaries": pd.DataFrame(rows, columns=columns)}
    )
    unknown = found.shares.get(UNDETERMINED, np.zeros(1)).max()
    if unknown > RAREST:
        parts.findings.append(
            Finding("regime-undetermined", share=unknown, counted_as=UNDETERMINED)
        )
    return parts

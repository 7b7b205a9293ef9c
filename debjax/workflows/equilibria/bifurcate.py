"""How a culture's fate changes with one parameter, or with two."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.dynamics.bifurcation import loci
from debjax.dynamics.bifurcation.branches import Branches, Gap, distinct
from debjax.dynamics.bifurcation.diagram import Diagram
from debjax.dynamics.bifurcation.equilibrium_curves import Cut
from debjax.dynamics.bifurcation.regime_map import RegimeMap
from debjax.dynamics.bifurcation.regions import find_regions
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.advice import for_caller
from debjax.support.findings import Finding, listed
from debjax.support.progress import Progress
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import open_target
from debjax.workflows.common.verdict import headline
from debjax.workflows.equilibria import tables as branch_tables
from debjax.workflows.equilibria.regime_probabilities import chances
from debjax.workflows.equilibria.resolution import check_points
from debjax.workflows.equilibria.setup import Held, continuum, hold

# A search costs about the states times the faces. So many are made, within a budget.
_SEARCHES, _BUDGET = (3, 12), 400
_NAMED_GAPS = 6


def bifurcate(
    target: Model | Study | Result | Location,
    vary: Mapping[str, Sequence[float]],
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    experiment: str | None = None,
    draws: int = 500,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> Result:
    """Follow every branch over one parameter's range, or every curve over the ranges of two.

    Args:
        target: as for `simulate`. A fitted result stands at its central values.
        vary: one or two names, each with the ends of its range.
        parameters: values to use in place of the target's.
        initial: starting states. They matter only through the totals of a closed system.
        experiment: which of a study's experiments to take.
        draws: how many of a posterior's to use for probabilities and bands.
        seed: for the search, and for the choice of draws.
        out: a folder to save the result in.
        progress: whether to show progress on standard error.

    Returns:
        A `Result` whose summary has the special `points`, and anything `unfinished`. Its tables
        have the branches or the curves.
    """
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        example = for_caller(shell="--vary x_r=0:600", python='vary={"x_r": (0, 600)}')
        raise InputError(f"Vary one parameter or two, each over a range, as in {example}.")
    opened = open_target(target, parameters, initial)
    held, findings = hold(opened, experiment, vary)
    job, draws = Job("bifurcate", opened.compiled, seed, out), whole_number(draws, "draws", 0)
    with progress_display(progress) as shown:
        return _analysed(job, held, findings, draws, shown)


def _analysed(
    job: Job, held: Held, findings: list[Finding], draws: int, progress: Progress
) -> Result:
    rng, vary = np.random.default_rng(job.seed), [axis.name for axis in held.axes]
    finder = EquilibriumFinder(held.faces, rng)
    fields = {
        "vary": {axis.name: [axis.lower, axis.upper] for axis in held.axes},
        "states": held.states,
        "labels": held.labels([*vary, *held.states]),
    }
    tables, arrays = {}, {}
    if len(vary) == 1:
        cuts = [_in_one(held, finder, fields, tables, findings, progress)]
        gaps = cuts[0].gaps
    else:
        diagram = _in_two(finder, fields, tables, arrays, findings, progress)
        cuts, gaps = diagram.cuts, diagram.gaps
    faces = {face for cut in cuts for face in cut.continua}
    findings += [continuum(face) for face in held.faces.all if face in faces]
    findings += _unfinished(held, gaps, fields)
    if not any(cut.equilibria for cut in cuts):
        findings.append(Finding("no-equilibrium", doubt=True))

    rows, family = held.draws(draws, rng), held.faces.family
    if rows is not None and family.is_large:
        findings.append(Finding("no-regime-map"))
    elif rows is not None and any(cut.equilibria for cut in cuts):
        found = chances(RegimeMap(finder, cuts), rows, progress)
        tables |= {"regimes": found.regimes, "boundaries": found.boundaries}
        fields["draws"], findings = len(rows), findings + found.findings
        if len(vary) == 1:
            fields["boundaries"] = found.boundaries.to_dict("records")
            branch_tables.add_bands(finder, fields["points"], fields["boundaries"])
    if fields["points"]:
        tables["points"] = branch_tables.of_points(fields["points"])
    words = [headline(_outcome(fields), findings, job.compiled.findings)]
    return job.finish(words, findings, fields, tables, arrays)


def _in_one(
    held: Held,
    finder: EquilibriumFinder,
    fields: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    findings: list[Finding],
    progress: Progress,
) -> Branches:
    found, (axis,) = Branches(finder, Cut(0, (0.0,))), held.axes
    progress("Following branches", 0.0, "equilibria")
    cost = held.faces.family.size * len(held.faces.all)
    found.add_equilibria(axis.spread(int(np.clip(_BUDGET / cost, *_SEARCHES))))
    progress("Following branches", 0.5, "cycles")
    found.add_cycles([one for one in found.points if one.kind == loci.HOPF])
    progress("Following branches", 0.8, "special points")
    points = distinct(found.points)
    findings += check_points(held, points)
    fields |= {
        "points": [branch_tables.point(one, held.covariance()) for one in points],
        "branches": [branch_tables.course(path) for path in found.equilibria],
        "cycle_branches": [branch_tables.course(path) for path in found.cycles],
        "cycle_points": branch_tables.cycle_points(found.cycles),
    }
    if found.equilibria:
        tables["branches"] = branch_tables.of_equilibria(found.equilibria)
    if found.cycles:
        tables["cycle_branches"] = branch_tables.of_cycles(found.cycles)
    progress("Following branches", 1.0, "")
    return found


def _in_two(
    finder: EquilibriumFinder,
    fields: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    arrays: dict[str, xr.DataTree],
    findings: list[Finding],
    progress: Progress,
) -> Diagram:
    diagram, family = Diagram(finder), finder.faces.family
    diagram.complete(lambda share: progress("Following curves", 0.8 * share, "curves"))
    progress("Following curves", 0.8, "regions")
    regions = find_regions(diagram)
    values = {a.name: a.value(v) for a, v in zip(family.axes, regions.coordinates, strict=True)}
    areas = np.outer(*(np.gradient(v) / np.gradient(v).sum() for v in values.values()))
    fields |= {
        "points": [branch_tables.point(one, None) for one in distinct(diagram.points)],
        "curves": [{"kind": kind, **branch_tables.course(path)} for kind, path in diagram.curves],
        "regions": [
            {"regime": name, "share": areas[regions.codes == code].sum(), "at": family.at(place)}
            for code, (name, place) in enumerate(zip(regions.names, regions.examples, strict=True))
        ],
    }
    codes = xr.DataArray(regions.codes.astype(np.int16), values, list(values))
    arrays["regions"] = xr.DataTree(xr.Dataset({"region": codes}))
    if diagram.curves:
        tables["bifurcation_curves"] = table = branch_tables.of_curves(diagram.curves)
        if "lyapunov" in table and (table["lyapunov"] > 0).any():
            findings.append(Finding("subcritical-hopf"))
    if regions.clashes:
        findings.append(Finding("curve-missing", doubt=True, at=family.at(regions.clashes[0])))
    if changes := branch_tables.cycle_points([path for cut in diagram.cuts for path in cut.cycles]):
        findings.append(Finding("cycle-bifurcates", kind=changes[0]["kind"], at=changes[0]["at"]))
    progress("Following curves", 1.0, "")
    return diagram


def _unfinished(held: Held, gaps: Sequence[Gap], fields: dict[str, Any]) -> list[Finding]:
    family = held.faces.family
    fields["unfinished"] = [{"what": g.what, "at": family.at(g.place), "why": g.why} for g in gaps]
    findings = [
        Finding("branch-unfinished", what=one["what"], at=one["at"], why=one["why"])
        for one in fields["unfinished"][:_NAMED_GAPS]
    ]
    if len(gaps) > _NAMED_GAPS:
        findings.append(Finding("more-unfinished", count=len(gaps) - _NAMED_GAPS))
    return findings


def _outcome(fields: Mapping[str, Any]) -> str:
    def counted(items: Sequence[Mapping[str, Any]], noun: str) -> str:
        kinds = pd.Series([one["kind"] for one in items], dtype=str).value_counts(sort=False)
        kinds = kinds.rename({loci.HOPF: "Hopf"})
        return listed([f"{n} {kind} {noun}{'s' * (n > 1)}" for kind, n in kinds.items()])

    ranges = listed([f"{k} from {a:g} to {b:g}" for k, (a, b) in fields["vary"].items()])
    if "curves" not in fields:
        return f"With {ranges}: {counted(fields['points'], 'point') or 'no special point'}."
    curves, count = counted(fields["curves"], "curve") or "no curve", len(fields["regions"])
    return f"With {ranges}: {curves}, and {count} regime{'s' * (count != 1)}."

"""How a culture's fate changes with one parameter, or with two."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.dynamics.bifurcation import loci
from debjax.dynamics.bifurcation.boundary_map import can_move
from debjax.dynamics.bifurcation.branches import Branches, Gap, between_points, distinct
from debjax.dynamics.bifurcation.diagram import Diagram
from debjax.dynamics.bifurcation.equilibrium_curves import Cut
from debjax.dynamics.bifurcation.regions import Regions, find_regions
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.dynamics.equilibria.single_draw import one_at_a_time
from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.report.kinds import BifurcationResult
from debjax.report.locking import locks_out
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.advice import for_caller
from debjax.support.findings import Finding, listed
from debjax.support.progress import Progress
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import open_target
from debjax.workflows.common.verdict import headline
from debjax.workflows.equilibria import branch_tables
from debjax.workflows.equilibria.admission import constant_culture, require_equilibria
from debjax.workflows.equilibria.regime_tables import survey
from debjax.workflows.equilibria.resolution import check_curves, check_points, check_regimes
from debjax.workflows.equilibria.setup import ConstantCulture, continuum
from debjax.workflows.equilibria.switches import check_range

# The fewest and the most places along a range at which equilibria are searched for.
_SEARCHES = (3, 12)
# A search costs about the states times the boundary faces, and all may cost this much.
_BUDGET = 400
# So many unfinished branches get a warning of their own.
_NAMED_GAPS = 6


@locks_out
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
) -> BifurcationResult:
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
        The bifurcation `points`, with the `branches` in one parameter or the `curves` in two. Its
        summary lists anything `unfinished`.

    Examples:
        >>> import debjax
        >>> one_level = debjax.model("monod", levels=1)
        >>> result = debjax.bifurcate(one_level, {"D": (0.1, 0.6)}, progress=False)
        >>> result.points["kind"].tolist(), round(float(result.points["D"][0]), 3)
        (['transcritical'], 0.463)
    """
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        example = for_caller(shell="--vary x_r=0:600", python='vary={"x_r": (0, 600)}')
        raise InputError(f"Vary one parameter or two, each over a range, as in {example}.")
    opened = open_target(target, parameters, initial)
    culture, findings = constant_culture(opened, experiment, vary)
    if culture.routine is not None:
        raise InputError(
            f"{opened.compiled.raw.source}: the study has recurring transfers or events, so the "
            "culture has a cycle and no equilibria to follow. Use steady, which gives the cycle "
            "and the dilution that washes it out, or use sweep."
        )
    require_equilibria(culture)
    job, draws = Job("bifurcate", opened.compiled, seed, out), whole_number(draws, "draws", 0)
    job.record_experiment(culture.index)
    with progress_display(progress) as shown:
        parts = _analysed(culture, draws, np.random.default_rng(job.seed), shown)
        parts.findings[:0] = findings
        parts.verdict = [headline(_outcome(parts.fields), parts.findings, job.compiled.findings)]
        return job.finish(BifurcationResult, parts)


def _analysed(
    culture: ConstantCulture, draws: int, rng: np.random.Generator, progress: Progress
) -> ResultParts:
    varied, finder = [axis.name for axis in culture.axes], EquilibriumFinder(culture.faces, rng)
    parts = ResultParts(
        fields={
            "vary": {axis.name: [axis.lower, axis.upper] for axis in culture.axes},
            "states": culture.states,
            "methods": culture.methods(),
            "labels": culture.labels([*varied, *culture.states]),
        }
    )
    if len(varied) == 1:
        branches = _follow_branches(culture, finder, progress)
        parts.add(_branch_parts(culture, branches))
        parts.findings += check_regimes(culture, finder, between_points(branches))
        cuts, gaps, regions = [branches], branches.gaps, None
        progress("Following branches", 1.0, "")
    else:
        diagram = Diagram(finder)
        diagram.complete(lambda share: progress("Following curves", 0.8 * share, "curves"))
        progress("Following curves", 0.8, "regions")
        regions = find_regions(diagram)
        parts.add(_diagram_parts(culture, diagram, regions))
        parts.findings += check_curves(culture, diagram.curves)
        parts.findings += check_regimes(culture, finder, regions.examples)
        cuts, gaps = diagram.cuts, diagram.gaps
        progress("Following curves", 1.0, "")
    continua = {face for cut in cuts for face in cut.continua}
    parts.findings += [continuum(face) for face in culture.faces.all if face in continua]
    parts.add(_unfinished(culture, gaps))
    parts.findings += check_range(finder)
    any_equilibrium = any(cut.equilibria for cut in cuts)
    if not any_equilibrium:
        parts.findings.append(Finding("no-equilibrium", doubt=True))

    rows, points = culture.draws(draws, rng), parts.fields["points"]
    if rows is not None and one_at_a_time(culture.faces) and not can_move(cuts, regions):
        parts.findings.append(Finding("no-regime-map"))
    elif rows is not None and any_equilibrium:
        parts.add(survey(finder, cuts, regions, rows, progress))
        parts.fields["draws"] = len(rows)
        if len(varied) == 1:
            parts.fields["boundaries"] = parts.tables["boundaries"].to_dict("records")
            branch_tables.add_bands(finder, points, parts.fields["boundaries"])
    if points:
        parts.tables["points"] = branch_tables.of_points(points)
    return parts


def _follow_branches(
    culture: ConstantCulture, finder: EquilibriumFinder, progress: Progress
) -> Branches:
    branches, (axis,) = Branches(finder, Cut(0, (0.0,))), culture.axes
    progress("Following branches", 0.0, "equilibria")
    cost = culture.faces.problem.size * len(culture.faces.all)
    branches.add_equilibria(axis.spread(int(np.clip(_BUDGET / cost, *_SEARCHES))))
    progress("Following branches", 0.5, "cycles")
    branches.add_cycles([one for one in branches.points if one.kind == loci.HOPF])
    progress("Following branches", 0.8, "special points")
    return branches


def _branch_parts(culture: ConstantCulture, branches: Branches) -> ResultParts:
    """Describe the branches and the bifurcation points in one parameter."""
    points, covariance = (
        distinct(branches.points),
        culture.covariance(culture.faces.problem.is_large),
    )
    parts = ResultParts(findings=check_points(culture, points))
    parts.fields = {
        "points": [branch_tables.point(one, covariance) for one in points],
        "branches": [branch_tables.course(path) for path in branches.equilibria],
        "cycle_branches": [branch_tables.course(path) for path in branches.cycles],
        "cycle_points": branch_tables.cycle_points(branches.cycles),
    }
    if branches.equilibria:
        parts.tables["branches"] = branch_tables.of_equilibria(branches.equilibria)
    if branches.cycles:
        parts.tables["cycle_branches"] = branch_tables.of_cycles(branches.cycles)
    return parts


def _diagram_parts(culture: ConstantCulture, diagram: Diagram, regions: Regions) -> ResultParts:
    """Describe the curves in two parameters, and the regions between them."""
    problem, parts = culture.faces.problem, ResultParts()
    values = {a.name: a.value(v) for a, v in zip(problem.axes, regions.coordinates, strict=True)}
    areas = np.outer(*(np.gradient(v) / np.gradient(v).sum() for v in values.values()))
    parts.fields = {
        "points": [branch_tables.point(one, None) for one in distinct(diagram.points)],
        "curves": [{"kind": kind, **branch_tables.course(path)} for kind, path in diagram.curves],
        "regions": [
            {"regime": name, "share": areas[regions.codes == code].sum(), "at": problem.at(point)}
            for code, (name, point) in enumerate(zip(regions.names, regions.examples, strict=True))
        ],
    }
    codes = xr.DataArray(regions.codes.astype(np.int16), values, list(values))
    parts.arrays["regions"] = xr.DataTree(xr.Dataset({"region": codes}))
    if diagram.curves:
        table = parts.tables["bifurcation_curves"] = branch_tables.of_curves(diagram.curves)
        if "lyapunov" in table and (table["lyapunov"] > 0).any():
            parts.findings.append(Finding("subcritical-hopf"))
    if regions.clashes:
        at = problem.at(regions.clashes[0])
        parts.findings.append(Finding("curve-missing", doubt=True, at=at))
    if changes := branch_tables.cycle_points([path for cut in diagram.cuts for path in cut.cycles]):
        first = changes[0]
        parts.findings.append(Finding("cycle-bifurcates", kind=first["kind"], at=first["at"]))
    return parts


def _unfinished(culture: ConstantCulture, gaps: Sequence[Gap]) -> ResultParts:
    """List the branches and curves that could not be followed to their ends."""
    problem = culture.faces.problem
    entries = [{"what": gap.what, "at": problem.at(gap.place), "why": gap.why} for gap in gaps]
    findings = [Finding("branch-unfinished", **entry) for entry in entries[:_NAMED_GAPS]]
    if len(gaps) > _NAMED_GAPS:
        findings.append(Finding("more-unfinished", count=len(gaps) - _NAMED_GAPS))
    return ResultParts(findings=findings, fields={"unfinished": entries})


def _outcome(fields: Mapping[str, Any]) -> str:
    def number_of(count: int, noun: str) -> str:
        return f"1 {noun}" if count == 1 else f"{count} {noun}s"

    def counted(items: Sequence[Mapping[str, Any]], noun: str) -> str:
        kinds = pd.Series([one["kind"] for one in items], dtype=str).value_counts(sort=False)
        kinds = kinds.rename({loci.HOPF: "Hopf"})
        return listed([number_of(n, f"{kind} {noun}") for kind, n in kinds.items()])

    ranges = listed([f"{k} from {a:g} to {b:g}" for k, (a, b) in fields["vary"].items()])
    if "curves" not in fields:
        return f"With {ranges}: {counted(fields['points'], 'point') or 'no special point'}."
    curves = counted(fields["curves"], "curve") or "no curve"
    return f"With {ranges}: {curves}, and {number_of(len(fields['regions']), 'regime')}."

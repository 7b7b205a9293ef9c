"""One run, checked against a tighter tolerance and a finer grid."""

import dataclasses
from typing import Any

import numpy as np

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.errors import InputError
from debjax.inference.diagnostics.grid import check_spill
from debjax.inference.diagnostics.validity import check_breaches
from debjax.inference.problem import Problem, map_vectors
from debjax.models.protocol import Model, distribution_names, is_spread, is_structured
from debjax.numerics.ode.options import TIGHTEST_TOLERANCE, Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import SIMULATION_TOLERANCE, Trajectory
from debjax.study.compiled import CompiledStudy
from debjax.support.findings import Finding
from debjax.support.trees import take

# A run is repeated at a tighter tolerance until no state moves by more than the first share.
_AGREEMENT, _DISAGREEMENT = 1e-3, 1e-2
# What a finer grid may change a state by at any time, and in its mean or peak over the run.
GRID_AGREEMENT, _GRID_COURSE = 0.01, 0.25
# On a grid, values below this share of their peak are judged against that much of it.
_TROUGH = 0.05


@dataclasses.dataclass(frozen=True)
class CheckedRun:
    """A run, and the problem at the tolerance that it needed.

    Attributes:
        grid_changes: for each output, the most that a grid of twice as many cells changes it.
    """

    problem: Problem
    run: Trajectory
    findings: list[Finding]
    grid_changes: dict[str, float] = dataclasses.field(default_factory=dict)


def converged_run(
    compiled: CompiledStudy, vector: np.ndarray, index: int, times: np.ndarray, fitted: bool
) -> CheckedRun:
    """Tighten the tolerance, unless the study sets one, until a tighter one changes nothing."""
    problem, model = compiled.problem, compiled.parsed.model
    chosen, structured = "tolerance" in compiled.parsed.keys.solver, is_structured(model)
    own = chosen or fitted or is_spread(model)
    tolerance = float(problem.integrator.tolerance) if own else SIMULATION_TOLERANCE

    def attempt(integrator: Integrator) -> Trajectory:
        changed = problem.with_integrator(integrator)
        return take(map_vectors(Problem.trajectory, changed, vector[None], index, times), 0)

    def near_limit(result: Trajectory, limit: int) -> bool:
        return bool(result.status == Status.STEP_LIMIT)

    while True:
        roomy, exact = problem.integrator.at(tolerance / 30).with_enough_steps(attempt, near_limit)
        problem = problem.with_integrator(roomy.at(tolerance))
        run = attempt(problem.integrator)
        if run.status == Status.INVALID_INPUT:
            _require_constraints(compiled, vector, index)
        if run.status:
            status = Status(int(run.status)).name.lower()
            reduced = bool(getattr(problem.experiments[index].model, "fast", ()))
            failure = Finding("run-failed", doubt=True, status=status, reduced=reduced)
            return CheckedRun(problem, run, [failure])
        error, trough = 0.0, _TROUGH * structured
        for name, state in model.starts().items():
            floor = 1e-300 if state.positive else state.scale
            error = np.maximum(
                error, _change(run.outputs[name], exact.outputs[name], floor, trough)
            )
        if error <= _AGREEMENT or chosen or exact.status or tolerance <= 1e3 * TIGHTEST_TOLERANCE:
            break
        tolerance /= 30

    findings = check_spill(float(max(run.spill.values(), default=0.0))) + check_breaches(
        run.breaches
    )
    if not error <= _DISAGREEMENT:
        findings.append(
            Finding(
                "run-depends-on-tolerance",
                doubt=True,
                tolerance=tolerance,
                change=None if exact.status else error,
                chosen=chosen,
            )
        )
    if not problem.has_grid:
        return CheckedRun(problem, run, findings)
    finer = problem.integrator.finer().with_enough_steps(attempt, near_limit)[1]
    names = [
        name for name in compiled.model_labels if name in run.outputs.keys() - run.distributions
    ]
    changes = {name: _change(run.outputs[name], finer.outputs[name]) for name in names}
    return CheckedRun(problem, run, findings + _check_grid(run, finer, model), changes)


def _require_constraints(compiled: CompiledStudy, vector: np.ndarray, index: int) -> None:
    """Raise an `InputError` if the start is not one that the model is made for."""
    experiment = compiled.problem.experiments[index]
    flat = AutonomousSystem(
        experiment.run(experiment.constants(compiled.problem.free_parameters.untransform(vector)))
    )
    for rule, broken in flat.system.breaches(experiment.t0, flat.system.start).items():
        if broken:
            raise InputError(
                f"{compiled.raw.source}: at the start the model needs {rule}. Change a parameter, "
                "or a starting value such as initial." + next(iter(experiment.model.starts())) + "."
            )


def _change(ours: Any, theirs: Any, floor: float = 1e-300, trough: float = _TROUGH) -> float:
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(theirs), trough * np.abs(theirs).max()) + floor
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        return float(np.max(np.where(same, 0.0, np.abs(ours - theirs) / size)))


def _check_grid(run: Trajectory, finer: Trajectory, model: Model) -> list[Finding]:
    if finer.status:
        return [Finding("grid-unchecked")]
    pairs: dict[str, Any] = {
        name: (run.outputs[name], finer.outputs[name]) for name in model.starts()
    }
    for name in distribution_names(model)[:1]:  # its total may be the same on any grid
        pairs[f"the sum of sizes in {name}"] = _sum_of_sizes(run, name), _sum_of_sizes(finer, name)
    changes = {name: _change(*pair) for name, pair in pairs.items()}
    moved = {name: change for name, change in changes.items() if change > GRID_AGREEMENT}
    if not moved:
        return []
    # A cycle that has only slipped in phase keeps its mean and its peak.
    another_course = any(
        _change(summary(np.abs(ours)), summary(np.abs(theirs))) > _GRID_COURSE
        for ours, theirs in pairs.values()
        for summary in (np.mean, np.max)
    )
    return [Finding("run-depends-on-grid", doubt=another_course, changes=moved)]


def _sum_of_sizes(run: Trajectory, name: str) -> np.ndarray:
    n = run.distributions[name]
    return (np.asarray(n.counts) * np.asarray(n.grid.centres)).sum(axis=1)

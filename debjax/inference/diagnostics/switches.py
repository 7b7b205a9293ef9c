"""Whether a model's switches can be differentiated, and whether they spoil a fit's intervals."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from debjax.inference.diagnostics.watched_run import at_vector, planned_run
from debjax.inference.experiment import Experiment
from debjax.inference.predictors.filtered import KalmanPredictor
from debjax.inference.problem import Evaluation, Problem, evaluate_all
from debjax.inference.uncertainty.fisher import NORMAL_95, FisherInformation, Matrix
from debjax.numerics.switches import SwitchKind, find_switches
from debjax.simulation.structured_run import StructuredRun
from debjax.simulation.switches import may_slide, unlocated_switches
from debjax.support.findings import Finding

# Each half of an interval is cut into so many steps, for at most so many parameters.
_STEPS = 16
_STEPS_ON_A_GRID = 6
_MOST_SCANNED = 24
# A jump or a corner matters if it moves the predictions by so many times the noise,
_NOTICEABLE = 0.7
# and the fall of the log density at an end of the interval is then off by this factor.
_MISLEADING = 2.0
# A parameter has no effect if one of its scales moves the predictions by this share of the noise.
_NO_EFFECT = 1e-9


def check_located(experiments: Sequence[Experiment], *, doubt: bool) -> list[Finding]:
    """Warn of jumps that the solver cannot locate. They are a `doubt` if a gradient was used."""
    places = [place for one in experiments for place in eqx.filter_eval_shape(_unlocated, one)]
    if not places:
        return []
    return [Finding("switch-not-located", doubt=doubt, places=list(dict.fromkeys(places)))]


def check_gradients(problem: Problem, *, doubt: bool) -> list[Finding]:
    """Warn of any jump whose movement the gradient of the log density misses."""
    experiments = unlike_experiments(problem)
    findings = check_located(experiments, doubt=doubt)
    if problem.predictors_of_kind(KalmanPredictor) and any(
        eqx.filter_eval_shape(_jumps_at_threshold, one) for one in experiments
    ):
        findings.append(Finding("threshold-with-process-noise", doubt=doubt))
    return findings


def unlike_experiments(problem: Problem) -> list[Experiment]:
    """Give one experiment of each set that are alike."""
    one_of_each = {one.stack: i for i, one in enumerate(problem.stacking.experiments)}
    return [at_vector(problem, problem.free_parameters.start, i) for i in one_of_each.values()]


def has_switches(problem: Problem) -> bool:
    """Say whether the parameters may move a jump or a corner of any run."""
    return any(eqx.filter_eval_shape(_has_switches, one) for one in unlike_experiments(problem))


def check_effects(problem: Problem, fisher: FisherInformation) -> list[Finding]:
    """Warn of the parameters that move no prediction at the best fit, in a model with switches."""
    effects = np.linalg.norm(np.concatenate(fisher.roots), axis=0) * fisher.scales
    idle = (effects < _NO_EFFECT) & ~problem.free_parameters.latent & np.isfinite(fisher.gradient)
    names = [
        name for name, is_idle in zip(problem.free_parameters.names, idle, strict=True) if is_idle
    ]
    return [Finding("no-effect", parameters=names)] if names else []


def check_smooth(
    problem: Problem, vector: np.ndarray, best: Evaluation, covariance: Matrix, widening: float
) -> list[Finding]:
    """Warn of intervals that a jump or a corner of the predictions makes misleading.

    Each parameter is moved across its interval, with the others following as the covariance says.
    That has been multiplied by `widening`, for a small sample.
    """
    free_parameters, sd = problem.free_parameters, np.sqrt(np.diag(covariance))
    steps = _STEPS_ON_A_GRID if problem.has_grid else _STEPS
    # An interval that is wider than a parameter's scale has other faults, and other warnings.
    narrow = np.flatnonzero((sd < free_parameters.scales) & ~free_parameters.latent)
    with np.errstate(all="ignore"):
        pairs = zip(problem.observations, best.predicted, best.sd, strict=True)
        weights = [series.root_information(mean, noise)[0] for series, mean, noise in pairs]
    names = []
    for i in narrow[:_MOST_SCANNED]:
        shares = np.linspace(-1, 1, 2 * steps + 1)[:, None]
        line = vector + shares * NORMAL_95 * covariance[i] / sd[i]
        found = evaluate_all(problem, np.clip(line, *free_parameters.bounds))
        inside = (line == np.clip(line, *free_parameters.bounds)).all(axis=1)
        falls = (best.log_density - found.log_density[[0, -1]]) / (widening * NORMAL_95**2 / 2)
        scaled = np.hstack([w * rows for w, rows in zip(weights, found.predicted, strict=True)])
        rough = _roughness(np.where(inside[:, None], scaled, np.nan)) > _NOTICEABLE
        is_off = (falls > _MISLEADING) | (falls < 1 / _MISLEADING)
        if rough and (is_off & inside[[0, -1]]).any():
            names.append(free_parameters.names[i])
    return [Finding("interval-crosses-switch", parameters=names)] if names else []


def _roughness(values: Float[np.ndarray, "steps points"]) -> float:
    """Measure how far the jumps and corners alone move some values from the middle of their line.

    A smooth bend changes the second differences gradually. A corner or a jump changes one or two.
    """
    bends = np.nan_to_num(np.diff(values, 2, axis=0), posinf=0, neginf=0)
    padded = np.pad(bends, ((2, 2), (0, 0)), "edge")
    sudden = bends - np.median(sliding_window_view(padded, 5, axis=0), axis=-1)
    middle = len(sudden) // 2
    sudden[middle] /= 2  # it counts for both sides
    moves = [side.cumsum(axis=0).cumsum(axis=0) for side in (sudden[middle:], sudden[middle::-1])]
    return float(np.linalg.norm(np.vstack(moves), axis=1).max())


@eqx.filter_jit  # which remembers the answer for each kind of experiment
def _unlocated(experiment: Experiment) -> list[str]:
    return unlocated_switches(planned_run(experiment))


def _jumps_at_threshold(experiment: Experiment) -> bool:
    return may_slide(planned_run(experiment).prepared())


@eqx.filter_jit
def _has_switches(experiment: Experiment) -> bool:
    if experiment.events or experiment.moved or any(dose.movable for dose in experiment.doses):
        return True
    system = StructuredRun(planned_run(experiment).prepared(), 0)

    def rates(t: Array, y: dict[str, Array]) -> Array:
        return jnp.concatenate([x.ravel() for x in system.rates(t, y, experiment.t0).values()])

    switches = find_switches(rates, experiment.t0, system.start)
    return any(
        one.kind in (SwitchKind.JUMP, SwitchKind.STEP, SwitchKind.CORNER) for one in switches
    )

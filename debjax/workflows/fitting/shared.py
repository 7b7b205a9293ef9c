"""The parts of a result that a best fit and a posterior have in common."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from debjax.inference.diagnostics.grid import GridCheck
from debjax.inference.diagnostics.switches import check_gradients
from debjax.inference.problem import Evaluation, Problem
from debjax.inference.uncertainty.propagate import Uncertainty
from debjax.study.compiled import CompiledStudy, compile_study
from debjax.support.findings import Finding
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.verdict import verdict
from debjax.workflows.fitting.advice import with_advice
from debjax.workflows.fitting.courses import follow_courses
from debjax.workflows.fitting.estimates import estimate_summary
from debjax.workflows.fitting.filtered_states import state_results
from debjax.workflows.fitting.fit_tables import fit_tables
from debjax.workflows.fitting.model_error import model_error_results
from debjax.workflows.fitting.prior_checks import sensitivity_results
from debjax.workflows.fitting.sizes import fitted_sizes
from debjax.workflows.fitting.smooth_functions import function_results


def with_grid_of(problem: Problem, compiled: CompiledStudy) -> CompiledStudy:
    """Write into the study any refinement of its grid that an analysis of the `problem` chose."""
    refinements = problem.integrator.refinements
    if refinements == compiled.problem.integrator.refinements:
        return compiled
    return compile_study(compiled.raw.with_solver(refinements=refinements))


def estimation_parts(
    compiled: CompiledStudy,
    problem: Problem,
    uncertainty: Uncertainty,
    rng: np.random.Generator,
    *,
    estimates: pd.DataFrame,
    evaluation: Evaluation,
    grid: GridCheck | None,
    findings: Sequence[Finding],
    success: str,
) -> ResultParts:
    """Make the verdict, the curves and bands, and the checks of the priors.

    Args:
        compiled: the study.
        problem: its problem, at the tolerance that was used.
        uncertainty: the best fit with its covariance, or the draws.
        rng: for the bands.
        estimates: the table of that name.
        evaluation: the model against the data, at the best vector.
        grid: the check of the grid's error, if there is a grid.
        findings: the warnings of the search or the sampler.
        success: the first sentence of the verdict, unless there is a doubt.
    """
    courses = follow_courses(compiled, problem, uncertainty.centre)
    unlocated = check_gradients(problem, doubt=True)
    tables = fit_tables(problem, evaluation, uncertainty, rng, courses.times)
    on_priors, estimates = sensitivity_results(compiled, problem, uncertainty, estimates)
    on_model_error, estimates = model_error_results(compiled, problem, uncertainty, estimates)
    parts = ResultParts(
        findings=[*unlocated, *with_advice(compiled, findings), *courses.findings],
        fields={**estimate_summary(estimates), "points": problem.points},
        tables={"estimates": estimates, **tables},
        arrays=fitted_sizes(compiled, problem, uncertainty.centre),
    )
    if grid is not None:
        parts.fields["grid_check"] = dataclasses.asdict(grid)
    parts.add(function_results(compiled, problem, uncertainty, rng))
    parts.add(state_results(compiled, problem, uncertainty, rng))
    parts.add(on_model_error)
    parts.verdict += verdict(compiled, success, parts, evaluation, grid)
    parts.add(on_priors)
    return parts

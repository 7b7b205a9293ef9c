"""Warnings about a solve: its failure, its tolerance, its grid, and the model's own limits."""

from collections.abc import Mapping, Sequence

from debjax.numerics.ode.status import Status
from debjax.report.messages.registry import words
from debjax.support.advice import command, for_caller
from debjax.support.findings import listed

GRID_UNCHECKED = "The grid's error is not known, since a finer grid could not be solved."


def more_cells() -> str:
    """Say how to refine a model's grid."""
    how = for_caller(shell="with --set or under [model]", python="where the model is named")
    return f"Double the model's option cells, {how}, and run again."


def _tighten(tolerance: float) -> str:
    return for_caller(
        shell=f"Run again with --tolerance {tolerance:g}.",
        python=f"Run again with study.with_tolerance({tolerance:g}).",
    )


@words("run-failed")
def _run_failed(status: str, reduced: bool) -> str:
    message = f"The run failed, so there are no values: {Status[status.upper()].reason}."
    if reduced:
        message += f" The fast equilibrium may have ended: {command('reduce')} says where."
    return message


@words("draws-failed")
def _draws_failed(count: int, draws: int) -> str:
    return f"{count} of {draws} draws could not be solved, and are left out."


@words("run-depends-on-tolerance")
def _run_depends_on_tolerance(tolerance: float, change: float | None, chosen: bool) -> str:
    outcome = "could not be finished" if change is None else f"differs by {change:.0%}"
    advice = "Leave out the tolerance, or ask" if chosen else "The run may be chaotic. Ask"
    return (
        f"A run at a tighter tolerance than {tolerance:g} {outcome}, so these values may be wrong. "
        f"{advice} for a shorter time."
    )


@words("fit-depends-on-tolerance")
def _fit_depends_on_tolerance(tolerance: float, change: float) -> str:
    return (
        f"A tighter solver tolerance changes the log likelihood by {change:.2g}, so the solver's "
        f"error matters here. {_tighten(tolerance / 100)}"
    )


@words("posterior-depends-on-tolerance")
def _posterior_depends_on_tolerance(tolerance: float, tighter: float, spread: float) -> str:
    return (
        f"A tighter solver tolerance would change the posterior: from {tolerance:g} to {tighter:g} "
        f"the log density of the draws changes with a spread of {spread:.2g}. {_tighten(tighter)}"
    )


@words("grid-unchecked")
def _grid_unchecked(subject: str | None = None) -> str:
    if subject is None:
        return GRID_UNCHECKED
    return f"The grid's error is unknown for {subject}: the search on a finer one did not converge."


@words("estimates-depend-on-grid", note="depends on the grid")
def _estimates_depend_on_grid(parameters: Sequence[str], shift: float) -> str:
    return (
        f"The grid is too coarse for these data: a finer one would move {listed(parameters)} by up "
        f"to {shift:.2g} standard deviations. {more_cells()}"
    )


@words("run-depends-on-grid")
def _run_depends_on_grid(changes: Mapping[str, float]) -> str:
    moved = [f"{name} by {change:.1%}" for name, change in changes.items()]
    return (
        "The grid is too coarse for this run: at some times, twice as many cells change "
        f"{listed(moved)}. {more_cells()}"
    )


@words("grid-too-short")
def _grid_too_short(share: float, state: str | None = None, subject: str | None = None) -> str:
    if subject is not None:
        return f"At {subject}, {share:.1%} of {state} is held back by an end of its grid."
    return (
        f"The grid is too short: up to {share:.1%} of a population is held back at one of its "
        "ends. Widen the range of sizes that it covers; `debjax models` lists the model's options."
    )


@words("constraint-violated")
def _constraint_violated(constraint: str) -> str:
    return (
        f"The model needs {constraint}, and does not have that throughout. From there on it means "
        "nothing."
    )


@words("steady-state-not-reached")
def _steady_state_not_reached(count: int, cases: int, first: str) -> str:
    return (
        f"In {count} of {cases} cases, first at {first}, a run from the study's start does not end "
        "at the steady state that was compared with the data. The model has more than one fate "
        "there. Give [initial] values near the state that was measured."
    )

"""Warnings about a solve: its failure, events, tolerance and grid, and the model's own limits."""

import math
from collections.abc import Mapping, Sequence

from debjax.report.messages.registry import words
from debjax.support.advice import command, for_caller
from debjax.support.findings import listed

GRID_UNCHECKED = "The grid's error is not known, since a finer grid could not be solved."
_MOST_NAMED = 4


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
def _run_failed(
    status: str, time: float | None, state: str | None, reason: str, mend: str, reduced: bool
) -> str:
    if reduced:
        mend = f"The fast equilibrium may have ended: {command('reduce')} says where."
    if time is None:
        return f"The run could not start, so there are no values: {reason}. {mend}"
    return f"The run failed {reason.replace(', ', ': ', 1)}. There are no values after that. {mend}"


@words("draws-failed")
def _draws_failed(count: int, draws: int, time: float) -> str:
    return (
        f"{count} of {draws} draws could not be solved to the end, the first of them not to "
        f"t = {time:.6g}. Each is left out from where it fails."
    )


@words("switch-not-located")
def _switch_not_located(places: Sequence[str]) -> str:
    return (
        f"The model may jump where the solver cannot locate it: {'; '.join(places)}. A derivative "
        "then misses how the jump moves, so gradients and intervals may be wrong, and a brief "
        "change may be stepped over. Write the choice with comparisons and jnp.where, outside any "
        "long loop."
    )


@words("threshold-with-process-noise")
def _threshold_with_process_noise() -> str:
    return (
        "A rate jumps where a state passes a threshold, but with process noise the filter cannot "
        "follow how that jump moves. So estimates and intervals may be wrong. Make the jump "
        "smooth, as with tanh, or leave out [process_noise]."
    )


@words("event-true-at-start")
def _event_true_at_start(event: str, experiments: Sequence[str]) -> str:
    return (
        f"The condition of {event} is already true at the start{_within(experiments)}. It happens "
        "only when its condition turns true, so not then, nor for as long as that stays true. "
        "Start on the other side of the threshold, or add the same change at the starting time."
    )


@words("event-stays-true")
def _event_stays_true(event: str, time: float, experiments: Sequence[str]) -> str:
    return (
        f"The condition of {event} is still true after it happens at t = {time:.6g}"
        f"{_within(experiments)}. It happens only when its condition turns true, so it stops while "
        "that stays true. Make its change large enough to cross back over the threshold."
    )


@words("event-never-happens")
def _event_never_happens(event: str, end: float) -> str:
    return (
        f"Up to t = {end:.6g}, {event} never happens. If it should, check its timing or its "
        "threshold, and their units."
    )


def _within(experiments: Sequence[str]) -> str:
    """Name the experiments, unless it is the study's only one, which has no name."""
    named = [f'"{name}"' for name in experiments if name]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED - 1 :] = [f"{len(named) - _MOST_NAMED + 1} more"]
    return f", in {listed(named)}" if named else ""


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
    if not math.isfinite(change):
        return (
            f"At the best fit the model cannot be solved at a tighter tolerance than "
            f"{tolerance:g}, so the solver's error is not known."
        )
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

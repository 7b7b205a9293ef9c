"""Warnings about a sweep."""

from collections.abc import Mapping, Sequence

from debjax.numerics.ode.status import Status
from debjax.report.messages.registry import words
from debjax.report.messages.solver import more_cells
from debjax.support.advice import command, option
from debjax.support.findings import listed

_MOST_NAMED = 4


@words("runs-failed")
def _runs_failed(count: int, runs: int, status: str, first: Mapping[str, float]) -> str:
    values = [f"{name} = {value:.6g}" for name, value in first.items()]
    if len(values) > _MOST_NAMED:
        values[_MOST_NAMED - 1 :] = ["more"]
    return (
        f"{count:,} of {runs:,} runs have no values: {Status[status.upper()].reason}. The first "
        f"has {listed(values)}. For the time and the state, run it with {command('simulate')}."
    )


@words("runs-violate-constraints")
def _runs_violate_constraints(count: int, variable: str) -> str:
    return (
        f"{count:,} runs leave the states for which the model is made, and mean nothing from there "
        f'on. They are marked in "{variable}".'
    )


@words("runs-depend-on-tolerance")
def _runs_depend_on_tolerance(
    count: int, checked: int, variables: Sequence[str], change: float, tolerance: float
) -> str:
    return (
        f"In {count} of {checked} runs that were checked, a tighter tolerance than {tolerance:g} "
        f"changed {listed(variables[:_MOST_NAMED])} by up to {change:.0%}. Run again with "
        f"{option('tolerance', tolerance / 100)}. If that is no help, it is chaos."
    )


@words("runs-depend-on-grid")
def _runs_depend_on_grid(count: int, checked: int, variables: Sequence[str], change: float) -> str:
    return (
        f"In {count} of {checked} runs that were checked, twice as many cells changed "
        f"{listed(variables[:_MOST_NAMED])} by up to {change:.0%}. {more_cells()}"
    )


@words("draws-from-fit")
def _draws_from_fit() -> str:
    return "The draws are from a fit's normal approximation, which is rough."


@words("no-sobol-indices")
def _no_sobol_indices(variables: Sequence[str]) -> str:
    return (
        f"There are no Sobol indices of {listed(variables)}, which some runs have no value of. "
        "Narrow the ranges."
    )

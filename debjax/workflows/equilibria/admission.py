"""Whether a target has a long run that can be analysed, and what must be left out of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import conserved, find_conservation_laws
from debjax.dynamics.late_time import always_conserved, late_time, reads_time, steadily_changing
from debjax.dynamics.transfers.routine import changes_states, formula_names, routine_of
from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.models.inspection import has_events
from debjax.models.renewal import RenewingModel
from debjax.numerics.nonlinear.coordinates import ContinuationParameter
from debjax.simulation.records import describe_event_outputs
from debjax.simulation.run import Run
from debjax.support.advice import for_caller
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import rising_range
from debjax.workflows.common.targets import Target
from debjax.workflows.equilibria.setup import ConstantCulture


def constant_culture(
    target: Target, experiment: str | None, ranges: Mapping[str, Any]
) -> tuple[ConstantCulture, list[Finding]]:
    """Check that the target's conditions become constant or periodic, and take these ranges."""
    axes = tuple(
        ContinuationParameter(name, *rising_range(ends, name)) for name, ends in ranges.items()
    )
    if axes:
        for end in (0, 1):
            target.changed({axis.name: float(axis.value(axis.ends[end])) for axis in axes})
        target = target.changed({axis.name: float(axis.value(axis.spread(1)[0])) for axis in axes})
    index, findings = target.experiment(experiment)
    culture = ConstantCulture(target, index, axes)
    try:
        _require_suitable(culture)
        findings += _left_out(culture)
        if not isinstance(culture.experiment.model, RenewingModel):
            culture = _in_the_long_run(culture)
    except InputError as error:
        raise InputError(f"{target.compiled.raw.source}: {error}") from None
    if culture.late is not None:
        findings.append(Finding("late-time-equations", time=culture.late))
    return culture, findings + target.inherited()


def require_equilibria(culture: ConstantCulture) -> None:
    """Raise an `InputError` if one of the states can never come to rest."""
    for name in steadily_changing(culture.faces.problem.autonomous):
        raise InputError(
            f"{culture.target.compiled.raw.source}: {name} changes at a constant rate whatever the "
            "culture does, as the volume of a fed-batch or a clock does, so there are no "
            "equilibria. Use simulate."
        )


def _require_suitable(culture: ConstantCulture) -> None:
    chosen = culture.experiment
    for axis in culture.axes:
        if axis.name not in chosen.fixed:
            raise InputError(f"{axis.name} cannot be varied. Name a parameter or initial.STATE.")
    if isinstance(chosen.model, RenewingModel):
        _require_plain_chemostat(culture)
        return
    if has_events(chosen.model):
        raise InputError(
            "the model's states jump at events, so it has no equilibria. Use simulate, or the "
            "smooth model that it refines."
        )
    shapes = culture.target.compiled.parsed.shapes
    if arrays := [name for name in chosen.model.states() if name in shapes]:
        raise InputError(
            f'equilibria are reported for states that are one number, and "{arrays[0]}" is an '
            "array. Use simulate, or give each element a state of its own."
        )
    for name in (k for k in chosen.schedules if not k.startswith(INITIAL)):
        raise _changes_with_time(name)


def _require_plain_chemostat(culture: ConstantCulture) -> None:
    """Refuse what a population's own renewal equations do not cover."""
    chosen = culture.experiment
    if culture.axes:
        raise InputError(
            "bifurcate cannot follow a population of cohorts. Use steady, which gives the washout "
            f"rate and the stability at one value of {culture.axes[0].name}, or sweep."
        )
    if chosen.events or any(culture.target.compiled.resolved[culture.index].varying):
        raise InputError(
            "the equilibrium of cohorts is known only without transfers, events and formulas of "
            "the states. Use simulate."
        )
    for name in (*chosen.schedules, *dict(chosen.changing)):
        raise _changes_with_time(name)


def _left_out(culture: ConstantCulture) -> list[Finding]:
    """Warn of what happens only once, and refuse a list of times, which has no long run."""
    findings = [Finding("doses-left-out")] if culture.experiment.doses else []
    if not culture.experiment.events:
        return findings
    events = eqx.filter_eval_shape(culture.whole_run, culture.numbers).events
    listed = [event for event in events if event.time is not None and changes_states(event)]
    if any(event.time.size > 1 for event in listed):
        raise InputError(
            "the study has transfers or events at listed times, which end, so they make no cycle "
            "that repeats. Give them a period, as in every = 24, or use simulate."
        )
    recorded = describe_event_outputs(event.name for event in events)
    for event in (one for one in events if one.time is None):
        for name in sorted(formula_names(event) & recorded.keys()):
            raise InputError(
                f"an event reads {name}, so what it does depends on the culture's past, and no "
                "cycle can be sought. Use simulate."
            )
    return [*findings, Finding("events-left-out")] if listed else findings


def _in_the_long_run(culture: ConstantCulture) -> ConstantCulture:
    """Find the culture's routine, and the time from which its equations stop changing."""
    period = None
    if culture.experiment.events:
        run = _run_of(culture)
        culture = dataclasses.replace(culture, routine=routine_of(run.events))
        if culture.routine is not None and culture.routine.timed:
            period = culture.routine.multiple * float(run.events[culture.routine.leading].every)
    if not eqx.filter_eval_shape(
        lambda n: reads_time(AutonomousSystem(culture.run(n))), culture.numbers
    ):
        return culture
    early = _system_of(culture)
    if (late := late_time(early, period)) is None:
        for name in (k for k, _ in culture.experiment.changing if not k.startswith(INITIAL)):
            raise _changes_with_time(name)
        lacks = "no equilibria" if period is None else "no cycle with the period of its events"
        raise InputError(
            f"the model's rates depend on the time, and never stop changing, so it has {lacks}. "
            "Use simulate."
        )
    if period is not None and late == float(early.system.run.t0):
        return dataclasses.replace(culture, follows_clock=True)
    repeats = period is not None and late_time(early) is None
    culture = dataclasses.replace(culture, late=late, follows_clock=repeats)
    if culture.routine is None:
        for law in conserved(find_conservation_laws(_system_of(culture))):
            if not always_conserved(early, law, late):
                raise InputError(
                    f"{law.formula()} changes at first and then stays as it is, as the volume of a "
                    "fed-batch does when its feed stops. So where the culture ends depends on its "
                    "whole course. Use simulate."
                )
    return culture


def _run_of(culture: ConstantCulture) -> Run:
    return eqx.filter_jit(lambda numbers: culture.run(numbers))(jnp.asarray(culture.numbers))


def _system_of(culture: ConstantCulture) -> AutonomousSystem:
    return eqx.filter_jit(lambda n: AutonomousSystem(culture.run(n)))(jnp.asarray(culture.numbers))


def _changes_with_time(name: str) -> InputError:
    example = for_caller(shell=f"--set {name}=VALUE", python=f'parameters={{"{name}": VALUE}}')
    return InputError(
        f"{name} changes with time, and equilibria need constant conditions. Give it one value, as "
        f"with {example}."
    )

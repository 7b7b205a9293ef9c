"""Simulating a model from the arguments of `debjax.simulate`, with no study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax
from jaxtyping import ArrayLike

from debjax.errors import InputError, require_known
from debjax.jax_internals.tracing import is_traced
from debjax.models.medium import with_medium
from debjax.models.parameters import as_float
from debjax.models.protocol import Model
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.checks import (
    require_distinct_names,
    require_not_before,
    require_readable_formulas,
    require_suitable,
)
from debjax.simulation.columns import numbers
from debjax.simulation.events import AbstractEvent, Transfer
from debjax.simulation.forcing import Forcing
from debjax.simulation.run import Run
from debjax.simulation.schedules import Dose, Schedule
from debjax.simulation.solve import (
    SIMULATION_TOLERANCE,
    Trajectory,
    as_floats,
    checked_times,
    integrator_for,
    require_dosable,
    solve,
)


def simulate_model(
    model: Model,
    times: Any,
    *,
    parameters: Mapping[str, ArrayLike | Schedule],
    initial: Mapping[str, ArrayLike | Distribution],
    doses: Sequence[Dose],
    events: Sequence[AbstractEvent],
    solver: diffrax.AbstractSolver | None,
    tolerance: float | None,
) -> Trajectory:
    """Check what can be checked in Python, then solve. See `debjax.simulate`."""
    starts = dict(initial)
    t0 = numbers(starts.pop("t", 0.0), "the starting time t")
    times = checked_times(times, t0)
    if isinstance(events, AbstractEvent):
        raise InputError("events takes a list. Put the event in square brackets.")
    events = tuple(events)
    if any(isinstance(event, Transfer) for event in events):
        model = with_medium(model, parameters)
    for name in starts:
        require_known(name, model.starts(), "state")
    model = model.with_parameters(
        {name: value for name, value in parameters.items() if not isinstance(value, Schedule)}
    )
    for event in events:
        require_suitable(model, event, t0)
    require_distinct_names(model, [event.name for event in events], ())
    run = Run(
        model=model,
        t0=as_float(t0),
        initial={name: as_floats(value) for name, value in starts.items()},
        forcing=Forcing(_checked_schedules(model, parameters, t0)),
        doses=_checked_doses(model, list(doses), t0),
        events=events,
    )
    if events:
        require_readable_formulas(run)
    return _solved(run, times, integrator_for(model, tolerance, solver, SIMULATION_TOLERANCE))


def _checked_schedules(model: Model, parameters: Mapping[str, Any], t0: Any) -> dict[str, Schedule]:
    """Return the schedules among the `parameters`. Any whose times may move is made movable."""
    schedules = {k: v for k, v in parameters.items() if isinstance(v, Schedule)}
    for name, schedule in schedules.items():
        require_known(name, model.parameters(), "parameter")
        # One that came into a transformation as an argument was made before its times were traced.
        if is_traced(schedule.times) or is_traced(t0):
            schedules[name] = schedule.with_times(schedule.times)
        else:
            schedule.require_start(float(t0))
    return schedules


def _checked_doses(model: Model, doses: Sequence[Dose], t0: Any) -> list[Dose]:
    """Return the doses. Any whose time may move, or may be before the start, is made movable."""
    for state in dict.fromkeys(dose.state for dose in doses):
        require_dosable(model, state)
    for dose in doses:
        require_not_before(dose.time, t0, "A dose")
    return [
        dataclasses.replace(dose, movable=True) if is_traced(dose.time) or is_traced(t0) else dose
        for dose in doses
    ]


def _solved(run: Run, times: Any, integrator: Integrator) -> Trajectory:
    """Solve the run, with a higher limit on the steps for as long as it is seen to reach that."""
    is_known = not any(map(is_traced, jax.tree.leaves((run, times))))

    def attempt(chosen: Integrator) -> Trajectory:
        # With no derivative to come, a higher limit needs no new compilation.
        chosen = chosen.forward_only() if is_known else chosen
        return solve([run], [times], chosen, with_endings=True)[0]

    def reached_step_limit(trajectory: Trajectory, _: int) -> bool:
        return not is_traced(trajectory.status) and bool(trajectory.status == Status.STEP_LIMIT)

    return integrator.with_enough_steps(attempt, reached_step_limit)[1]

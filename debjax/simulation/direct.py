"""Simulating a model from the arguments of `debjax.simulate`, with no study."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax
from jaxtyping import ArrayLike

from debjax.errors import require_known
from debjax.jax_internals.tracing import is_traced
from debjax.models.medium import with_medium
from debjax.models.parameters import as_float
from debjax.models.protocol import Model
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.options import MOST_STEPS, Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.checks import (
    require_distinct_names,
    require_not_before,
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
from debjax.simulation.switches import unlocated_switches

# About how many steps a culture takes to settle again after a dose or an event.
_STEPS_PER_EVENT = 64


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
    integrator = integrator_for(model, tolerance, solver, SIMULATION_TOLERANCE)
    if _is_traced(run, times):
        _warn_of_unlocated_switches(run)
        moving = _is_traced(t0, times)
        integrator = _with_steps_for_events(integrator, run, t0, times)

        def attempt(chosen: Integrator) -> list[Trajectory]:
            return solve([run], [times], chosen, with_endings=True, moving_times=moving)

    else:
        # With no derivative to come, a higher limit on the steps needs no new compilation.
        def attempt(chosen: Integrator) -> list[Trajectory]:
            return solve([run], [times], chosen.forward_only(), with_endings=True)

    return integrator.with_enough_steps(attempt, _reached_step_limit)[1][0]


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


def _with_steps_for_events(integrator: Integrator, run: Run, t0: Any, times: Any) -> Integrator:
    """Allow for the events that can be counted, since a traced solve cannot be tried again."""
    count = sum(len(table.time) for table in run.doses)
    for event in run.events:
        if event.time is not None:
            count += len(event.time)
        elif event.every is not None and not _is_traced(event.every, t0, times):
            count += min((times.max() - t0) / event.every, MOST_STEPS)
    # A power of 2 lets runs with similar numbers of events share their compiled code.
    needed = 2 ** math.ceil(math.log2(1 + _STEPS_PER_EVENT * count))
    return Integrator(float(integrator.tolerance), integrator.solver, max_steps=needed)


def _warn_of_unlocated_switches(run: Run) -> None:
    if places := unlocated_switches(run):
        warnings.warn(
            f"the solver cannot locate where this model's rates jump: {'; '.join(places)}. The "
            "values are right, but a derivative misses how that jump moves. Write it with "
            "jnp.where and a comparison, outside any loop.",
            stacklevel=4,
        )


def _reached_step_limit(trajectories: Sequence[Trajectory], _: int) -> bool:
    status = trajectories[0].status
    return not is_traced(status) and bool(status == Status.STEP_LIMIT)


def _is_traced(*trees: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(trees)))

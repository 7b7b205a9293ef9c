"""One function that runs a model, a study or a fitted result."""

from collections.abc import Mapping, Sequence
from typing import cast, overload

import diffrax
import numpy as np
from jaxtyping import ArrayLike

from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.report.kinds import SimulationResult
from debjax.report.locking import locks_out
from debjax.report.result import Result
from debjax.simulation.direct import simulate_model
from debjax.simulation.events import Event, Transfer
from debjax.simulation.schedules import Dose, Schedule
from debjax.simulation.solve import Trajectory
from debjax.study.study import Study
from debjax.workflows.common.arguments import Location
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import open_target
from debjax.workflows.prediction.predict import predict

type Numbers = ArrayLike | Sequence[float]
type StudyValue = Numbers | Schedule | Distribution | str | Mapping[str, object]
"""What a study takes for a name: a number, a schedule, a distribution, a formula or a table."""


@overload
def simulate(
    target: Model,
    times: Numbers | None = None,
    *,
    parameters: Mapping[str, Numbers | Schedule] | None = None,
    initial: Mapping[str, Numbers | Distribution] | None = None,
    doses: Sequence[Dose] = (),
    events: Sequence[Event | Transfer] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    experiment: None = None,
    seed: int = 0,
    out: None = None,
) -> Trajectory: ...


@overload
def simulate(
    target: Study | Result | Location,
    times: Numbers | None = None,
    *,
    parameters: Mapping[str, StudyValue] | None = None,
    initial: Mapping[str, StudyValue] | None = None,
    doses: Sequence[Dose] = (),
    events: Sequence[Event | Transfer] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    experiment: str | None = None,
    seed: int = 0,
    out: Location | None = None,
) -> SimulationResult: ...


@locks_out
def simulate(
    target: Model | Study | Result | Location,
    times: Numbers | None = None,
    *,
    parameters: Mapping[str, StudyValue] | None = None,
    initial: Mapping[str, StudyValue] | None = None,
    doses: Sequence[Dose] = (),
    events: Sequence[Event | Transfer] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    experiment: str | None = None,
    seed: int = 0,
    out: Location | None = None,
) -> Trajectory | SimulationResult:
    """Run a model, a study at its starting values, or a fitted culture with 95% bands.

    Args:
        target: a `Model`; or a `Study`, a `Result`, a built-in model's name, a study file or a
            result folder.
        times: when to give the outputs, in any order. By default, the span of the data or else
            the model's usual duration.
        parameters: values or schedules to use in place of the target's.
        initial: starting states to use in place of the target's, and the starting time `t`.
        doses: additions during the run.
        events: events and transfers during the run. Those that are due together happen in
            their order. For a study, they are added to its own, and its transfers come last.
        solver: a diffrax solver to use in place of `Rodas4`.
        tolerance: the solver's relative tolerance; by default 1e-8, or 1e-6 on a grid.
        experiment: which of a study's experiments to run.
        seed: for the bands.
        out: a folder to save the result in.

    Returns:
        For a `Model`, a `Trajectory`; the call is then pure JAX, for `jit`, `vmap` and derivatives
        by any number in it. Otherwise a `SimulationResult`, which has been checked against a
        tighter tolerance. Both have `t` and `outputs`.

    Examples:
        >>> import debjax
        >>> run = simulate(debjax.model("monod"), [0, 12])
        >>> bool(run.ok), round(float(run.outputs["x1"][-1]), 5)
        (True, 13.51741)
    """
    if isinstance(events, Event | Transfer):
        raise InputError("events takes a list. Put the event in square brackets.")
    if isinstance(target, Model):
        if out is not None or experiment is not None:
            raise InputError("out and experiment are for a study. Pass debjax.Study(model).")
        # The overload above narrows these for a model.
        values, starts = (cast(dict, dict(given or {})) for given in (parameters, initial))
        if times is None:
            times = starts.get("t", 0.0) + np.linspace(0, target.duration, 201)
        return simulate_model(
            target,
            times,
            parameters=values,
            initial=starts,
            doses=doses,
            events=events,
            solver=solver,
            tolerance=tolerance,
        )

    opened = open_target(
        target, parameters, initial, doses=doses, events=events, solver=solver, tolerance=tolerance
    )
    return predict(Job("simulate", opened.compiled, seed, out), opened, times, experiment)

"""One function that runs a model, a study or a fitted result."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import numpy as np

from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.report.result import Result
from debjax.simulation.schedules import Dose
from debjax.simulation.solve import simulate_model
from debjax.study.study import Study
from debjax.workflows.common.arguments import Location
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import open_target
from debjax.workflows.prediction.predict import predict


def simulate(
    target: Model | Study | Result | Location,
    times: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    doses: Sequence[Dose] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    experiment: str | None = None,
    seed: int = 0,
    out: Location | None = None,
) -> Any:
    """Run a model, a study at its starting values, or a fitted culture with 95% bands.

    Args:
        target: a `Model`; or a `Study`, a `Result`, a built-in model's name, a study file or a
            result folder.
        times: when to give the outputs, in any order. By default, the span of the data or else
            the model's usual duration.
        parameters: values or schedules to use in place of the target's.
        initial: starting states to use in place of the target's, and the starting time `t`.
        doses: additions during the run.
        solver: a diffrax solver to use in place of `Rodas4`.
        tolerance: the solver's relative tolerance; by default 1e-8, or 1e-6 on a grid.
        experiment: which of a study's experiments to run.
        seed: for the bands.
        out: a folder to save the result in.

    Returns:
        For a `Model`, a `Trajectory`; the call is then pure JAX, for `jit`, `vmap` and derivatives
        by anything but a time. Otherwise a `Result`, which has been checked against a tighter
        tolerance. Both have `t` and `outputs`.

    Examples:
        >>> import debjax
        >>> run = simulate(debjax.model("monod"), [0, 12])
        >>> bool(run.ok), round(float(run.outputs["x1"][-1]), 5)
        (True, 13.51741)
    """
    parameters, initial = dict(parameters or {}), dict(initial or {})
    if isinstance(target, Model):
        if out is not None or experiment is not None:
            raise InputError("out and experiment are for a study. Pass debjax.Study(model).")
        if times is None:
            times = initial.get("t", 0.0) + np.linspace(0, target.duration, 201)
        return simulate_model(
            target,
            times,
            parameters=parameters,
            initial=initial,
            doses=doses,
            solver=solver,
            tolerance=tolerance,
        )

    opened = open_target(
        target, parameters, initial, doses=doses, solver=solver, tolerance=tolerance
    )
    return predict(Job("simulate", opened.compiled, seed, out), opened, times, experiment)

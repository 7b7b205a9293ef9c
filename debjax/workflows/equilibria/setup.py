"""A target under constant conditions, ready for the analysis of its equilibria."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.equilibria.boundary_faces import BoundaryFace, BoundaryFaces
from debjax.dynamics.problem import ContinuationProblem
from debjax.errors import InputError
from debjax.inference.experiment import INITIAL, Experiment
from debjax.inference.uncertainty.propagate import Draws, Linearised
from debjax.models.protocol import has_events
from debjax.numerics.nonlinear.coordinates import ContinuationParameter
from debjax.support.advice import for_caller
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import rising_range
from debjax.workflows.common.targets import Target


@dataclasses.dataclass(frozen=True)
class ConstantCulture:
    """One experiment of a target, with the `axes` free and all else constant."""

    target: Target
    index: int
    axes: tuple[ContinuationParameter, ...]

    @property
    def experiment(self) -> Experiment:
        """The experiment as the study gives it."""
        return self.target.compiled.problem.experiments[self.index]

    @functools.cached_property
    def faces(self) -> BoundaryFaces:
        """The invariant boundary faces of the model, at the target's central values."""
        return BoundaryFaces(self.continuation_problem())

    @functools.cached_property
    def finer_faces(self) -> BoundaryFaces:
        """The boundary faces with each cell of the model's grids cut in two."""
        return BoundaryFaces(self.continuation_problem(1))

    def continuation_problem(self, refinements: int = 0) -> ContinuationProblem:
        """Write the model as a function of all the numbers that its rates could depend on."""
        experiment, uncertainty = self.experiment, self.target.uncertainty()
        values = np.asarray(
            self.target.compiled.problem.free_parameters.untransform(uncertainty.centre)
        )
        model, computed = experiment.model, dict(experiment.formulas)
        given = {name: parameter.value for name, parameter in model.parameters().items()}
        given |= experiment.fixed | {name: values[i] for name, i in experiment.estimated}
        constants = {
            name: float(value)
            for name, value in given.items()
            if name not in computed and eqx.is_array_like(value) and np.ndim(value) == 0
            if math.isfinite(value)
        }

        def build(numbers: Array) -> AutonomousSystem:
            held = experiment.holding(dict(zip(constants, numbers, strict=True)))
            return AutonomousSystem(held.run(held.constants(jnp.asarray(values))), refinements)

        problem = ContinuationProblem(build, constants, self.axes)
        if not refinements and not problem.call(_is_autonomous):
            raise InputError(
                f"{self.target.compiled.raw.source}: the model's rates depend on the time, so it "
                "has no equilibria. Use simulate."
            )
        return problem

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Give the model's constants for each of some draws, if the target is a posterior."""
        uncertainty, problem = self.target.uncertainty(), self.faces.problem
        if not isinstance(uncertainty, Draws) or len(uncertainty.vectors) < 2 or not count:
            return None
        vectors = rng.permutation(uncertainty.vectors)[:count]
        values = np.asarray(self.target.compiled.problem.free_parameters.untransform(vectors))
        rows = np.tile(problem.constants, (len(values), 1))
        for name, i in self.experiment.estimated:
            rows[:, problem.names.index(name)] = values[:, i]
        return rows

    def covariance(self) -> np.ndarray | None:
        """Give the constants' covariance, for a fit or for a posterior too slow to survey."""
        uncertainty, problem = self.target.uncertainty(), self.faces.problem
        if problem.is_large and (rows := self.draws(4000, np.random.default_rng(0))) is not None:
            return np.cov((rows - rows[0]).T)
        if not isinstance(uncertainty, Linearised):
            return None
        logged = self.target.compiled.problem.free_parameters.logged
        jacobian = np.zeros((len(problem.names), len(logged)))
        for name, i in self.experiment.estimated:
            row = problem.names.index(name)
            jacobian[row, i] = problem.constants[row] if logged[i] else 1.0
        return jacobian @ uncertainty.covariance @ jacobian.T

    def labels(self, names: Sequence[str]) -> dict[str, dict[str, str]]:
        """Give the unit and meaning of each of these names."""
        known, units = self.target.compiled.model_labels, self.target.compiled.units
        return {
            k: dataclasses.asdict(known[k])
            if k in known
            else {"unit": units.get(k, ""), "meaning": ""}
            for k in names
        }

    @property
    def states(self) -> list[str]:
        """The states worth showing: those that are measured, if there are any."""
        states, outputs = self.experiment.model.states(), self.faces.problem.output_names
        names = [name for name in states if name in outputs]
        return [name for name in names if not states[name].hidden] or names


def hold(
    target: Target, experiment: str | None, ranges: Mapping[str, Any]
) -> tuple[ConstantCulture, list[Finding]]:
    """Check that the target can have equilibria, and that it can take these ranges."""
    axes = tuple(
        ContinuationParameter(name, *rising_range(ends, name)) for name, ends in ranges.items()
    )
    if axes:
        for end in (0, 1):
            target.changed({axis.name: float(axis.value(axis.ends[end])) for axis in axes})
        target = target.changed({axis.name: float(axis.value(axis.spread(1)[0])) for axis in axes})
    index, findings = target.experiment(experiment)
    held, source = ConstantCulture(target, index, axes), target.compiled.raw.source
    chosen = held.experiment
    for axis in axes:
        if axis.name not in chosen.fixed:
            raise InputError(
                f"{source}: {axis.name} cannot be varied. Name a parameter or initial.STATE."
            )
    if has_events(chosen.model):
        raise InputError(
            f"{source}: the model's states jump at events, so it has no equilibria. Use simulate, "
            "or the smooth model that it refines."
        )
    if arrays := [name for name in chosen.model.states() if name in target.compiled.parsed.shapes]:
        raise InputError(
            f'{source}: equilibria are reported for states that are one number, and "{arrays[0]}" '
            "is an array. Use simulate, or give each element a state of its own."
        )
    moving = [k for k in (*chosen.schedules, *dict(chosen.changing)) if not k.startswith(INITIAL)]
    if moving:
        name = moving[0]
        example = for_caller(shell=f"--set {name}=VALUE", python=f'parameters={{"{name}": VALUE}}')
        raise InputError(
            f"{source}: {name} changes with time, and equilibria need constant conditions. Give "
            f"it one value, as with {example}."
        )
    if chosen.doses:
        findings.append(Finding("doses-left-out"))
    return held, findings + target.inherited()


def continuum(face: BoundaryFace) -> Finding:
    """Warn of equilibria that are not isolated."""
    return Finding("equilibria-not-isolated", absent=sorted(face.absent))


def complex_pairs(numbers: np.ndarray) -> list[list[float]]:
    """Write each complex number as its real and imaginary parts, for JSON."""
    return [[number.real, number.imag] for number in numbers.tolist()]


def _is_autonomous(problem: ContinuationProblem) -> Array:
    """Say whether the rates are the same at many times, at a state near the start.

    The state is moved off the start, where a rate may happen to be 0. The times are unevenly
    spaced and irrational, so that a periodic rate cannot be the same at them all.
    """
    autonomous = problem.build(jnp.asarray(problem.constants))
    system, y = (
        autonomous.system,
        autonomous.unpack(1.1 * autonomous.start + 0.1 * autonomous.scale),
    )
    times = system.run.t0 + autonomous.model.duration * jnp.linspace(0, 1, 30) ** 3 * math.e
    rates = jax.lax.map(lambda t: autonomous.pack(system.rates(t, y, t)), times)
    return ((rates == rates[0]) | jnp.isnan(rates)).all()

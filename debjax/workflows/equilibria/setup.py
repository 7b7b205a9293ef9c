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
class Held:
    """One experiment of a target, with the `axes` free and all else constant."""

    target: Target
    index: int
    axes: tuple[ContinuationParameter, ...]

    @property
    def experiment(self) -> Experiment:
        """As the study gives it."""
        return self.target.compiled.problem.experiments[self.index]

    @functools.cached_property
    def faces(self) -> BoundaryFaces:
        """Those of the family at the target's central values."""
        return BoundaryFaces(self.family())

    @functools.cached_property
    def finer_faces(self) -> BoundaryFaces:
        """The same with each cell cut in two."""
        return BoundaryFaces(self.family(1))

    def family(self, refinements: int = 0) -> ContinuationProblem:
        """Its constants are all the numbers that the rates could depend on."""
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

        family = ContinuationProblem(build, constants, self.axes)
        if not refinements and not family.call(_is_autonomous):
            raise InputError(
                f"{self.target.compiled.raw.source}: the model's rates depend on the time, so it "
                "has no equilibria. Use simulate."
            )
        return family

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """The family's constants for draws of a posterior, if the target is one."""
        uncertainty, family = self.target.uncertainty(), self.faces.family
        if not isinstance(uncertainty, Draws) or len(uncertainty.vectors) < 2 or not count:
            return None
        vectors = rng.permutation(uncertainty.vectors)[:count]
        values = np.asarray(self.target.compiled.problem.free_parameters.untransform(vectors))
        rows = np.tile(family.constants, (len(values), 1))
        for name, i in self.experiment.estimated:
            rows[:, family.names.index(name)] = values[:, i]
        return rows

    def covariance(self) -> np.ndarray | None:
        """Of the family's constants, if the target is a fit, or a posterior too slow to survey."""
        uncertainty, family = self.target.uncertainty(), self.faces.family
        if family.is_large and (rows := self.draws(4000, np.random.default_rng(0))) is not None:
            return np.cov((rows - rows[0]).T)
        if not isinstance(uncertainty, Linearised):
            return None
        logged = self.target.compiled.problem.free_parameters.logged
        slopes = np.zeros((len(family.names), len(logged)))
        for name, i in self.experiment.estimated:
            row = family.names.index(name)
            slopes[row, i] = family.constants[row] if logged[i] else 1.0
        return slopes @ uncertainty.covariance @ slopes.T

    def labels(self, names: Sequence[str]) -> dict[str, dict[str, str]]:
        """The unit and meaning of each of these names."""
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
        states, outputs = self.experiment.model.states(), self.faces.family.output_names
        names = [name for name in states if name in outputs]
        return [name for name in names if not states[name].hidden] or names


def hold(
    target: Target, experiment: str | None, ranges: Mapping[str, Any]
) -> tuple[Held, list[Finding]]:
    """Check that the target can have equilibria, and that it can take these ranges."""
    axes = tuple(
        ContinuationParameter(name, *rising_range(ends, name)) for name, ends in ranges.items()
    )
    if axes:
        for end in (0, 1):
            target.changed({axis.name: float(axis.value(axis.ends[end])) for axis in axes})
        target = target.changed({axis.name: float(axis.value(axis.spread(1)[0])) for axis in axes})
    index, findings = target.experiment(experiment)
    held, source = Held(target, index, axes), target.compiled.raw.source
    chosen = held.experiment
    for name in (axis.name for axis in axes if axis.name not in chosen.fixed):
        raise InputError(f"{source}: {name} cannot be varied. Name a parameter or initial.STATE.")
    if has_events(chosen.model):
        raise InputError(
            f"{source}: the model's states jump at events, so it has no equilibria. Use simulate, "
            "or the smooth model that it refines."
        )
    moving = [*chosen.schedules, *(name for name, _ in chosen.changing)]
    for name in (name for name in moving if not name.startswith(INITIAL)):
        example = for_caller(shell=f"--set {name}=VALUE", python=f'parameters={{"{name}": VALUE}}')
        raise InputError(
            f"{source}: {name} changes with time, and equilibria need constant conditions. Give "
            f"it one value, as with {example}."
        )
    if chosen.doses:
        findings.append(Finding("doses-left-out"))
    return held, findings + target.inherited()


def continuum(face: BoundaryFace) -> Finding:
    """The warning for equilibria that are not isolated."""
    return Finding("equilibria-not-isolated", absent=sorted(face.absent))


def complex_pairs(numbers: np.ndarray) -> list[list[float]]:
    """For JSON."""
    return [[number.real, number.imag] for number in numbers.tolist()]


def _is_autonomous(family: ContinuationProblem) -> Array:
    flat = family.build(jnp.asarray(family.constants))
    system, y = flat.system, flat.unpack(1.1 * flat.start + 0.1 * flat.scale)
    times = system.run.t0 + flat.model.duration * jnp.linspace(0, 1, 30) ** 3 * math.e
    rates = jax.lax.map(lambda t: flat.pack(system.rates(t, y, t)), times)
    return ((rates == rates[0]) | jnp.isnan(rates)).all()

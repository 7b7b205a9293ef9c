"""Unknowns, experiments and observations together: from a vector to a log density."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.conditions import Assay
from debjax.inference.density import Density, Outcomes, obstacle_to_lowering
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.kalman import ObservationSchedule
from debjax.inference.likelihood.observation import Observation
from debjax.inference.parameters.free import FreeParameters, Vector
from debjax.inference.programs import Program, Vectors
from debjax.inference.stacking import Stacking, stack_up
from debjax.models.protocol import has_grid
from debjax.numerics.llvm import LANES
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import Trajectory, solve
from debjax.support.trees import take


class Evaluation(eqx.Module):
    """The model against the data. `log_density` is minus infinity where a solve failed.

    `predicted` and `sd` are for each measurement once the earlier ones are known. `course` and
    `course_sd` are the model's alone, and differ from those only where residuals are correlated.
    Under process noise a model has no course of its own, and they are the same.
    """

    predicted: list[Float[np.ndarray, " _points"]]
    sd: list[Float[np.ndarray, " _points"]]
    log_likelihood: list[Float[np.ndarray, " _points"]]
    log_prior: Float[np.ndarray, " unknowns"]
    log_density: Float[np.ndarray, ""]
    status: Int[np.ndarray, ""]
    steps: Int[np.ndarray, ""]
    spill: Float[np.ndarray, ""]
    breaches: dict[str, Bool[np.ndarray, ""]]
    cases: list[Int[np.ndarray, " _cases"]]  # the status of each, for each assay
    course: list[Float[np.ndarray, " _points"]]
    course_sd: list[Float[np.ndarray, " _points"]]


class Problem(eqx.Module):
    """Everything that inference needs.

    Attributes:
        timetables: if there is process noise. Their series then go through a filter.
        counted: which measurements of each series add to the log density, if not all do.
    """

    free_parameters: FreeParameters = eqx.field(static=True)
    experiments: tuple[Experiment, ...]
    observations: tuple[Observation, ...]
    integrator: Integrator
    assays: tuple[Assay, ...] = ()
    timetables: tuple[ObservationSchedule, ...] = ()
    counted: tuple[Bool[np.ndarray, " _moments"], ...] = ()

    @property
    def points(self) -> int:
        """The number of measurements."""
        return sum(len(observation.values) for observation in self.observations)

    @property
    def has_grid(self) -> bool:
        """Whether the model has a state on a grid."""
        return has_grid(self.experiments[0].model)

    @property
    def stacking(self) -> Stacking:
        """Its experiments and series, arranged for compiled code."""
        parts = self.experiments, self.observations, self.counted, self.assays, self.timetables
        return _stacking(_Same(self.free_parameters, *parts))

    @property
    def obstacle(self) -> str | None:
        """Why XLA runs its solves, as in "because ...", or `None` if LLVM lowers them."""
        return _obstacle(_Same(self.stacking, self.integrator))

    @property
    def density(self) -> Density:
        """Its log density as a JAX function."""
        prior = self.free_parameters.log_prior
        return Density(self.stacking.stacks, prior, self.integrator, lanes=not self.obstacle)

    def program(self, function: Callable[[Density, Vector], Any], cost: int = 1) -> Program:
        """Compile a function of the density, which takes `cost` runs of each experiment."""
        return _program(_Same(self, function), cost)

    def width(self, cost: int = 1) -> int:
        """How many vectors fill the SIMD lanes, if each takes `cost` runs of each experiment."""
        runs = cost * len(self.experiments)
        return 1 if self.obstacle or runs >= LANES**2 else LANES // math.gcd(LANES, runs)

    def with_integrator(self, integrator: Integrator) -> Self:
        """The same problem, solved differently."""
        return dataclasses.replace(self, integrator=integrator)

    def with_tolerance(self, tolerance: float) -> Self:
        """The same problem at another tolerance."""
        return self.with_integrator(self.integrator.at(tolerance))

    def blind_after(self, ends: Sequence[float]) -> Self:
        """The same, with filters that learn nothing after the end given for their experiment."""
        blind = (
            dataclasses.replace(one, until=np.asarray(ends[one.experiment], float))
            for one in self.timetables
        )
        return dataclasses.replace(self, timetables=tuple(blind))

    def with_enough_steps(self, vector: Vector) -> Self:
        """The same problem, with a step limit well above what `vector` needs."""

        def attempt(integrator: Integrator) -> Evaluation:
            return evaluate_one(self.with_integrator(integrator), vector)

        def near_limit(result: Evaluation, limit: int) -> bool:
            return bool(result.steps > limit / 4 or result.status == Status.STEP_LIMIT)

        return self.with_integrator(self.integrator.with_enough_steps(attempt, near_limit)[0])

    def trajectory(self, vector: Vector, experiment: int, times: Any) -> Trajectory:
        """One experiment's course."""
        chosen = self.experiments[experiment]
        run = chosen.run(chosen.constants(self.free_parameters.untransform(vector)))
        return solve([run], [times], self.integrator)[0]

    def evaluation(self, outcomes: Outcomes) -> Evaluation:
        """Sort NumPy `outcomes`, which have a leading axis of vectors, by series."""
        stacking, stacks = self.stacking, outcomes.stacks
        points, terms = [], []
        for observation, place in zip(self.observations, stacking.series, strict=True):
            stack, member, _ = stacking.experiments[observation.experiment]
            points.append(stacks[stack].points[:, member, :, place.points])
            terms.append(stacks[stack].log_likelihood[:, member, place.moments])
        cases, breaches = [], {}
        for assay, place in zip(self.assays, stacking.assays, strict=True):
            stack, member, _ = stacking.experiments[assay.experiment]
            cases.append(stacks[stack].cases[place][:, member])
        for rule, broken in (pair for one in stacks for pair in one.breaches.items()):
            breaches[rule] = broken.any(axis=1) | breaches.get(rule, False)
        predicted, sd, course, course_sd = ([one[:, row] for one in points] for row in range(4))
        return Evaluation(
            predicted=predicted,
            sd=sd,
            log_likelihood=terms,
            log_prior=np.asarray(outcomes.log_prior),
            log_density=np.asarray(outcomes.log_density),
            status=np.asarray(outcomes.status),
            steps=np.hstack([one.steps for one in stacks]).max(axis=1),
            spill=np.hstack([one.spill for one in stacks]).max(axis=1),
            breaches=breaches,
            cases=cases,
            course=course,
            course_sd=course_sd,
        )

    def fault(self, evaluation: Evaluation) -> str:
        """Why the log density is not finite."""
        for assay, statuses in zip(self.assays, evaluation.cases, strict=True):
            for case in np.flatnonzero(statuses):
                return f"at {assay.describe(int(case))}, {Status(int(statuses[case])).reason}"
        status = Status(int(evaluation.status))
        return status.reason if status else "a prediction or a noise scale is out of range"


class _Same:
    """A key for a cache, which is equal to another that holds the very same objects."""

    def __init__(self, *parts: Any):
        self.parts, self._identities = parts, tuple(map(id, parts))

    def __hash__(self) -> int:
        return hash(self._identities)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._identities == other._identities


# A problem cannot be changed, so what was worked out for the last few is still right.
@functools.lru_cache(16)
def _stacking(key: _Same) -> Stacking:
    free_parameters, experiments, observations, counted, assays, timetables = key.parts
    counted = counted or [np.ones(len(one.moments), bool) for one in observations]
    return stack_up(free_parameters.logged, experiments, observations, counted, assays, timetables)


@functools.lru_cache(16)
def _obstacle(key: _Same) -> str | None:
    stacking, integrator = key.parts
    return obstacle_to_lowering(stacking.stacks, integrator.forward_only())


@functools.lru_cache(16)
def _program(key: _Same, cost: int) -> Program:
    problem, function = key.parts
    return Program(function, problem.density.forward_only(), problem.width(cost))


@eqx.filter_jit
def log_density(density: Density, vector: Vector) -> Float[Array, ""]:
    """The log density alone, for JAX to transform."""
    return density(jnp.asarray(vector)).log_density


def outcomes(problem: Problem, vectors: Vectors, threads: bool = True) -> Outcomes:
    """The density at each vector, by the one program that every analysis shares."""
    return problem.program(Density.__call__)(vectors, threads)


def evaluate_all(problem: Problem, vectors: Vectors) -> Evaluation:
    """The model against the data for each vector, as NumPy arrays with a leading axis."""
    return problem.evaluation(outcomes(problem, vectors))


def evaluate_one(problem: Problem, vector: Vector) -> Evaluation:
    """The same for one vector."""
    return take(evaluate_all(problem, np.asarray(vector)[None]), 0)


def map_vectors(function: Any, problem: Problem, vectors: Vectors, *args: Any) -> Any:
    """Stack `function(problem, vector, *args)` over `vectors`, on all cores.

    It is traced with the whole problem, so it suits a function of one of the experiments. The
    function may take derivatives of a solve in forward mode only.
    """
    forwards = problem.with_integrator(problem.integrator.forward_only())
    width = LANES if len(vectors) >= LANES and not problem.obstacle else 1
    return Program(_applied, (function, forwards, args), width)(vectors)


def _applied(shared: tuple[Any, Problem, tuple], vector: Vector) -> Any:
    function, problem, args = shared
    return function(problem, vector, *args)

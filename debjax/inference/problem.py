"""Free parameters, experiments and observations together: from a vector to a log density."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.density import Density, Outcomes, obstacle_to_lowering
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.inference.parameters.free import FreeParameters, Vector
from debjax.inference.predictors.interface import Predictor
from debjax.inference.predictors.traits import TraitPredictor
from debjax.inference.programs import Program, Vectors
from debjax.inference.stacking import Stacking, stack_up
from debjax.models.inspection import grid_cells
from debjax.numerics.llvm import LANES
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import Trajectory, solve
from debjax.support.trees import take


class Evaluation(eqx.Module):
    """The model against the data, at one vector or with a leading axis of vectors.

    Attributes:
        predicted: for each series, each measurement's expected value given the earlier ones.
        sd: the scale of the noise about those values.
        log_likelihood: for each series, that of each independent measurement.
        log_prior: of each free parameter, on the scale of the vector.
        log_density: the sum of the last two. It is minus infinity where a solve failed.
        status: the worst `Status` of the solves.
        steps: the most steps that one of them took.
        spill: the largest share of a population that the end of a grid held back.
        breaches: for each of the model's constraints, whether it is violated.
        cases: for each predictor that has cases, by its index, the `Status` of each.
        course: for each series, the model's own values. They differ from `predicted` only where
            residuals are correlated.
        course_sd: the scale of the noise about those values.
    """

    predicted: list[Float[np.ndarray, " _points"]]
    sd: list[Float[np.ndarray, " _points"]]
    log_likelihood: list[Float[np.ndarray, " _points"]]
    log_prior: Float[np.ndarray, " parameters"]
    log_density: Float[np.ndarray, ""]
    status: Int[np.ndarray, ""]
    steps: Int[np.ndarray, ""]
    spill: Float[np.ndarray, ""]
    breaches: dict[str, Bool[np.ndarray, ""]]
    cases: dict[int, Int[np.ndarray, " _cases"]]
    course: list[Float[np.ndarray, " _points"]]
    course_sd: list[Float[np.ndarray, " _points"]]


class Problem(eqx.Module):
    """A study as inference sees it: arrays and functions, with no files, units or labels.

    Attributes:
        free_parameters: what is estimated, with priors and bounds.
        experiments: the cultures, each as a function of the free parameters.
        observations: the series. Each names its experiment and its predictor by their indices.
        integrator: the solver and its tolerance.
        predictors: the ways in which the experiments are solved for those series.
        counted: which measurements of each series add to the log density, if not all do.
        most_refinements: how often an analysis may choose to cut each cell of a grid in two.
    """

    free_parameters: FreeParameters = eqx.field(static=True)
    experiments: tuple[Experiment, ...]
    observations: tuple[Observation, ...]
    integrator: Integrator
    predictors: tuple[Predictor, ...]
    counted: tuple[Bool[np.ndarray, " _moments"], ...] = ()
    most_refinements: int = eqx.field(static=True, default=0)

    @property
    def points(self) -> int:
        """The number of measurements."""
        return sum(len(observation.values) for observation in self.observations)

    @property
    def has_grid(self) -> bool:
        """Whether the model has a state on a grid, or cohorts that are refined as one is."""
        return grid_cells(self.experiments[0].model) > 0

    @property
    def has_no_runs(self) -> bool:
        """Whether all its data are single values and curves, which only a broken rule can fail."""
        return bool(self.predictors) and all(isinstance(p, TraitPredictor) for p in self.predictors)

    @property
    def may_refine(self) -> bool:
        """Whether an analysis may choose a finer grid than this."""
        return self.integrator.refinements < self.most_refinements

    @property
    def stacking(self) -> Stacking:
        """The experiments and series, arranged for compiled code."""
        parts = self.experiments, self.observations, self.counted, self.predictors
        return _stacking(_IdentityKey(self.free_parameters, *parts))

    @property
    def obstacle(self) -> str | None:
        """The reason why XLA must compile its solves, or `None` if LLVM can."""
        return _obstacle(_IdentityKey(self.stacking, self.integrator))

    @property
    def in_lanes(self) -> bool:
        """Whether several of its solves run side by side in SIMD lanes."""
        return not (self.integrator.is_explicit or self.obstacle)

    @property
    def density(self) -> Density:
        """The log density as a pytree that JAX can call."""
        prior = self.free_parameters.log_prior
        return Density(self.stacking.stacks, prior, self.integrator, vectorised=self.in_lanes)

    def predictors_of_kind[P: Predictor](self, kind: type[P]) -> dict[int, P]:
        """Pick out the predictors of one class, by their indices."""
        return {i: one for i, one in enumerate(self.predictors) if isinstance(one, kind)}

    def is_single_value(self, observation: Observation) -> bool:
        """Tell whether a series is one number that follows from the parameters without a run."""
        is_trait = isinstance(self.predictors[observation.predictor], TraitPredictor)
        return is_trait and len(observation.values) == 1

    def series_of(self, predictor: int) -> list[int]:
        """List the indices of the series that one of the predictors predicts."""
        return [i for i, one in enumerate(self.observations) if one.predictor == predictor]

    def program(self, function: Callable[[Density, Vector], Any], cost: int = 1) -> Program:
        """Compile a function of the density, which takes `cost` runs of each experiment."""
        return _program(_IdentityKey(self, function), cost)

    def width(self, cost: int = 1) -> int:
        """Count the vectors that fill the SIMD lanes, at `cost` runs of each experiment."""
        runs = cost * len(self.experiments)
        if not self.in_lanes or runs >= LANES**2:  # with so many runs, few lanes are left empty
            return 1
        return LANES // math.gcd(LANES, runs)  # the fewest whose runs are a multiple of the lanes

    def with_integrator(self, integrator: Integrator) -> Self:
        """Copy the problem with another solver or other settings of it."""
        return dataclasses.replace(self, integrator=integrator)

    def refined(self) -> Self:
        """Copy the problem with each cell of its grids cut in two."""
        return self.with_integrator(self.integrator.finer())

    def with_tolerance(self, tolerance: float) -> Self:
        """Copy the problem with another relative tolerance."""
        return self.with_integrator(self.integrator.at(tolerance))

    def blind_after(self, ends: Sequence[float]) -> Self:
        """Make every filter learn nothing after the time that `ends` gives for its experiment."""
        blind = tuple(one.blind_after(ends[one.experiment]) for one in self.predictors)
        return dataclasses.replace(self, predictors=blind)

    def with_enough_steps(self, vector: Vector) -> Self:
        """Copy the problem with a step limit well above what `vector` needs."""

        def attempt(integrator: Integrator) -> Evaluation:
            return evaluate_one(self.with_integrator(integrator), vector)

        def near_limit(result: Evaluation, limit: int) -> bool:
            return bool(result.steps > limit / 4 or result.status == Status.STEP_LIMIT)

        return self.with_integrator(self.integrator.with_enough_steps(attempt, near_limit)[0])

    def trajectory(self, vector: Vector, experiment: int, times: Any) -> Trajectory:
        """Solve the experiment that has this index, and read it at the `times`."""
        chosen = self.experiments[experiment]
        constants = chosen.constants(self.free_parameters.untransform(vector))
        return solve([chosen.run(constants, self.integrator)], [times], self.integrator)[0]

    def evaluation(self, outcomes: Outcomes) -> Evaluation:
        """Sort NumPy `outcomes`, which have a leading axis of vectors, by series."""
        stacking, stacks = self.stacking, outcomes.stacks
        points, terms = [], []
        for observation, place in zip(self.observations, stacking.series, strict=True):
            stack, member, *_ = stacking.experiments[observation.experiment]
            points.append(stacks[stack].points[:, member, :, place.points])
            terms.append(stacks[stack].log_likelihood[:, member, place.moments])
        cases, breaches = {}, {}
        for index, place in stacking.predictors.items():
            stack, member, *_ = stacking.experiments[self.predictors[index].experiment]
            if (statuses := stacks[stack].cases[place]) is not None:
                cases[index] = statuses[:, member]
        for outcome in stacks:
            for constraint, violated in outcome.breaches.items():
                breaches[constraint] = violated.any(axis=1) | breaches.get(constraint, False)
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
        """Say why the log density of an `evaluation` is not finite."""
        for index, statuses in evaluation.cases.items():
            if statuses.any():
                case = int(np.flatnonzero(statuses)[0])
                return self.predictors[index].fault(case, Status(int(statuses[case])))
        for index, predictor in self.predictors_of_kind(TraitPredictor).items():
            for i in self.series_of(index) if not evaluation.status else ():
                if (wrong := ~np.isfinite(evaluation.log_likelihood[i])).any():
                    row = int(wrong.argmax())
                    return predictor.misfit(self.observations[i], row, evaluation.course[i][row])
        status = Status(int(evaluation.status))
        return status.reason if status else "a prediction or a noise scale is out of range"


class _IdentityKey:
    """A key for a cache, which is equal to another that holds the very same objects."""

    def __init__(self, *parts: Any):
        self.parts, self._identities = parts, tuple(map(id, parts))

    def __hash__(self) -> int:
        return hash(self._identities)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _IdentityKey) and self._identities == other._identities


# A problem cannot be changed, so what was worked out for the last few is still right.
@functools.lru_cache(16)
def _stacking(key: _IdentityKey) -> Stacking:
    free_parameters, experiments, observations, counted, predictors = key.parts
    counted = counted or [np.ones(len(one.moments), bool) for one in observations]
    return stack_up(free_parameters.logged, experiments, observations, counted, predictors)


@functools.lru_cache(16)
def _obstacle(key: _IdentityKey) -> str | None:
    stacking, integrator = key.parts
    return obstacle_to_lowering(stacking.stacks, integrator.forward_only())


@functools.lru_cache(16)
def _program(key: _IdentityKey, cost: int) -> Program:
    problem, function = key.parts
    return Program(function, problem.density.forward_only(), problem.width(cost))


@eqx.filter_jit
def log_density(density: Density, vector: Vector) -> Float[Array, ""]:
    """Compute the log density alone, for JAX to transform."""
    return density(jnp.asarray(vector)).log_density


def outcomes(problem: Problem, vectors: Vectors, threads: bool = True) -> Outcomes:
    """Evaluate the density at each vector, by the one program that every analysis shares."""
    return problem.program(Density.__call__)(vectors, threads)


def evaluate_all(problem: Problem, vectors: Vectors) -> Evaluation:
    """Compare the model with the data at each vector. The arrays have a leading axis."""
    return problem.evaluation(outcomes(problem, vectors))


def evaluate_one(problem: Problem, vector: Vector) -> Evaluation:
    """Compare the model with the data at one vector."""
    return take(evaluate_all(problem, np.asarray(vector)[None]), 0)


def map_vectors(function: Any, problem: Problem, vectors: Vectors, *args: Any) -> Any:
    """Stack `function(problem, vector, *args)` over `vectors`, on all cores.

    It is traced with the whole problem, so it suits a function of one of the experiments. The
    function may take derivatives of a solve in forward mode only.
    """
    forwards = problem.with_integrator(problem.integrator.forward_only())
    width = LANES if len(vectors) >= LANES and problem.in_lanes else 1
    return Program(_applied, (function, forwards, args), width)(vectors)


def _applied(shared: tuple[Any, Problem, tuple], vector: Vector) -> Any:
    function, problem, args = shared
    return function(problem, vector, *args)

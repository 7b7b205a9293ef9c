"""Unknowns, experiments and observations together: from a vector to a log density."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.assay import Assay, Readings
from debjax.inference.experiment import Experiment
from debjax.inference.kalman import Filter, Timetable
from debjax.inference.observation import Observation
from debjax.inference.parallel import in_parallel
from debjax.inference.unknowns import Unknowns, Vector
from debjax.models.protocol import has_grid
from debjax.numerics.integrator import Integrator
from debjax.numerics.recorder import take
from debjax.numerics.status import Status
from debjax.simulation.solve import Trajectory, solve


class Evaluation(eqx.Module):
    """The model against the data. `log_density` is minus infinity where a solve failed.

    `predicted` and `sd` are for each measurement once the earlier ones are known. `course` and
    `course_sd` are the model's alone, and differ from those only where residuals are correlated.
    Under process noise a model has no course of its own, and they are the same.
    """

    predicted: list[Float[Array, " _points"]]
    sd: list[Float[Array, " _points"]]
    log_likelihood: list[Float[Array, " _points"]]
    log_density: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    spill: Float[Array, ""]
    breaches: dict[str, Bool[Array, ""]]
    cases: list[Int[Array, " _cases"]]  # the status of each, for each assay
    course: list[Float[Array, " _points"]]
    course_sd: list[Float[Array, " _points"]]


class Prediction(NamedTuple):
    """Each series' prediction and `sd`, and the solves behind them."""

    predicted: list[Array]
    sd: list[Array]
    trajectories: list[Trajectory]
    readings: list[Readings]


class Problem(eqx.Module):
    """Everything that inference needs, as a pytree, so that new data need no new compilation.

    It has `timetables` if there is process noise, and their series then go through a filter.
    """

    unknowns: Unknowns = eqx.field(static=True)
    experiments: tuple[Experiment, ...]
    observations: tuple[Observation, ...]
    integrator: Integrator
    assays: tuple[Assay, ...] = ()
    timetables: tuple[Timetable, ...] = ()

    @property
    def points(self) -> int:
        """The number of measurements."""
        return sum(len(observation.values) for observation in self.observations)

    @property
    def has_grid(self) -> bool:
        """Whether the model has a state on a grid."""
        return has_grid(self.experiments[0].model)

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

    def with_room(self, vector: Vector) -> Self:
        """The same problem, with a step limit well above what `vector` needs."""

        def attempt(integrator: Integrator) -> Evaluation:
            return evaluate_one(self.with_integrator(integrator), vector)

        def cramped(result: Evaluation, limit: int) -> bool:
            return bool(result.steps > limit / 4 or result.status == Status.STEP_LIMIT)

        return self.with_integrator(self.integrator.with_room(attempt, cramped)[0])

    def trajectory(self, vector: Vector, experiment: int, times: Any) -> Trajectory:
        """One experiment's course."""
        chosen = self.experiments[experiment]
        run = chosen.run(chosen.constants(self.unknowns.natural(vector)))
        return solve([run], [times], self.integrator)[0]

    def scopes(
        self, vector: Vector, places: Sequence[Any], cases: Sequence[Any] = ()
    ) -> tuple[list[dict[str, Any]], list[Trajectory], list[Readings]]:
        """Every name at each series' `places`, and the solves behind them.

        A place is a time, or the index of a case: one of its assay's own, or of the given `cases`.
        A series that goes through a filter has no names here.
        """
        values, scopes = self.unknowns.natural(vector), {}
        timed = {i: o.experiment for i, o in enumerate(self.observations) if o.assay is None}
        timed = {} if self.timetables else timed
        used = sorted(set(timed.values()))
        members = [[i for i in timed if timed[i] == e] for e in used]
        experiments = [self.experiments[e] for e in used]
        constants = [experiment.constants(values) for experiment in experiments]
        trajectories = solve(
            [one.run(named) for one, named in zip(experiments, constants, strict=True)],
            [jnp.concatenate([places[i] for i in group]) for group in members],
            self.integrator,
        )
        for e, group in enumerate(members):
            scope, offset = experiments[e].scope(constants[e], trajectories[e]), 0
            for i in group:
                scopes[i] = take(scope, slice(offset, offset + len(places[i])))
                offset += len(places[i])
        readings = [
            _read(assay, self.experiments[assay.experiment], values, own, self.integrator)
            for assay, own in zip(self.assays, cases or [a.cases for a in self.assays], strict=True)
        ]
        for i, observation in enumerate(self.observations):
            if observation.assay is not None:
                scopes[i] = take(readings[observation.assay].scope, places[i])
        return [scopes.get(i, {}) for i in range(len(places))], trajectories, readings

    def predict(
        self, vector: Vector, places: Sequence[Any], cases: Sequence[Any] = ()
    ) -> Prediction:
        """Each series at its `places`, which are as for `scopes`."""
        scopes, runs, readings = self.scopes(vector, places, cases)
        series = zip(self.observations, scopes, strict=True)
        pairs = [o.predict(scope) if scope else (jnp.zeros(0), jnp.zeros(0)) for o, scope in series]
        return Prediction(*_apart(pairs), runs, readings)

    @eqx.filter_jit
    def evaluate(self, vector: Vector) -> Evaluation:
        """Solve, and compare with the data."""
        scopes, runs, readings = self.scopes(vector, [o.places for o in self.observations])
        filtered, tracks = self._filtered(vector)
        series, runs = list(enumerate(zip(self.observations, scopes, strict=True))), runs + tracks
        predicted, sd = _apart([filtered.get(i) or o.given_earlier(s) for i, (o, s) in series])
        course, course_sd = _apart([filtered.get(i) or o.predict(s) for i, (o, s) in series])
        pointwise = [
            observation.log_density(centre, scale)
            for observation, centre, scale in zip(self.observations, predicted, sd, strict=True)
        ]
        total = self.unknowns.log_prior(vector).sum() + sum(terms.sum() for terms in pointwise)
        status = jnp.array([Status.OK, *(one.status.max() for one in (*runs, *readings))]).max()
        steps = jnp.array([0, *(solved.steps for solved in runs)]).max()
        total = jnp.where(jnp.isfinite(total) & (status == Status.OK), total, -jnp.inf)
        spills = [x for solved in runs for x in solved.spill.values()]
        spill = jnp.array([0.0, *spills, *(one.spill.max() for one in readings)]).max()
        breaches = {}
        for rule, broken in (pair for one in (*runs, *readings) for pair in one.breaches.items()):
            breaches[rule] = broken.any() | breaches.get(rule, False)
        cases = [one.status for one in readings]
        return Evaluation(
            predicted,
            sd,
            pointwise,
            total,
            status,
            steps,
            spill,
            breaches,
            cases,
            course,
            course_sd,
        )

    def _filtered(self, vector: Vector) -> tuple[dict[int, tuple[Array, Array]], list[Trajectory]]:
        """The prediction and `sd` of each series under process noise, and how the solves went."""
        values, pairs, tracks = self.unknowns.natural(vector), {}, []
        for table in self.timetables:
            one = Filter.of(self.experiments[table.experiment], values, self.observations, table)
            beliefs, surprises, status, steps = one.forecasts(self.integrator)
            pairs |= dict(zip(table.series, one.by_series(surprises), strict=True))
            times = jnp.asarray(table.times)
            breaches = jax.tree.map(jnp.any, jax.vmap(one.run.breaches)(times, beliefs.x))
            tracks.append(Trajectory(times, {}, status, steps, breaches=breaches))
        return pairs, tracks

    def fault(self, evaluation: Evaluation) -> str:
        """Why the log density is not finite."""
        for assay, statuses in zip(self.assays, evaluation.cases, strict=True):
            for case in np.flatnonzero(statuses):
                return f"at {assay.describe(int(case))}, {Status(int(statuses[case])).reason}"
        status = Status(int(evaluation.status))
        return status.reason if status else "a prediction or a noise scale is out of range"


_read = eqx.filter_jit(Assay.read)  # traced once for the several programs that need it


def _apart(pairs: Sequence[tuple[Array, Array]]) -> tuple[list[Array], list[Array]]:
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def evaluate_one(problem: Problem, vector: Vector) -> Evaluation:
    """`Problem.evaluate` as NumPy arrays, by the code that `evaluate_all` compiles."""
    return take(evaluate_all(problem, np.asarray(vector)[None]), 0)


def evaluate_all(problem: Problem, vectors: Float[np.ndarray, "count unknowns"]) -> Evaluation:
    """`Problem.evaluate` for each vector, as NumPy arrays with a leading axis."""
    return map_vectors(Problem.evaluate, problem, vectors)


def map_vectors(function: Any, problem: Problem, vectors: np.ndarray, *args: Any) -> Any:
    """Stack `function(problem, vector, *args)` over `vectors`, on all cores."""
    arrays, static = eqx.partition((problem, args), eqx.is_array)
    leaves, layout = jax.tree.flatten(static)
    frozen, arrays = (function, layout, tuple(leaves)), jax.device_put(arrays)

    def one(vector: np.ndarray) -> Any:
        return jax.device_get(_call(frozen, arrays, vector))

    results = [one(vectors[0]), *in_parallel(one, vectors[1:])]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


@jax.jit(static_argnums=0)
def _call(frozen: Any, arrays: Any, vector: Vector) -> Any:
    function, layout, leaves = frozen
    problem, args = eqx.combine(arrays, jax.tree.unflatten(layout, leaves))
    return function(problem, vector, *args)

"""Series that were measured under several constant conditions, and not along one run."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw
from debjax.dynamics.equilibria.resting import solved_to_rest
from debjax.dynamics.equilibria.steady import steady_obstacle, steady_state
from debjax.inference.experiment import INITIAL, Experiment, readable
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictions, Predictor, SeriesToPredict, read_all
from debjax.numerics.batching import map_rows
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.adjoint import blank_unless_ok
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import solve
from debjax.simulation.varying import SIZE

AT_THE_END = "steady state"
"""The one condition, always 1, of a series that has `duration = inf` and names none."""

type Cases = Float[np.ndarray, "cases names"]


class Readings(eqx.Module):
    """The model under some conditions. Every array has a row for each case.

    Attributes:
        scope: every name that a series can observe. It is NaN in a case that failed.
        status: how the solve ended.
        spill: the largest share of a population that the end of a grid held back.
        breaches: for each of the model's constraints, whether it is violated.
        decay: the rate at which the slowest disturbance of the steady state dies out.
    """

    scope: dict[str, Any]
    status: Int[Array, " cases"]
    spill: Float[Array, " cases"]
    breaches: dict[str, Array]
    decay: Float[Array, " cases"]


class ConditionsPredictor(Predictor):
    """Solves an experiment once for each row of a table of conditions, which is called a case.

    A case is read at its steady state, at given states, or at the end of a run of fixed length.

    Attributes:
        names: of the conditions. Each is a constant of the experiment, a starting state or `size`.
        held: the states that keep their starting values. The rest go to their steady state.
        conserved: the conservation laws among the rest.
        cases: the values of the conditions.
        duration: if given, each case is a run of this length, and no steady state is sought.
            If it is infinite, the case is the whole experiment, which runs until it rests.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    held: tuple[str, ...] = eqx.field(static=True)
    conserved: tuple[ConservationLaw, ...] = eqx.field(static=True)
    cases: Cases
    duration: float | None = eqx.field(static=True, default=None)

    def rows(self, observation: Observation) -> Int[np.ndarray, " moments"]:
        return observation.places

    def predict(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> Predictions:
        readings = self.read(experiment, values, integrator)
        return Predictions(
            series=read_all(series, readings.scope),
            status=readings.status,
            steps=[],
            spill=[readings.spill],
            breaches=readings.breaches,
            cases=readings.status,
        )

    def obstacle(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> str | None:
        first = jnp.asarray(self.cases)[0]
        if self.duration:
            trial = self._trial(experiment, first)
            return trial.obstacle(trial.constants(values), integrator)
        autonomous, _ = self.system_in(experiment, values, first, integrator.refinements)
        return integrator.obstacle or steady_obstacle(autonomous)

    def describe(self, case: int) -> str:
        if self.names == (AT_THE_END,):
            return "the time inf"
        pairs = zip(self.names, np.asarray(self.cases)[case], strict=True)
        return ", ".join(f"{name.removeprefix(INITIAL)} = {value:g}" for name, value in pairs)

    def system_in(
        self, experiment: Experiment, values: Array, case: Any, refinements: int = 0
    ) -> tuple[AutonomousSystem, dict[str, Array]]:
        """Set the model up in one case. Returns it, with the constants that hold there."""
        experiment = experiment.holding(dict(zip(self.names, case, strict=True)))
        constants = experiment.constants(values)
        run = dataclasses.replace(experiment.run(constants), events=())
        return AutonomousSystem(run, refinements, self.held), constants

    def read(self, experiment: Experiment, values: Array, integrator: Integrator) -> Readings:
        """Solve every case, given the natural `values` of the free parameters."""
        read_one = self._after_run if self.duration else self._at_steady_state
        lowered = not self.obstacle(experiment, values, (), integrator)
        return map_rows(
            lambda case: read_one(experiment, values, case, integrator),
            jnp.asarray(self.cases),
            lowered,
        )

    def _at_steady_state(
        self, experiment: Experiment, values: Array, case: Array, integrator: Integrator
    ) -> Readings:
        autonomous, constants = self.system_in(experiment, values, case, integrator.refinements)
        system, t0 = autonomous.system, experiment.t0
        x, status, decay = autonomous.start, jnp.array(Status.OK, int), jnp.array(jnp.inf)
        if autonomous.free:
            x, status, decay, _ = steady_state(autonomous, self.conserved, not integrator.obstacle)
        status = jnp.where(system.is_valid(t0), status, Status.INVALID_INPUT)
        outputs, y = autonomous.outputs(x), autonomous.unpack(x)
        if SIZE in self.names:
            individual = autonomous.model.individual(constants[SIZE], autonomous.values(x))
            outputs |= {name: output.value for name, output in individual.items()}
        outputs = {
            name: value if isinstance(value, Distribution) else jnp.asarray(value, float)
            for name, value in outputs.items()
        }
        scope = blank_unless_ok(outputs, status) | readable(constants) | {"t": t0}
        # A distribution that was given, and not solved for, cannot have run into its grid's end.
        spills = system.spill(t0, y).values() if autonomous.free else ()
        return Readings(
            scope, status, jnp.array([0.0, *spills]).max(), system.breaches(t0, y), decay
        )

    def _trial(self, experiment: Experiment, case: Array) -> Experiment:
        values = dict(zip(self.names, case, strict=True))
        return (experiment.setting if self.duration == math.inf else experiment.holding)(values)

    def _after_run(
        self, experiment: Experiment, values: Array, case: Array, integrator: Integrator
    ) -> Readings:
        experiment = self._trial(experiment, case)
        constants = experiment.constants(values)
        run = experiment.run(constants, integrator)
        if self.duration == math.inf:
            end = solved_to_rest(run, integrator)
        else:
            (end,) = solve([run], [jnp.ravel(experiment.t0 + (self.duration or 0.0))], integrator)
        scope = jax.tree.map(lambda rows: rows[-1], experiment.scope(constants, end))
        spill = jnp.array([0.0, *end.spill.values()]).max()
        return Readings(scope, end.status, spill, end.breaches, jnp.array(jnp.inf))

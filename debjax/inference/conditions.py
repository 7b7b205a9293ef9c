"""A model under each of several constant conditions, at its steady state or at given states."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw
from debjax.dynamics.equilibria.steady import steady_obstacle, steady_state
from debjax.inference.experiment import INITIAL, Experiment, readable
from debjax.numerics.batching import map_rows
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.ode.adjoint import blank_unless_ok
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.solve import solve, solver_obstacle
from debjax.simulation.varying import SIZE

type Cases = Float[np.ndarray, "cases names"]


class Readings(eqx.Module):
    """What an assay gives, with a row for each case.

    Attributes:
        scope: every name that a series can observe; NaN in a case that failed.
        decay: the rate at which the slowest disturbance of the steady state dies out.
    """

    scope: dict[str, Any]
    status: Int[Array, " cases"]
    spill: Float[Array, " cases"]
    breaches: dict[str, Array]
    decay: Float[Array, " cases"]


class Assay(eqx.Module):
    """The conditions that one or more series were measured under.

    Attributes:
        experiment: the index of the one whose other values hold.
        names: of the conditions: constants of the experiment, starting states or the `size`.
        held: the states that keep their starting values. The rest go to their steady state.
        conserved: the balances among the rest.
        cases: the values of the conditions.
        duration: if given, each case is a run of this length, and no state settles.
    """

    experiment: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    held: tuple[str, ...] = eqx.field(static=True)
    conserved: tuple[ConservationLaw, ...] = eqx.field(static=True)
    cases: Cases
    duration: float | None = eqx.field(static=True, default=None)

    def flat(
        self, experiment: Experiment, values: Array, case: Any, refinements: int = 0
    ) -> tuple[AutonomousSystem, dict[str, Array]]:
        """The model in one case, and the constants there, given the unknowns' `values`."""
        experiment = experiment.holding(dict(zip(self.names, case, strict=True)))
        constants = experiment.constants(values)
        return AutonomousSystem(experiment.run(constants), refinements, self.held), constants

    def read(
        self, experiment: Experiment, values: Array, cases: Any, integrator: Integrator
    ) -> Readings:
        """The outputs in each of the `cases`."""

        def read_one(case: Array) -> Readings:
            flat, constants = self.flat(experiment, values, case, integrator.refinements)
            system, t0 = flat.system, experiment.t0
            x, status, decay = flat.start, jnp.array(Status.OK, int), jnp.array(jnp.inf)
            if flat.free:
                x, status, decay, _ = steady_state(flat, self.conserved, not integrator.obstacle)
            status = jnp.where(system.is_valid(t0), status, Status.INVALID_INPUT)
            outputs, y = flat.outputs(x), flat.unpack(x)
            if SIZE in self.names:
                own = flat.model.individual(constants[SIZE], flat.values(x))
                outputs |= {name: output.value for name, output in own.items()}
            outputs = {
                k: v if isinstance(v, Distribution) else jnp.asarray(v, float)
                for k, v in outputs.items()
            }
            scope = blank_unless_ok(outputs, status) | readable(constants) | {"t": t0}
            spill = jnp.array([0.0, *system.spill(t0, y).values()]).max() * bool(flat.free)
            return Readings(scope, status, spill, system.breaches(t0, y), decay)

        def run_one(case: Array) -> Readings:
            own = experiment.holding(dict(zip(self.names, case, strict=True)))
            constants = own.constants(values)
            (end,) = solve(
                [own.run(constants)], [jnp.ravel(own.t0 + (self.duration or 0.0))], integrator
            )
            scope = jax.tree.map(lambda rows: rows[0], own.scope(constants, end))
            spill = jnp.array([0.0, *end.spill.values()]).max()
            return Readings(scope, end.status, spill, end.breaches, jnp.array(jnp.inf))

        lanes = not self.obstacle(experiment, values, integrator)
        return map_rows(run_one if self.duration else read_one, jnp.asarray(cases), lanes)

    def obstacle(self, experiment: Experiment, values: Array, integrator: Integrator) -> str | None:
        """Return why XLA runs its solves, or `None` if LLVM does."""
        flat = self.flat(experiment, values, jnp.asarray(self.cases)[0], integrator.refinements)[0]
        if self.duration:
            return solver_obstacle(flat.system.run, integrator)
        return integrator.obstacle or steady_obstacle(flat)

    def describe(self, case: int) -> str:
        """One case in words."""
        pairs = zip(self.names, np.asarray(self.cases)[case], strict=True)
        return ", ".join(f"{name.removeprefix(INITIAL)} = {value:g}" for name, value in pairs)

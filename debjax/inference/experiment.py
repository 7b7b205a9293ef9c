"""One culture, as a function of the free parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.dynamics.conservation import ConservationLaw
from debjax.dynamics.equilibria.resting import started_after_rest
from debjax.dynamics.equilibria.start import started_at_steady_state, steady_start_obstacle
from debjax.inference.interventions import ListedTimes, PlannedDose, PlannedEvent
from debjax.jax_internals.tracing import is_traced
from debjax.models.parameters import Scalar
from debjax.models.protocol import Model
from debjax.numerics.guards import guarded
from debjax.numerics.ode.options import Integrator
from debjax.simulation.forcing import Definitions, Forcing, evaluate
from debjax.simulation.run import Run
from debjax.simulation.schedules import Schedule
from debjax.simulation.solve import Trajectory, solver_obstacle

INITIAL = "initial."
EARLIER = f"{INITIAL}steady."
"""What stands before a name, for its value in the conditions that lead to a steady start."""

type NamedPoints = tuple[tuple[str, int, str], ...]
"""For some points of schedules: the schedule's name, the point's index, and a constant's name."""


@dataclasses.dataclass(frozen=True)
class SteadyStart:
    """How a run starts from the steady state of earlier conditions.

    Attributes:
        names: those that had other values then. Each is a constant, with `EARLIER` before it.
        held: the states that keep their starting values.
        laws: the conservation laws among the other states.
        events: if given, the earlier conditions are a run from the time 0, in which the events at
            these indices happen.
    """

    names: tuple[str, ...]
    held: tuple[str, ...]
    laws: tuple[ConservationLaw, ...] = ()
    events: tuple[int, ...] | None = None


class Experiment(eqx.Module):
    """Gives every name of one culture its value.

    A name is a parameter of the model, the user's own, `initial.STATE`, or any other slot that
    takes a number, such as a dose's amount.

    Attributes:
        model: holds the default of each parameter that is not named here.
        t0: when the clock starts.
        fixed: the names that are numbers, or a starting state's array or distribution.
        estimated: the names that are free parameters, each with its index in the vector.
        formulas: the names that are constant functions of others.
        schedules: the names that follow a schedule.
        scheduled: the points of schedules whose values are not numbers.
        moved: the points of schedules whose times are not numbers.
        changing: the names that are functions of the time or of a schedule.
        doses: what is added to states.
        events: the events, and then the transfers.
        steady_start: if given, the starting states are only an inoculum that leads to the start.
    """

    model: Model
    t0: Scalar
    fixed: dict[str, Any]
    estimated: tuple[tuple[str, int], ...] = eqx.field(static=True)
    formulas: Definitions = eqx.field(static=True)
    schedules: dict[str, Schedule] = eqx.field(default_factory=dict)
    scheduled: NamedPoints = eqx.field(static=True, default=())
    moved: NamedPoints = eqx.field(static=True, default=())
    changing: Definitions = eqx.field(static=True, default=())
    doses: tuple[PlannedDose, ...] = ()
    events: tuple[PlannedEvent, ...] = ()
    steady_start: SteadyStart | None = eqx.field(static=True, default=None)

    def constants(self, values: Float[Array, " parameters"]) -> dict[str, Array]:
        """Return the names that are constant in time, given the free parameters' natural values."""
        defaults = {name: parameter.value for name, parameter in self.model.parameters().items()}
        estimated = {name: values[i] for name, i in self.estimated}
        return evaluate_guarded(self.formulas, defaults | self.fixed | estimated)

    def schedule_points(self) -> dict[str, tuple[str, int]]:
        """Return the schedule and index of each scheduled value. `D.1` is the first of `D`."""
        return {
            f"{name}.{i + 1}": (name, i)
            for name, schedule in self.schedules.items()
            for i in range(len(schedule.times))
        }

    def setting(self, values: Mapping[str, Array]) -> "Experiment":
        """Return the experiment with these names, or `schedule_points`, fixed.

        The caller may differentiate by them, so a dose whose time is among them becomes movable.
        """
        points = [(*point, k) for k, point in self.schedule_points().items() if k in values]
        return dataclasses.replace(
            self,
            fixed=self.fixed | self._broadcast(values),
            estimated=tuple(pair for pair in self.estimated if pair[0] not in values),
            formulas=tuple(pair for pair in self.formulas if pair[0] not in values),
            scheduled=(*self.scheduled, *points),
            doses=tuple(
                dataclasses.replace(dose, movable=True)
                if values.keys() & dose.times.names
                else dose
                for dose in self.doses
            ),
        )

    def _broadcast(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the `values`, with one number for an array parameter repeated in its shape."""
        shapes = {k: jnp.shape(p.value) for k, p in self.model.parameters().items() if k in values}
        return {
            k: jnp.broadcast_to(v, shapes[k]) if shapes.get(k) else v for k, v in values.items()
        }

    def holding(self, values: Mapping[str, Array]) -> "Experiment":
        """Return the experiment with these names fixed, and without schedules or doses.

        It keeps its events, and starts from its inoculum in place of any steady start.
        """
        formulas = (*self.formulas, *self.changing)
        still = Experiment(
            self.model, self.t0, self.fixed, self.estimated, formulas, events=self.events
        )
        return still.setting(values)

    def listed_times(self) -> list[ListedTimes]:
        """Return the lists of times of the doses and the events."""
        return [one.times for one in (*self.doses, *self.events) if one.times is not None]

    def padded(self, lengths: Sequence[int]) -> "Experiment":
        """Return the experiment with each of the `listed_times` cut or padded to its length."""
        remaining = iter(lengths)

        def pad(part: Any) -> Any:
            return part.padded(next(remaining)) if _is_listed(part) else part

        doses, events = jax.tree.map(pad, (self.doses, self.events), is_leaf=_is_listed)
        return dataclasses.replace(self, doses=doses, events=events)

    def forcing(self, constants: Mapping[str, Array]) -> Forcing:
        """Return what changes with time, with the `constants` that it and the events read."""
        schedules = dict(self.schedules)
        for name, index, source in self.scheduled:
            values = schedules[name].values.at[index].set(constants[source])
            schedules[name] = eqx.tree_at(lambda s: s.values, schedules[name], values)
        for name, index, source in self.moved:
            times = jnp.asarray(schedules[name].times).at[index].set(constants[source])
            schedules[name] = schedules[name].with_times(times)
        read = {name for _, formula in self.changing for name in formula.names}
        read = read.union(*(event.names_read for event in self.events))
        return Forcing(schedules, {k: constants[k] for k in read & {*constants}}, self.changing)

    def run(self, constants: Mapping[str, Array], integrator: Integrator | None = None) -> Run:
        """Return the run that these `constants` make. This solves for any steady start.

        The `integrator` gives that search its backend, and the refinement of any grid.
        """
        run = self.unsettled_run(constants)
        if (start := self.steady_start) is None:
            return run
        earlier = self.earlier_run(constants)
        if start.events is not None:
            return started_after_rest(earlier, run, integrator)
        return started_at_steady_state(earlier, run, start.laws, integrator, start.held)

    def unsettled_run(self, constants: Mapping[str, Array]) -> Run:
        """Return the run from the starting states as they are given, with no steady start."""
        forcing = self.forcing(constants)
        at_start = {**constants, **forcing.at(self.t0, self.t0)}
        starts = [k for k in at_start if k.startswith(INITIAL) and not k.startswith(EARLIER)]
        return Run(
            self.model.with_parameters({k: constants[k] for k in self.model.parameters()}),
            self.t0,
            {name.removeprefix(INITIAL): at_start[name] for name in starts},
            forcing,
            tuple(dose.at(constants) for dose in self.doses),
            tuple(event.at(constants) for event in self.events),
        )

    def earlier_run(self, constants: Mapping[str, Array]) -> Run:
        """Return the run of the inoculum under the conditions that lead to the steady start."""
        assert self.steady_start is not None
        values = {name: constants[EARLIER + name] for name in self.steady_start.names}

        def others(entries: Any) -> Any:
            return tuple(entry for entry in entries if entry[0] not in values)

        events = self.steady_start.events
        earlier = Experiment(
            self.model,
            self.t0 if events is None else jnp.zeros_like(self.t0),
            fixed={},
            estimated=(),
            formulas=others(self.formulas),
            schedules=dict(others(self.schedules.items())),
            scheduled=others(self.scheduled),
            moved=others(self.moved),
            changing=others(self.changing),
            events=tuple(self.events[index] for index in events or ()),
        )
        return earlier.unsettled_run(evaluate_guarded(earlier.formulas, {**constants, **values}))

    def obstacle(self, constants: Mapping[str, Array], integrator: Integrator) -> str | None:
        """Return why XLA solves the run or finds its steady start, or `None` if LLVM does both."""
        reason = solver_obstacle(self.unsettled_run(constants), integrator)
        if reason or self.steady_start is None:
            return reason
        earlier = self.earlier_run(constants)
        if self.steady_start.events is not None:
            return solver_obstacle(earlier, integrator)
        return steady_start_obstacle(earlier, integrator, self.steady_start.held)

    def scope(self, constants: Mapping[str, Array], trajectory: Trajectory) -> dict[str, Any]:
        """Return every name at the times of `trajectory`. The user's own names hide outputs."""
        t, forcing = trajectory.t, self.forcing(constants)
        at = guarded(forcing.at) if self.changing else forcing.at
        changing = eqx.filter_vmap(lambda t: at(t, t))(t)
        steady = {
            name: jnp.broadcast_to(value, t.shape + jnp.shape(value))
            for name, value in readable(constants).items()
        }
        return {**trajectory.outputs, **trajectory.distributions, **steady, **changing, "t": t}


def _is_listed(part: Any) -> bool:
    return isinstance(part, ListedTimes)


def evaluate_guarded(definitions: Definitions, scope: Mapping[str, Any]) -> dict[str, Array]:
    """Add the `definitions` to a copy of `scope`, with derivatives that stay finite at 0."""
    if not (definitions and any(map(is_traced, jax.tree.leaves(scope)))):
        return evaluate(definitions, scope)

    def defined() -> list[Array]:
        values = evaluate(definitions, scope)
        return [values[name] for name, _ in definitions]

    return {**scope, **{k: x for (k, _), x in zip(definitions, guarded(defined)(), strict=True)}}


def readable(constants: Mapping[str, Array]) -> dict[str, Array]:
    """Return the constants that a series can read, which are all but those of the start."""
    return {name: value for name, value in constants.items() if not name.startswith(INITIAL)}

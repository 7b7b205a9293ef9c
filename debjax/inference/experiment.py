"""One culture, as a function of the free parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.models.parameters import Scalar
from debjax.models.protocol import Model
from debjax.simulation.forcing import Definitions, Forcing, evaluate
from debjax.simulation.run import Run
from debjax.simulation.schedules import Dose, Schedule
from debjax.simulation.solve import Trajectory

INITIAL = "initial."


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
        scheduled: for a schedule's points that are not numbers: its name, the index, their name.
        changing: the names that are functions of the time or of a schedule.
        doses: each with the name of its amount.
    """

    model: Model
    t0: Scalar
    fixed: dict[str, Any]
    estimated: tuple[tuple[str, int], ...] = eqx.field(static=True)
    formulas: Definitions = eqx.field(static=True)
    schedules: dict[str, Schedule]
    scheduled: tuple[tuple[str, int, str], ...] = eqx.field(static=True)
    changing: Definitions = eqx.field(static=True)
    doses: tuple[tuple[Dose, str], ...]

    def constants(self, values: Float[Array, " parameters"]) -> dict[str, Array]:
        """Return the names that are constant in time, given the free parameters' natural values."""
        defaults = {name: parameter.value for name, parameter in self.model.parameters().items()}
        estimated = {name: values[i] for name, i in self.estimated}
        return evaluate(self.formulas, defaults | self.fixed | estimated)

    def schedule_points(self) -> dict[str, tuple[str, int]]:
        """Return the schedule and index of each scheduled value. `D.1` is the first of `D`."""
        return {
            f"{name}.{i + 1}": (name, i)
            for name, schedule in self.schedules.items()
            for i in range(len(schedule.times))
        }

    def setting(self, values: Mapping[str, Array]) -> "Experiment":
        """Return the experiment with these names, or `schedule_points`, fixed."""
        points = [(*point, k) for k, point in self.schedule_points().items() if k in values]
        return dataclasses.replace(
            self,
            fixed=self.fixed | self._broadcast(values),
            estimated=tuple(pair for pair in self.estimated if pair[0] not in values),
            formulas=tuple(pair for pair in self.formulas if pair[0] not in values),
            scheduled=(*self.scheduled, *points),
        )

    def _broadcast(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the `values`, with one number for an array parameter repeated in its shape."""
        shapes = {k: jnp.shape(p.value) for k, p in self.model.parameters().items() if k in values}
        return {
            k: jnp.broadcast_to(v, shapes[k]) if shapes.get(k) else v for k, v in values.items()
        }

    def holding(self, values: Mapping[str, Array]) -> "Experiment":
        """Return the experiment with these names fixed, and without schedules or doses."""
        formulas = (*self.formulas, *self.changing)
        still = Experiment(
            self.model, self.t0, self.fixed, self.estimated, formulas, {}, (), (), ()
        )
        return still.setting(values)

    def run(self, constants: Mapping[str, Array]) -> Run:
        """Return the run that these `constants` make."""
        schedules = dict(self.schedules)
        for name, index, source in self.scheduled:
            values = schedules[name].values.at[index].set(constants[source])
            schedules[name] = eqx.tree_at(lambda s: s.values, schedules[name], values)
        read = {name for _, formula in self.changing for name in formula.names}
        forcing = Forcing(schedules, {k: constants[k] for k in read & {*constants}}, self.changing)
        at_start = {**constants, **forcing.at(self.t0, self.t0)}
        return Run(
            self.model.with_parameters({k: constants[k] for k in self.model.parameters()}),
            self.t0,
            {k.removeprefix(INITIAL): v for k, v in at_start.items() if k.startswith(INITIAL)},
            forcing,
            tuple(eqx.tree_at(lambda d: d.amount, d, constants[name]) for d, name in self.doses),
        )

    def scope(self, constants: Mapping[str, Array], trajectory: Trajectory) -> dict[str, Any]:
        """Return every name at the times of `trajectory`. The user's own names hide outputs."""
        t = trajectory.t
        changing = eqx.filter_vmap(lambda t: self.run(constants).forcing.at(t, t))(t)
        steady = {
            name: jnp.broadcast_to(value, t.shape + jnp.shape(value))
            for name, value in readable(constants).items()
        }
        return {**trajectory.outputs, **trajectory.distributions, **steady, **changing, "t": t}


def readable(constants: Mapping[str, Array]) -> dict[str, Array]:
    """Return the constants that a series can read, which are all but the starting states."""
    return {name: value for name, value in constants.items() if not name.startswith(INITIAL)}

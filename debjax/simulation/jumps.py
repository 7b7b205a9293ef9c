"""The triggers of a run's events, and the jumps of its states when they happen."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.models.parameters import Scalar, as_float
from debjax.models.protocol import Model
from debjax.numerics.finite_volume.grid import Grid
from debjax.numerics.ode.system import States
from debjax.numerics.searching import count_below
from debjax.simulation.columns import in_row
from debjax.simulation.dose_tables import DoseTable
from debjax.simulation.events import AbstractEvent
from debjax.simulation.forcing import Forcing
from debjax.simulation.records import record_key, recorded_outputs, with_entry
from debjax.simulation.snapshot import Change, Snapshot

# An event reads the conditions this share of the time later, so that it sees a schedule's step at
# its own time whichever way the two were rounded.
_JUST_AFTER = 1e-13

type Masks = dict[str, Bool[Array, "..."]]


@dataclasses.dataclass(frozen=True)
class Jumps:
    """The events of a run, followed by its doses at movable times, acting on named states.

    Attributes:
        model_at: Gives the model at a time, on the schedules' pieces that hold a second time.
        forcing: The values that change with time, and the constants that formulas read.
        t0: The time at which the run starts.
        events: The events.
        doses: The doses at movable times.
        grids: The grid of each state that has one.
        shapes: For each of the model's states, what one unit of a dose adds.
        with_models_own: Whether the events of `Model.events` come last among the triggers.
    """

    model_at: Callable[[Scalar, Scalar], Model]
    forcing: Forcing
    t0: Scalar
    events: Sequence[AbstractEvent]
    doses: Sequence[DoseTable]
    grids: Mapping[str, Grid]
    shapes: States
    with_models_own: bool = False

    def triggers(self, t: Scalar, y: States, segment_time: Scalar) -> Float[Array, " events"]:
        """Return a whole number for each event, which rises by 1 each time that it happens."""
        counts = [count_below(jnp.asarray(table.time), t) for table in self.doses]
        if self.events:
            culture = self._snapshot(t, y, segment_time)
            counts = [*(event._trigger(culture, self.t0) for event in self.events), *counts]
        risen = self.overdue(t, y, segment_time) if self.with_models_own else []
        return jnp.append(as_float(counts), as_float(risen))

    def overdue(self, t: Scalar, y: States, segment_time: Scalar) -> Bool[Array, " own"]:
        """Return whether each of the model's own event functions is above 0."""
        return self.model_at(t, segment_time).events(self._models_states(y)) > 0

    def after(
        self, t: Scalar, y: States, due: Bool[Array, " events"], triggers: Float[Array, " events"]
    ) -> tuple[States, Masks]:
        """Return the states after the `due` events, and a mask of the members that were set."""
        y, masks = dict(y), {name: jnp.zeros(value.shape, bool) for name, value in y.items()}
        later = t + jax.lax.stop_gradient(_JUST_AFTER * (jnp.abs(t) + jnp.abs(self.t0)))

        def apply(changes: Sequence[Change], happens: Array) -> None:
            for name, value, members in changes:
                y[name] = jnp.where(happens & members, value, y[name])
                masks[name] |= happens & members

        own = due[len(self.events) + len(self.doses) :]
        for i, alone in enumerate(np.eye(len(own), dtype=bool)):
            new = self.model_at(later, later).after_event(self._models_states(y), own & alone)
            # A state that stays at 0 may only have underflowed, and the solver knows it better.
            apply([Change(k, x, (x != 0) | (y[k] != 0)) for k, x in new.items()], own[i])
        for i, event in enumerate(self.events):
            changes = event._changes(self._snapshot(later, y, later), triggers[i])
            if event.name is not None:
                key = record_key(event.name)
                changes.append(Change(key, with_entry(y[key], t)))
            apply(changes, due[i])
        for i, table in enumerate(self.doses, len(self.events)):
            added = in_row(table.amount, triggers[i]) * self.shapes[table.state]
            apply([Change(table.state, y[table.state] + added)], due[i])
        return y, masks

    def _snapshot(self, t: Scalar, y: States, segment_time: Scalar) -> Snapshot:
        named = [event.name for event in self.events if event.name is not None]
        names = {
            **recorded_outputs(named, t, y),
            **self.forcing.constants,
            **self.forcing.at(t, segment_time),
        }
        model = self.model_at(t, segment_time)
        return Snapshot(model, t, self._models_states(y), self.grids, self.shapes, names)

    def _models_states(self, y: States) -> States:
        return {name: y[name] for name in self.shapes}

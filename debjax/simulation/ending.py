"""Where a run ended, its outputs up to there, and which state is the likely cause of a failure."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.formulas import element_name
from debjax.models.parameters import Scalar
from debjax.numerics.ode.status import Status
from debjax.numerics.ode.system import States
from debjax.simulation.structured_run import StructuredRun
from debjax.support.trees import without_derivative

# A rate that turns into NaN stops the solver just short, so it is sought this share of the run on.
_BEYOND = 1e-8
# A state that changes by so many times itself in the length of the run is at a singularity.
_SINGULAR = 1e6


class Cause(NamedTuple):
    """The state at which a failure points.

    Attributes:
        kind: What is the matter with it. `"fastest"` says only that none changes faster.
        state: Its name, or that of its member, such as `N[1]`.
        value: Its value where the run ended.
    """

    kind: Literal["not-a-number", "negative", "rate-not-a-number", "empties", "blows-up", "fastest"]
    state: str
    value: float


class RunEnding(eqx.Module):
    """Where a run ended, which tells of the cause if it failed. Nothing in it has a derivative.

    Attributes:
        time: The time that the solver reached.
        status: The number of the run's `Status`.
        outputs: The run's outputs up to that time, and NaN from there on.
        states: Each state at that time, as a total for one on a grid.
        paces: By how many times its own size each state would change in the length of the run, at
            its rate there. It is negative for one that moves towards 0.
        rates_beyond: The rate of each state a moment later.
        positive: The names of the states that cannot be negative.
    """

    time: Scalar
    status: Int[Array, ""]
    outputs: dict[str, Float[Array, "times ..."]]
    states: States
    paces: States
    rates_beyond: States
    positive: frozenset[str] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        system: StructuredRun,
        time: Scalar,
        y: States,
        status: Array,
        times: Float[Array, " times"],
        outputs: Mapping[str, Array],
    ) -> Self:
        """Describe a run that reached the states `y` at `time`, with `outputs` at its `times`."""
        system, time, y, times, outputs = without_derivative((system, time, y, times, outputs))
        span = times.max() - system.run.t0

        def look(state: tuple[Scalar, States], _: None) -> tuple[tuple[Scalar, States], States]:
            t, y = state
            rates = system.rates(t, y, t)
            moved = {k: x + _BEYOND * span * jnp.nan_to_num(rates[k]) for k, x in y.items()}
            moved |= {k: jnp.maximum(moved[k], y[k] / 2) for k in system.positive}
            return (t + _BEYOND * span, moved), rates

        def totals(values: States, row: int | tuple[()] = ()) -> States:
            own = {name: values[name][row] for name in system.shapes}
            return own | {name: own[name].sum() for name in system.grids}

        looks = jax.lax.scan(look, (time, y), length=2)[1]  # a loop traces the rates only once
        states, rates = totals(y), totals(looks, 0)
        paces = {
            name: span * rates[name] * jnp.where(x < 0, -1, 1) / (jnp.abs(x) + system.scales[name])
            for name, x in states.items()
        }
        # Only a solver that stopped between steps has good states at the very time it reached.
        landed = jnp.isin(status, jnp.array([Status.OK, Status.STEP_LIMIT, Status.STALLED]))
        known = (times < time) | (landed & (times == time)) | (status == Status.OK)
        shown = {
            name: jnp.where(known.reshape(-1, *[1] * (rows.ndim - 1)), rows, jnp.nan)
            for name, rows in outputs.items()
        }
        return cls(time, status, shown, states, paces, totals(looks, 1), system.positive)

    def cause(self) -> Cause | None:
        """Return the state at which a failure points, or `None` if there is no such state."""
        status = Status(int(self.status))
        states = _members(self.states)
        if status == Status.OK:
            return None
        for name, value in states.items():
            if np.isnan(value):
                return Cause("not-a-number", name, value)
            if value < 0 and name.partition("[")[0] in self.positive:
                return Cause("negative", name, value)
        if status not in (Status.STALLED, Status.STEP_LIMIT, Status.CHATTERING):
            return None
        paces = _members(self.paces)
        # Any feed is infinitely fast beside an empty state, and does it no harm.
        paces |= {k: 0.0 for k, pace in paces.items() if states[k] == 0 and pace > 0}
        fastest = max(paces, key=lambda name: np.nan_to_num(abs(paces[name])))
        if status == Status.STALLED and abs(paces[fastest]) > _SINGULAR:
            if paces[fastest] > 0:
                return Cause("blows-up", fastest, states[fastest])
            if fastest.partition("[")[0] in self.positive:
                return Cause("empties", fastest, states[fastest])
        for rates in (paces, _members(self.rates_beyond)):
            for name, rate in rates.items():
                if np.isnan(rate):
                    return Cause("rate-not-a-number", name, states[name])
        return Cause("fastest", fastest, states[fastest])


def _members(states: States) -> dict[str, float]:
    """Return each state that is one number, and each member of the others, by name."""
    return {
        element_name(name, index) if index else name: float(value)
        for name, values in states.items()
        for index, value in np.ndenumerate(np.asarray(values))
    }

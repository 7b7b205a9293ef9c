"""A model with its start, schedules and doses, as a system of equations on one vector."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.models.parameters import Scalar, as_float
from debjax.models.protocol import Model, State, Values, all_outputs, values_of
from debjax.numerics.ode.system import System
from debjax.simulation.forcing import Forcing
from debjax.simulation.schedules import Dose

# At so many times, a parameter that follows a formula is checked against its domain.
_DOMAIN_CHECKS = 257


def broken(model: Model, y: Values) -> dict[str, Bool[Array, ""]]:
    """Return whether these states break each of the model's constraints."""
    return {rule: jnp.any(as_float(margin) < 0) for rule, margin in model.constraints(y).items()}


class Run(System):
    """A model with everything that one run of it needs.

    Attributes:
        model: The model, with the parameters that stay fixed.
        t0: The time at which the run starts.
        initial: Starting values by name. A state that is left out starts at the model's default.
        forcing: The parameters that change with time.
        doses: What is added to states during the run.
    """

    model: Model
    t0: Scalar
    initial: dict[str, Any]
    forcing: Forcing
    doses: tuple[Dose, ...]

    def model_at(self, t: Scalar, segment_time: Scalar) -> Model:
        """Return the model with its changing parameters at their values for the time `t`."""
        known = self.model.parameters()
        current = {**self.forcing.at(t, segment_time), "t": t}
        changing = {name: value for name, value in current.items() if name in known}
        return self.model.with_parameters(changing) if changing else self.model

    def start(self) -> Float[Array, " n"]:
        """Return the states at `t0`, before any dose, as one vector."""
        return self.flatten(self.starting())

    def starting(self) -> Values:
        """Return the states at `t0`, before any dose, by name."""
        model = self.model_at(self.t0, self.t0)
        return model.begin({k: self.initial.get(k, s.initial) for k, s in model.starts().items()})

    def prepared(self) -> "Run":
        """Return the run with `Model.prepared` applied to its model."""
        model = self.model_at(self.t0, self.t0)
        ready = model.prepared()
        if ready is model:
            return self
        return Run(ready, self.t0, self.initial, self.forcing, self.doses)

    def breaches(self, t: Scalar, x: Float[Array, " n"]) -> dict[str, Bool[Array, ""]]:
        """Return whether the states `x` break each of the model's constraints."""
        return broken(self.model_at(t, t), self._unflatten(x))

    def is_valid(self, end: Scalar) -> Bool[Array, ""]:
        """Return whether the start and doses are allowed, and the parameters are until `end`."""

        def in_domain(t: Scalar) -> Array:
            model = self.model_at(t, t)
            held = [jnp.all(p.domain.holds(p.value)) for p in model.parameters().values()]
            return jnp.array([True, *held, *model.requirements().values()]).all()

        # A schedule's extremes are at its points; a formula's may be anywhere.
        grid = jnp.linspace(self.t0, end, _DOMAIN_CHECKS if self.forcing.formulas else 1)
        times = jnp.append(jnp.maximum(self.forcing.jump_ts(), self.t0), grid)
        states = self.model.states()
        valid = jax.vmap(in_domain)(times).all()
        for name, state in self.model.starts().items():
            if state.positive and name in self.initial.keys() - states.keys():
                valid &= jnp.all(self.initial[name] >= 0)
        for dose in self.doses:
            least = 0 if states[dose.state].positive else -jnp.inf
            valid &= jnp.all(jnp.isfinite(dose.amount) & (dose.amount >= least))
        return valid

    def outputs(self, t: Scalar, x: Float[Array, " n"]) -> dict[str, Any]:
        """Return the model's outputs by name, for the vector of states `x`."""
        outputs = all_outputs(self.model_at(t, t), t, self._unflatten(x))
        return values_of(outputs)

    def positive(self) -> Bool[np.ndarray, " n"]:
        return self._mask(lambda name, state: state.positive)

    def scale(self) -> Float[Array, " n"]:
        return self.flatten({name: state.scale for name, state in self.model.states().items()})

    def jump_ts(self) -> Float[Array, " breaks"]:
        return jnp.append(self.forcing.jump_ts(), jnp.array([dose.time for dose in self.doses]))

    def rates(self, t: Scalar, x: Float[Array, " n"], segment_time: Scalar) -> Float[Array, " n"]:
        return self.flatten(self.model_at(t, segment_time).rates(t, self._unflatten(x)))

    def bolus(self, t: Scalar) -> tuple[Float[Array, " n"], Bool[Array, " n"]] | None:
        if not self.doses:
            return None
        due = jnp.array([dose.time for dose in self.doses]) == t
        targets = np.array([self._mask(lambda k, _, d=dose: k == d.state) for dose in self.doses])
        amounts = jnp.array([dose.amount for dose in self.doses])
        hits = due[:, None] & targets
        return jnp.where(hits, amounts[:, None], 0.0).sum(axis=0), hits.any(axis=0)

    def _mask(self, flag: Callable[[str, State], bool]) -> Bool[np.ndarray, " n"]:
        """Return a truth value for each entry of the vector: the `flag` of its state."""
        states = self.model.states().items()
        return np.concatenate([np.full(jnp.size(s.initial), flag(k, s)) for k, s in states])

    def flatten(self, values: Mapping[str, Any]) -> Float[Array, " n"]:
        """Join a value for each state into one vector, in the model's order."""
        return jnp.concatenate(
            [
                jnp.broadcast_to(as_float(values[name]), jnp.shape(state.initial)).ravel()
                for name, state in self.model.states().items()
            ]
        )

    def _unflatten(self, x: Float[Array, " n"]) -> dict[str, Array]:
        values = {}
        offset = 0
        for name, state in self.model.states().items():
            size = jnp.size(state.initial)
            values[name] = x[offset : offset + size].reshape(jnp.shape(state.initial))
            offset += size
        return values

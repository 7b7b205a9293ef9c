"""A model in which some parameters are functions of its states, or of an individual's size."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from debjax.jax_internals.jaxprs import depends_on_arguments
from debjax.models.parameters import BySize, Domain, Parameter, Scalar, as_float, replaced
from debjax.models.protocol import Model, Output, State, Values, default_start
from debjax.models.wrapper import ModelWrapper
from debjax.simulation.forcing import Definitions, evaluate

SIZE = "size"
"""The name by which a formula reads the size of an individual."""

_ANY = Domain(-jnp.inf, jnp.inf, True, True, "a number")


class _Formula(BySize):
    definitions: Definitions = eqx.field(static=True)
    name: str = eqx.field(static=True)
    domain: Domain = eqx.field(static=True)
    scope: dict[str, Array]

    def __call__(self, x: Array) -> Array:
        return _within(self.domain, evaluate(self.definitions, {**self.scope, SIZE: x})[self.name])


class Varying(ModelWrapper):
    """Its parameters are the other ones of `model`, and the further names that the formulas read.

    Attributes:
        model: in which the parameters that vary are replaced at each use.
        inputs: the values of those further names. The time is `t`.
        by_state: the names that depend on states, and not on the size.
        by_size: the names that depend on the size.
    """

    inputs: dict[str, Scalar]
    by_state: Definitions = eqx.field(static=True)
    by_size: Definitions = eqx.field(static=True)

    def __init__(self, model: Model, by_state: Definitions, by_size: Definitions):
        self.model, self.by_state, self.by_size = model, by_state, by_size
        defined = dict(by_state + by_size)
        read = {name for formula in defined.values() for name in formula.names}
        known = {SIZE, *defined, *model.parameters(), *model.states()}
        self.inputs = {name: as_float(0.0) for name in sorted(read - known)}

    def parameters(self) -> dict[str, Parameter]:
        varying = dict(self.by_state + self.by_size)
        own = {k: item for k, item in self.model.parameters().items() if k not in varying}
        return own | {k: Parameter(value, "", "", _ANY, True) for k, value in self.inputs.items()}

    def requirements(self) -> Mapping[str, Any]:
        return self._at(default_start(self.model), sizes=False).requirements()

    def states(self) -> Mapping[str, State]:
        return self._at(default_start(self.model) if self.by_state else {}).states()

    def starts(self) -> Mapping[str, State]:
        return self._at(default_start(self.model) if self.by_state else {}).starts()

    def prepared(self) -> Self:
        """Prepare the wrapped model, unless that would freeze a parameter that varies."""
        ready = super().prepared()
        if ready is self:
            return self
        varying = dict(self.by_state + self.by_size)
        fixed = {k: p.value for k, p in self.model.parameters().items() if k in varying}

        def precomputed(values: dict[str, Array]) -> Any:
            model = replaced(replaced(self.model, values).prepared(), fixed)
            return eqx.filter(model, eqx.is_array)

        return self if fixed and depends_on_arguments(precomputed, fixed) else ready

    def individual(self, size: Array, y: Values) -> Mapping[str, Output]:
        """The model's, and the names that depend on the size."""
        scope = evaluate(self.by_size, {**self._scope(y), SIZE: size})
        own = {name: Output(scope[name]) for name, _ in self.by_size}
        return {**super().individual(size, y), **own}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        """The model's outputs and derived parameters, and the names that depend on its states."""
        model, scope = self._at(y), self._scope(y)
        try:
            derived = model.derived()
        except TypeError:  # it needs one number where there is now a function of size
            derived = {}
        own = {name: Output(scope[name]) for name, _ in self.by_state}
        return {**model.outputs(t, y), **derived, **own}

    def derived(self) -> Mapping[str, Output]:
        """Return nothing: the derived parameters may now vary, so they are among the outputs."""
        return {}

    def _unwrapped(self, y: Values, t: Scalar | float = 0.0) -> tuple[Model, Values]:
        return self._at(y), y

    def _scope(self, y: Values) -> dict[str, Array]:
        states = self.model.states()
        seen: dict[str, Any] = {
            name: states[name].observed(y[name]) if y else states[name].initial for name in states
        }
        return evaluate(self.by_state, {k: p.value for k, p in self.parameters().items()} | seen)

    def _at(self, y: Values, sizes: bool = True) -> Model:
        scope, declared = self._scope(y), self.model.parameters()
        values: dict[str, Any] = {
            name: _within(declared[name].domain, scope[name])
            for name, _ in self.by_state
            if name in declared
        }
        for name in (name for name, _ in self.by_size if name in declared and sizes):
            values[name] = _Formula(self.by_size, name, declared[name].domain, scope)
        return replaced(self.model, values) if values else self.model


def _within(domain: Domain, values: Array) -> Array:
    """NaN outside the domain, so that the run fails with a status."""
    return jnp.where(domain.holds(values), values, jnp.nan)

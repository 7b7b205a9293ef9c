"""A model in which some parameters are functions of its states, or of an individual's size."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from debjax.jax_internals.jaxprs import depends_on_arguments
from debjax.models.inspection import default_start
from debjax.models.parameters import BySize, Domain, Parameter, Scalar, as_float, replaced
from debjax.models.protocol import Model, Output, State, Values
from debjax.models.wrapper import ModelWrapper
from debjax.numerics.continuity import continuous
from debjax.simulation.forcing import Definitions, evaluate

SIZE = "size"
"""The name by which a formula reads the size of an individual."""

_ANY = Domain(-jnp.inf, jnp.inf, holds_lower=True, holds_upper=True, words="a number")


class _Formula(BySize):
    """A formula that stands in a parameter's place as a function of size."""

    definitions: Definitions = eqx.field(static=True)
    name: str = eqx.field(static=True)
    domain: Domain = eqx.field(static=True)
    scope: dict[str, Array]

    def __call__(self, x: Array) -> Array:
        return _within(self.domain, evaluate(self.definitions, {**self.scope, SIZE: x})[self.name])


class Varying(ModelWrapper):
    """A model in which formulas give some of the wrapped model's parameters.

    Its own parameters are the wrapped model's other ones, and any further names that the formulas
    read.

    Attributes:
        model: The wrapped model, in which the parameters that vary are replaced at each use.
        inputs: The values of those further names. The time is among them as `t`.
        by_state: The formulas that depend on states, and not on the size.
        by_size: The formulas that depend on the size.
    """

    inputs: dict[str, Scalar]
    by_state: Definitions = eqx.field(static=True)
    by_size: Definitions = eqx.field(static=True)

    def __init__(self, model: Model, by_state: Definitions, by_size: Definitions):
        self.model = model
        self.by_state = by_state
        self.by_size = by_size
        defined = dict(by_state + by_size)
        read = {name for formula in defined.values() for name in formula.names}
        known = {*([SIZE] if by_size else []), *defined, *model.parameters(), *model.states()}
        self.inputs = {name: as_float(0.0) for name in sorted(read - known)}

    def parameters(self) -> dict[str, Parameter]:
        varying = dict(self.by_state + self.by_size)
        own = {k: item for k, item in self.model.parameters().items() if k not in varying}
        return own | {k: _input(value) for k, value in self.inputs.items()}

    def requirements(self) -> Mapping[str, Any]:
        if self.model._declares_once:
            return self.model.requirements()
        return self._at(default_start(self.model), sizes=False).requirements()

    def constraints(self, y: Values) -> Mapping[str, Any]:
        return self.model.constraints(y) if self.model._declares_once else super().constraints(y)

    def states(self) -> Mapping[str, State]:
        return self._declaring().states()

    def starts(self) -> Mapping[str, State]:
        return self._declaring().starts()

    def at_start(self, given: Values) -> Self:
        """Start the wrapped model with the values that its parameters have at the start."""
        if super().at_start(given) is self:
            return self
        start = {**default_start(self.model), **given} if self.by_state else {}
        return eqx.tree_at(lambda own: own.model, self, self._at(start, False).at_start(given))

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
        """Return the wrapped model's rates of one individual, and the formulas of its size."""
        scope = evaluate(self.by_size, {**self._scope(y), SIZE: size})
        own = {name: Output(scope[name]) for name, _ in self.by_size}
        return {**super().individual(size, y), **own}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        """Return the wrapped model's outputs and derived parameters, and the formulas of states."""
        scope = self._scope(y)
        model = self._in_scope(scope)
        try:
            derived = model.derived()
        except TypeError:  # it needs one number where there is now a function of size
            derived = {}
        own = {name: Output(scope[name]) for name, _ in self.by_state}
        return {**model.outputs(t, y), **derived, **own}

    def derived(self) -> Mapping[str, Output]:
        """Return nothing: the derived parameters may now vary, so they are among the outputs."""
        return {}

    def _declaring(self) -> Model:
        """Return the wrapped model as it is when it declares its states."""
        if self.model._declares_once:
            return self.model
        return self._at(default_start(self.model) if self.by_state else {})

    def _unwrapped(self, y: Values, t: Scalar | float = 0.0) -> tuple[Model, Values]:
        return self._at(y), y

    def _scope(self, y: Values) -> dict[str, Array]:
        """Return every value that a formula of size may read. An empty `y` means the start."""
        states = self.model.states()
        seen: dict[str, Any] = {
            name: states[name].observed(y[name]) if y else states[name].initial for name in states
        }
        return evaluate(self.by_state, {k: p.value for k, p in self.parameters().items()} | seen)

    def _at(self, y: Values, sizes: bool = True) -> Model:
        """Return the wrapped model with the values that its parameters have at the states `y`."""
        return self._in_scope(self._scope(y), sizes)

    def _in_scope(self, scope: dict[str, Array], sizes: bool = True) -> Model:
        declared = self.model.parameters()
        values: dict[str, Any] = {
            name: _within(declared[name].domain, scope[name])
            for name, _ in self.by_state
            if name in declared
        }
        for name, _ in self.by_size:
            if sizes and name in declared:
                values[name] = _Formula(self.by_size, name, declared[name].domain, scope)
        return replaced(self.model, values) if values else self.model


def _input(value: Scalar) -> Parameter:
    return Parameter(value, unit="", meaning="", domain=_ANY, known=True)


@continuous
def _within(domain: Domain, values: Array) -> Array:
    """Return the values, with NaN for any outside the domain, so that the run fails."""
    if domain == _ANY:
        return values
    return jnp.where(domain.holds(values), values, jnp.nan)

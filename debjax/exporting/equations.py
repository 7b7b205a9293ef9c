"""The rates, the outputs, the start and the own events of a model, as expressions."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from debjax.exporting.algebra import element_names
from debjax.exporting.definitions import Definitions
from debjax.exporting.tracing import traced
from debjax.inference.experiment import INITIAL
from debjax.models.equations import EquationModel
from debjax.models.inspection import all_outputs
from debjax.models.medium import fresh_medium
from debjax.models.parameters import as_float
from debjax.models.protocol import Model, Values
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.llvm.graph import Number
from debjax.numerics.llvm.values import Numbers, each, single

AT_START = ".at_start"
"""What follows a changing parameter's name, for its value at the start."""


class Equations:
    """A model's formulas, in the symbols of its parameters and states.

    Attributes:
        states: the symbols of each state, in its shape.
        starts: the symbols of the starting values that the model takes.
    """

    def __init__(self, definitions: Definitions, infinite: Collection[str]):
        self._definitions, self._infinite = definitions, infinite
        self._g = g = definitions.g
        parsed = definitions.compiled.parsed
        self._model = parsed.model
        cases = definitions.cases
        named = {*parsed.parameters}.union(
            *(c.resolved(definitions.compiled).settings for c in cases)
        )
        self._hiding = named | {"t"}
        self._given = named.union(*(dict(case.changes) for case in cases))
        self._declared = self._model.states()
        self.states = {}
        for name, state in self._declared.items():
            own = f"{name}.state" if name in self._hiding else name
            self.states[name] = g.symbols(own, np.shape(state.unit_amount(None)))
            g.moving.update(self.states[name].flat)
            g.finite.update(self.states[name].flat)
            g.unsigned.update(self.states[name].flat if state.positive else ())
        for name, state in parsed.states.items():
            definitions.shapes.setdefault(INITIAL + name, np.shape(state.initial))
        self.starts = {name: definitions.symbols(INITIAL + name) for name in parsed.states}

    def rates(self) -> dict[str, Numbers]:
        """Return the rate of each state, which may be one number for a whole array."""
        if isinstance(self._model, EquationModel):
            return {one.state: self._definitions.formula(one.rate) for one in self._model.system}
        return self._of_running(lambda model, t, y: _floats(model.rates(t, y)))

    def outputs(self) -> dict[str, Numbers]:
        """Return the outputs that are numbers or arrays, and that no name of the user's hides."""
        if isinstance(self._model, EquationModel):
            return {}

        def values(model: Model, t: Any, y: Values) -> dict[str, Any]:
            found = {k: one.value for k, one in all_outputs(model, t, y).items()}
            return _floats({k: x for k, x in found.items() if not isinstance(x, Distribution)})

        found = self._of_running(values)
        order = self._definitions.compiled.parsed.outputs
        return {name: found[name] for name in order if name in found and name not in self._hiding}

    def default_starts(self, given: Collection[str]) -> dict[str, Number]:
        """Return the model's own starting values, for the states whose start is not `given`."""

        def defaults(values: Values, starts: Values) -> dict[str, Any]:
            states = self._model.with_parameters(values).at_start(starts).starts()
            return _floats({k: state.initial for k, state in states.items() if k not in starts})

        if self.starts.keys() <= {*given}:
            return {}
        found = traced(self._g, defaults, self._parameters(), {k: self.starts[k] for k in given})
        return {
            symbol.detail: value
            for name, values in found.items()
            for symbol, value in np.broadcast(self.starts[name], values)
        }

    def first_states(self) -> dict[str, Numbers]:
        """Return each state at the start, in the symbols of the starting values."""

        def begin(values: Values, starts: Values) -> dict[str, Any]:
            given = {k: value for k, value in starts.items() if INITIAL + k in self._given}
            model = self._model.with_parameters(values).at_start(given)
            states, first = model.states(), _floats(model.begin(starts))
            # One number is shared out over the cohorts, and a list gives each its own.
            return {k: x if x.ndim else x * states[k].unit_amount(None) for k, x in first.items()}

        return traced(self._g, begin, self._parameters(), self.starts)

    def shares(self, state: str) -> Numbers:
        """Return what each member of a state gets of a dose of 1."""
        if self._declared[state].shape is None:
            return single(1.0)
        return self._of_running(lambda model, t, y: model.states()[state].unit_amount(None))

    def is_cohorts(self, state: str) -> bool:
        """Return whether formulas read and set a state as the total of its members."""
        return self._declared[state].shape is not None

    def medium(self, given: Mapping[str, Numbers]) -> dict[str, Numbers]:
        """Return what fresh medium holds of each state that a transfer dilutes."""
        if isinstance(self._model, EquationModel):
            return dict(given)
        return self._of_running(
            lambda model, t, y, own: _floats(fresh_medium(model, own, y)), given
        )

    def own_events(self) -> list[tuple[Number, dict[str, Numbers]]]:
        """Return the test of each of the model's own events, and the states after it."""

        def events(model: Model, t: Any, y: Values) -> list[tuple[Any, dict[str, Any]]]:
            risen = model.events(y) > 0
            alone = jnp.eye(len(risen), dtype=bool)
            return [(risen[i], _floats(model.after_event(y, alone[i]))) for i in range(len(risen))]

        if isinstance(self._model, EquationModel):
            return []
        return [(test.item(), after) for test, after in self._of_running(events)]

    def _of_running(self, function: Callable[..., Any], *args: Any) -> Any:
        """Trace a function of the model as a run has it, of the time, the states and any `args`."""

        def call(first: Values, now: Values, starts: Values, t: Any, y: Values, *args: Any) -> Any:
            model = self._model.with_parameters({**now, **first}).at_start(starts).prepared()
            return function(model.with_parameters({k: now[k] for k in first}), t, y, *args)

        now, definitions = self._parameters(), self._definitions
        first = {
            k: self._g.symbols(k + AT_START, now[k].shape) for k in definitions.moving & {*now}
        }
        given = {k: symbols for k, symbols in self.starts.items() if INITIAL + k in self._given}
        return traced(self._g, call, first, now, given, single(definitions.t), self.states, *args)

    def starting_parameters(self) -> dict[str, Number]:
        """Return each changing parameter, by the name of its value at the start."""
        found = {}
        for name in sorted(self._definitions.moving & {*self._model.parameters()}):
            symbols = self._definitions.symbols(name)
            found |= zip(element_names(name + AT_START, symbols.shape), symbols.flat, strict=True)
        return found

    def _parameters(self) -> dict[str, Numbers]:
        """Return the parameters' symbols. An infinite one is a limit, which is taken at once."""
        return {
            name: each(lambda x: math.inf if x.detail in self._infinite else x, symbols)
            for name in self._model.parameters()
            for symbols in [self._definitions.symbols(name)]
        }


def _floats(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: as_float(value) for name, value in values.items()}

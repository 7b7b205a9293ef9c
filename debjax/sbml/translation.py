"""An SBML model as the equations, parameters and starting values of a study."""

import graphlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from debjax.errors import InputError
from debjax.sbml.expressions import (
    RATE_OF,
    TIME,
    Expression,
    names_in,
    negative,
    operands_of,
    product,
    quotient,
    replaced,
    text_of,
    total,
    written,
)
from debjax.sbml.names import Namespace
from debjax.sbml.network import Network, Quantity


def state_keys() -> dict[str, Any]:
    """Return how the solver is to treat a state. SBML lets every quantity be negative."""
    return {"positive": False, "scale": 1e-8}


class Translation:
    """The states of a `Network`, their rates and starts, and all that is worked out from them.

    Each id keeps the meaning that it has in SBML's mathematics, so a species is a concentration
    unless it has only substance units. Where its compartment changes, its amount is the state.

    Args:
        network: The model.
        changing: The ids of constants that are to be states, so that an event can set them.

    Attributes:
        network: The model.
        namespace: The names that are taken.
        states: The name of the state that holds each quantity that needs one.
        rates: The rate of change of each state.
        rules: The formula of each quantity that follows from others.
        moving: The names whose values may change during a run, with the time.
        starts: For each quantity and the time, the parameter that is its value at the start.
    """

    def __init__(self, network: Network, changing: Collection[str] = ()):
        self.network = network
        self.namespace = Namespace(network.names.values())
        quantities = network.quantities
        assigned = {name for event in network.events for name in event.assignments}
        assigned |= {network.names[one] for one in changing}
        self.rules = {name: one.rule for name, one in quantities.items() if one.rule is not None}
        for name in sorted(assigned & self.rules.keys()):
            raise self.refusal(quantities[name].place, "it follows a rule, so nothing can set it.")
        own = {k for k, one in quantities.items() if one.flows or one.rate is not None} | assigned
        self.moving = self._following({TIME, *own})
        self.states: dict[str, str] = {}
        for name, one in quantities.items():
            if one.compartment in self.moving and one.rule is None and one.rate is None:
                self.states[name] = self.namespace.new(f"{name}_amount")
                self.rules[name] = quotient(self.states[name], one.compartment)
            elif name in own:
                self.states[name] = name
        self.moving |= {*self.states, *self.states.values()}
        self._rates_of: dict[str, Expression | None] = {}
        self.rules = {k: self._plain(rule, quantities[k].place) for k, rule in self.rules.items()}
        self.rates = {
            state: self._plain(self._rate(name), quantities[name].place)
            for name, state in self.states.items()
        }
        self.starts = {
            name: self.namespace.new(f"{name}_0") if name in self.moving else name
            for name in (*quantities, TIME)
        }

    def refusal(self, place: str, why: str) -> InputError:
        """Return the error about a part of the file."""
        return InputError(f"{self.network.path}, {place}: {why}")

    def _following(self, sources: set[str]) -> set[str]:
        """Return the `sources`, and the quantities whose values depend on them."""
        needs = {name: names_in(rule) for name, rule in self.rules.items()}
        for name, one in self.network.quantities.items():
            if one.compartment and one.rule is None and one.rate is None:
                needs[name] = {one.compartment}
        found = set(sources)
        for name in self._in_order(needs):
            if not found.isdisjoint(needs.get(name, ())):
                found.add(name)
        return found

    def _in_order(self, needs: Mapping[str, Iterable[str]]) -> list[str]:
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            why = f"its value depends on itself: {' needs '.join(circle)}. Break that circle."
            raise self.refusal(self.network.quantities[circle[0]].place, why) from None

    def _rate(self, name: str) -> Expression:
        """Return the rate of change of the state that holds a quantity."""
        one = self.network.quantities[name]
        if one.rate is not None:
            return one.rate
        is_concentration = one.compartment and one.flows and self.states[name] == name
        return quotient(total(one.flows), (is_concentration and one.compartment) or 1.0)

    def _rate_of(self, name: Expression) -> Expression:
        """Return the rate of change of a quantity, as SBML's `rateOf` gives it."""
        one = self.network.quantities.get(name) if isinstance(name, str) else None
        if not isinstance(name, str) or one is None or one.rule is not None:
            raise InputError(f'it takes rateOf "{text_of(name)}", which SBML does not define.')
        if name not in self.states:
            return 0.0
        if name not in self._rates_of:
            self._rates_of[name] = None
            rate = self.expanded(self._rate(name))
            if one.compartment and self.states[name] != name:
                dilution = product([name, self._rate_of(one.compartment)])
                rate = quotient(total([rate, negative(dilution)]), one.compartment)
            self._rates_of[name] = rate
        if (rate := self._rates_of[name]) is None:
            raise InputError(f'the rate of "{one.id}" depends on itself, through rateOf.')
        return rate

    def expanded(self, expression: Expression) -> Expression:
        """Return an expression with each `rateOf` written out."""

        def rate(part: Expression) -> Expression | None:
            return self._rate_of(*of) if (of := operands_of(part, RATE_OF)) else None

        return replaced(expression, rate)

    def _plain(self, expression: Expression, place: str) -> Expression:
        try:
            return self.expanded(expression)
        except InputError as error:
            raise self.refusal(place, str(error)) from None

    def at_start(self, expression: Expression) -> Expression:
        """Return the value that an expression has at the start, as one of constants."""
        return replaced(
            self.expanded(expression),
            lambda part: self.starts.get(part) if isinstance(part, str) else None,
        )

    def settings(
        self, values: Mapping[str, Expression], keep_amounts: bool = True
    ) -> dict[str, Expression]:
        """Return the new value of each state, if the quantities of these names get the `values`.

        Args:
            values: The new values, all of which read the quantities as they were before.
            keep_amounts: Whether the species of a resized compartment keep their amounts, as at an
                SBML event. Otherwise each keeps its value, and gets exactly that which it is given.
        """
        new = {name: self.expanded(value) for name, value in values.items()}

        def after(part: Expression) -> Expression | None:
            if not isinstance(part, str) or part not in self.moving:
                return None
            rule = self.network.quantities[part].rule if part != TIME else None
            return new.get(part, part) if rule is None else replaced(self.rules[part], after)

        found = {}
        for name, state in self.states.items():
            size = self.network.quantities[name].compartment
            resized = size and replaced(size, after)
            is_resized = size and resized != replaced(size, self._unfolded)
            if size and resized and state != name:
                if name in new or (is_resized and not keep_amounts):
                    kept = size if keep_amounts or not is_resized else resized
                    found[state] = product([new.get(name, name), kept])
            elif size and resized and is_resized and keep_amounts:
                found[state] = quotient(product([new.get(name, name), size]), resized)
            elif name in new:
                found[state] = new[name]
        return found

    def _unfolded(self, part: Expression) -> Expression | None:
        """Return the rule of a quantity that changes, in terms of those that have no rule."""
        one = self.network.quantities.get(part) if isinstance(part, str) else None
        if one is None or one.rule is None or part not in self.moving:
            return None
        return replaced(self.rules[str(part)], self._unfolded)

    def tables(self) -> dict[str, Any]:
        """Return the tables of a study, with every parameter whether it is used or not.

        A quantity that has no value in the file gets `None`. See `debjax.sbml.tidying`.
        """
        quantities = self.network.quantities
        for event in self.network.events:
            raise self.refusal(event.place, "events are not read yet.")
        rates = dict(self.rates)
        states = {state: state_keys() for state in rates}
        initial: dict[str, Any] = {TIME: self.starts[TIME]}
        parameters: dict[str, Any] = {self.starts[TIME]: 0.0}
        labels: dict[str, dict[str, str]] = {"units": {}, "meanings": {}}
        for name, one in quantities.items():
            if name in self.rules:
                parameters[name] = written(self.rules[name])
            if one.rule is None or name in self.moving:
                parameters[self.starts[name]] = self._start(one)
            if state := self.states.get(name):
                size = one.compartment if state != name else None
                initial[state] = written(self.at_start(product([name, size or 1.0])))
            self._label(name, labels)
        if not rates:  # a study needs a state
            clock = Namespace(self.namespace.taken).new("clock")
            rates[clock], initial[clock] = 1.0, 0.0
            states[clock] = {"hidden": True, "meaning": "time since the start"}
        if self.network.time_unit:
            labels["units"][TIME] = self.network.time_unit
        return {
            "model": {"name": "equations"},
            "equations": {state: text_of(rate) for state, rate in rates.items()},
            "states": states,
            "parameters": parameters,
            "initial": initial,
            **labels,
        }

    def _start(self, one: Quantity) -> float | str | None:
        value = one.start if one.rule is None else one.rule
        return None if value is None else written(self.at_start(self._plain(value, one.place)))

    def _label(self, name: str, labels: dict[str, dict[str, str]]) -> None:
        one = self.network.quantities[name]
        described = {name: (one.unit, one.meaning)}
        if self.starts[name] != name:
            described[self.starts[name]] = (one.unit, f"{one.meaning or name} at the start")
        if self.states.get(name, name) != name:
            described[self.states[name]] = (one.amount_unit, f"amount of {one.meaning or name}")
        for key, texts in described.items():
            for table, text in zip(("units", "meanings"), texts, strict=True):
                if text:
                    labels[table][key] = text

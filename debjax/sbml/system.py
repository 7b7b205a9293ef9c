"""The states of an SBML model, their rates, and what its other quantities are in terms of them."""

import contextlib
import graphlib
from collections.abc import Collection, Iterable, Iterator, Mapping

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
)
from debjax.sbml.names import Namespace
from debjax.sbml.network import Network


class SbmlSystem:
    """The states of a `Network`, their rates and starts, and all that is worked out from them.

    Each id keeps the meaning that it has in SBML's mathematics, so a species is a concentration
    unless it has only substance units. Where its compartment changes, its amount is the state.

    Args:
        network: The model.
        changing: The ids of constants that are to be states, so that an event can set them.
        taken: A study's own names, which nothing that is added may get.

    Attributes:
        network: The model.
        namespace: The names that are taken.
        states: The name of the state that holds each quantity that needs one.
        rates: The rate of change of each state.
        rules: The formula of each quantity that follows from others.
        moving: The names whose values may change during a run, with the time.
        starts: For each quantity and the time, the parameter that is its value at the start.
    """

    def __init__(self, network: Network, changing: Collection[str] = (), taken: Iterable[str] = ()):
        self.network = network
        self.namespace = Namespace([*network.names.values(), *taken])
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
        self.rates: dict[str, Expression] = {}
        for name, one in quantities.items():
            with self.about(one.place):
                if name in self.rules:
                    self.rules[name] = self.expanded(self.rules[name])
                if name in self.states:
                    self.rates[self.states[name]] = self.expanded(self._rate(name))
        self.in_order({name: names_in(rule) for name, rule in self.rules.items()})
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
        for name in self.in_order(needs):
            if not found.isdisjoint(needs.get(name, ())):
                found.add(name)
        return found

    def in_order(self, needs: Mapping[str, Iterable[str]]) -> list[str]:
        """Return names, each after those that it needs, or refuse a circle among them."""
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
        size = one.compartment if one.flows and self.states[name] == name else None
        return quotient(total(one.flows), size or 1.0)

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

    @contextlib.contextmanager
    def about(self, place: str) -> Iterator[None]:
        """Put a part of the file before any error."""
        try:
            yield
        except InputError as error:
            raise self.refusal(place, str(error)) from None
        except RecursionError:
            raise self.refusal(place, "its formulas are nested too deeply.") from None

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
        found = {}
        for name, state in self.states.items():
            value, size = new.get(name, name), self.network.quantities[name].compartment
            resized = size and self._after(size, new)
            if size and resized and state != name and not keep_amounts:
                found[state] = product([value, resized])
            elif size and resized and state == name and keep_amounts:
                found[state] = quotient(product([value, size]), resized)
            elif name in new:
                found[state] = product([value, size]) if size and state != name else value
        return found

    def _after(self, name: str, new: Mapping[str, Expression]) -> Expression | None:
        """Return a compartment's size once quantities have `new` values, if that changes it."""

        def before(part: Expression) -> Expression | None:
            if not isinstance(part, str) or part not in self.moving or part in self.states:
                return None
            return replaced(self.rules[part], before) if part in self.rules else None

        size = replaced(name, before)
        if names_in(size).isdisjoint(new):
            return None
        return replaced(size, lambda part: new.get(part) if isinstance(part, str) else None)

    def unfolded(self, expression: Expression) -> Expression:
        """Return an expression in terms of states, constants and the time alone."""

        def rule(part: Expression) -> Expression | None:
            is_rule = isinstance(part, str) and part in self.moving and part in self.rules
            return self.unfolded(self.rules[str(part)]) if is_rule else None

        return replaced(expression, rule)

"""An SBML model as the tables of a study."""

from typing import Any

from debjax.sbml.events import EventTables
from debjax.sbml.expressions import TIME, Expression, names_in, product, text_of, written
from debjax.sbml.scales import USUAL_SCALE, state_scales
from debjax.sbml.system import SbmlSystem


class Translation(SbmlSystem):
    """An SBML model's states and rates, which can be written as a study."""

    def tables(self) -> dict[str, Any]:
        """Return the tables of a study, with every parameter whether it is used or not.

        A quantity that has no value in the file gets `None`. See `debjax.sbml.tidying`.
        """
        rates, meanings = dict(self.rates), {}
        values, starts, sizes = self._parameters(), {}, {}
        for name, state in self.states.items():
            if state != name:
                sizes[state] = self.network.quantities[name].compartment
            starts[state] = self.at_start(product([name, sizes.get(state, 1.0)]))
        initial = {TIME: self.starts[TIME]} | {k: written(start) for k, start in starts.items()}
        # SBML lets every quantity be negative.
        states: dict[str, dict[str, Any]] = {
            state: {"positive": False, "scale": scale}
            for state, scale in state_scales(values, starts, rates, sizes).items()
        }
        events = EventTables(self)
        for state, meaning in events.states.items():
            rates[state], initial[state], meanings[state] = 0.0, 0.0, meaning
            states[state] = {"positive": False, "scale": USUAL_SCALE, "hidden": True}
        if not rates:  # a study needs a state
            clock = self.namespace.new("clock")
            rates[clock], initial[clock], meanings[clock] = 1.0, 0.0, "time since the start"
            states[clock] = {"positive": False, "hidden": True}
        units = {TIME: self.network.time_unit}
        for name, (unit, meaning) in self._labels().items():
            units[name], meanings[name] = unit, meaning
        return {
            "model": {"name": "equations"},
            "equations": {state: text_of(rate) for state, rate in rates.items()},
            "states": states,
            "parameters": {k: None if v is None else written(v) for k, v in values.items()},
            "initial": initial,
            "events": events.tables,
            "units": {name: unit for name, unit in units.items() if unit},
            "meanings": {name: meaning for name, meaning in meanings.items() if meaning},
        }

    def _parameters(self) -> dict[str, Expression | None]:
        """Return the constants and the starts, and then the rules and the rates of reactions."""
        starts: dict[str, Expression | None] = {self.starts[TIME]: 0.0}
        needs = {}
        for name, one in self.network.quantities.items():
            if one.rule is None or name in self.moving:
                value = one.start if one.rule is None else one.rule
                with self.about(one.place):
                    value = None if value is None else self.expanded(value)
                    starts[self.starts[name]] = None if value is None else self.at_start(value)
                needs[name] = set() if value is None else names_in(value)
        self.in_order({name: names_in(rule) for name, rule in self.rules.items()} | needs)
        return starts | self.rules

    def _labels(self) -> dict[str, tuple[str, str]]:
        """Return the unit and the meaning of each name."""
        labels = {self.starts[TIME]: (self.network.time_unit, "time of the start")}
        for name, one in self.network.quantities.items():
            labels[self.starts[name]] = one.unit, f"{one.meaning or name} at the start"
            if state := self.states.get(name):
                labels[state] = one.amount_unit, f"amount of {one.meaning or name}"
            labels[name] = one.unit, one.meaning
        return labels

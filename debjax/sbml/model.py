"""An SBML file's model as a `Model`, for use from Python."""

import dataclasses
import graphlib
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array

from debjax.errors import InputError
from debjax.formulas import Formula, parse_formula
from debjax.models.equations import ANY_NUMBER
from debjax.models.parameters import Parameter, Scalar, as_float
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.sbml.document import written_out
from debjax.sbml.expressions import TIME
from debjax.sbml.network import Network
from debjax.sbml.reading import read_network
from debjax.sbml.translation import Translation


class _Described(NamedTuple):
    """A name with its formula, if it has one, and its labels."""

    name: str
    formula: Formula
    unit: str
    meaning: str


@dataclasses.dataclass(frozen=True)
class _Definition:
    """All of a model but its numbers. The `constants` and `rules` come after what they read."""

    numbers: tuple[tuple[str, str, str], ...]
    constants: tuple[_Described, ...]
    rules: tuple[_Described, ...]
    rates: tuple[_Described, ...]
    starts: tuple[tuple[Formula, bool, float, bool], ...]
    network: Network = dataclasses.field(compare=False)


class SbmlModel(Model):
    """The model of an SBML file that has no events.

    Its parameters are the constants that the file gives as numbers. What initial assignments
    work out from them follows when they change.

    Attributes:
        definition: The formulas.
        values: The value of each parameter.
        given: The starts that a run has replaced, and that initial assignments read.
    """

    definition: _Definition = eqx.field(static=True)
    values: dict[str, Array]
    given: dict[str, Array]
    time_unit: str = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    runs_formulas: ClassVar[bool] = True
    """That its rates are the user's, so their derivatives need guarding at 0."""

    def parameters(self) -> dict[str, Parameter]:
        return {
            name: Parameter(self.values[name], unit, meaning, ANY_NUMBER, False)
            for name, unit, meaning in self.definition.numbers
        }

    def states(self) -> Mapping[str, State]:
        scope, states = self._constants(), {}
        for one, keys in zip(self.definition.rates, self.definition.starts, strict=True):
            start, positive, scale, hidden = keys
            states[one.name] = State(
                start(scope), one.unit, one.meaning, positive=positive, scale=scale, hidden=hidden
            )
        return states

    def at_start(self, given: Values) -> Self:
        pairs = zip(self.definition.rates, self.definition.starts, strict=True)
        names = {one.name: start.text for one, (start, *_) in pairs}
        ours = Translation(self.definition.network).starts
        read = {names[k]: as_float(v) for k, v in given.items() if names.get(k) == ours.get(k, "")}
        return dataclasses.replace(self, given=read) if read else self

    def rates(self, t: Scalar, y: Values) -> Rates:
        scope = self._scope(t, y)
        return {one.name: one.formula(scope) for one in self.definition.rates}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        scope, rules = self._scope(t, y), self.definition.rules
        return {one.name: Output(scope[one.name], one.unit, one.meaning) for one in rules}

    def equations(self) -> str:
        lines = [f"d{one.name}/dt = {one.formula.text}" for one in self.definition.rates]
        named = (*self.definition.rules, *self.definition.constants)
        texts = dict.fromkeys(f"{one.name} = {one.formula.text}" for one in named)
        return "\n".join([*lines, "", *texts]).strip()

    def network(self) -> Network:
        """Return the file's model, with the values that the parameters have now."""
        network = self.definition.network
        quantities = dict(network.quantities)
        for name, start in Translation(network).starts.items():
            if start in self.values and name != TIME:
                value = float(self.values[start])
                quantities[name] = dataclasses.replace(quantities[name], start=value)
        return dataclasses.replace(network, quantities=quantities)

    def _constants(self) -> dict[str, Array]:
        scope = {**self.values, **self.given}
        for one in self.definition.constants:
            if one.name not in scope:
                scope[one.name] = one.formula(scope)
        return scope

    def _scope(self, t: Scalar, y: Values) -> dict[str, Array]:
        scope = {**self._constants(), **y, TIME: as_float(t)}
        for one in self.definition.rules:
            scope[one.name] = one.formula(scope)
        return scope


def read_model(path: Path) -> SbmlModel:
    """Build the model of an SBML file, or raise an `InputError` if it has events."""
    network = read_network(path)
    for event in network.events:
        raise InputError(
            f"{path}, {event.place}: a model by itself holds no SBML events. Give the file's name "
            "to debjax.simulate or debjax.Study, which keep them."
        )
    translation = Translation(network)
    study = written_out({"model": {}}, network).document
    units, meanings = study.get("units", {}), study.get("meanings", {})

    def described(name: str, formula: Formula) -> _Described:
        return _Described(name, formula, units.get(name, ""), meanings.get(name, ""))

    given = study["parameters"]
    is_number = {k: not isinstance(v, str) and k not in translation.rules for k, v in given.items()}
    formulas = {k: parse_formula(str(v)) for k, v in given.items() if not is_number[k]}
    needs = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    named = [described(k, formulas[k]) for k in graphlib.TopologicalSorter(needs).static_order()]
    numbers = [name for name in given if is_number[name]]
    keys = {k: {"scale": 1.0, "hidden": False} | own for k, own in study["states"].items()}
    definition = _Definition(
        numbers=tuple((name, units.get(name, ""), meanings.get(name, "")) for name in numbers),
        constants=tuple(one for one in named if one.name not in translation.moving),
        rules=tuple(one for one in named if one.name in translation.rules),
        rates=tuple(described(k, parse_formula(v)) for k, v in study["equations"].items()),
        starts=tuple(
            (parse_formula(str(study["initial"][k])), own["positive"], own["scale"], own["hidden"])
            for k, own in keys.items()
        ),
        network=network,
    )
    values = {name: as_float(given[name]) for name in numbers}
    return SbmlModel(definition, values, {}, time_unit=network.time_unit)

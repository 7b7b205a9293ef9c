"""A model whose rates are formulas, as a study's `[equations]` give them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from debjax.formulas import Formula
from debjax.models.parameters import Domain, Parameter, Scalar
from debjax.models.protocol import Model, Output, Rates, State, Values

ANY_NUMBER = Domain(-math.inf, math.inf, holds_lower=True, holds_upper=True, words="a number")
"""The domain of a name that only formulas define. They do not say which signs make sense."""


@dataclasses.dataclass(frozen=True)
class Equation:
    """A state and its rate of change. The other attributes are those of `State`."""

    state: str
    rate: Formula
    unit: str = ""
    meaning: str = ""
    positive: bool = True
    hidden: bool = False


@dataclasses.dataclass(frozen=True)
class Symbol:
    """A parameter, without its value. One that `changes` during a run is also an output."""

    name: str
    unit: str = ""
    meaning: str = ""
    domain: Domain = ANY_NUMBER
    changes: bool = False


class EquationModel(Model):
    """A model that is written as formulas of its states, its parameters and the time `t`.

    Every number is a leaf, so two studies that differ only in their numbers share compiled code.

    Attributes:
        system: The equation of each state.
        symbols: The parameters.
        values: The value of each parameter, which is NaN until a study sets it.
        initial: A typical starting value of each state.
        scales: The `State.scale` of each state.
        definitions: The name and text of each formula that a parameter follows, to be shown only.
    """

    system: tuple[Equation, ...] = eqx.field(static=True)
    symbols: tuple[Symbol, ...] = eqx.field(static=True)
    values: dict[str, Array]
    initial: dict[str, Array]
    scales: dict[str, Array]
    definitions: tuple[tuple[str, str], ...] = eqx.field(static=True)
    time_unit: str = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    duration: float = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    runs_formulas: ClassVar[bool] = True
    """That its rates are the user's, so their derivatives need guarding at 0."""

    _declares_once: ClassVar[bool] = True

    def parameters(self) -> dict[str, Parameter]:
        return {
            one.name: Parameter(self.values[one.name], one.unit, one.meaning, one.domain, False)
            for one in self.symbols
        }

    def states(self) -> Mapping[str, State]:
        return {
            one.state: State(
                self.initial[one.state],
                one.unit,
                one.meaning,
                positive=one.positive,
                scale=self.scales[one.state],  # pyright: ignore[reportArgumentType]
                hidden=one.hidden,
            )
            for one in self.system
        }

    def rates(self, t: Scalar, y: Values) -> Rates:
        scope = {**self.values, **y, "t": t}
        return {one.state: one.rate(scope) for one in self.system}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        changing = (one for one in self.symbols if one.changes)
        return {one.name: Output(self.values[one.name], one.unit, one.meaning) for one in changing}

    def equations(self) -> str:
        lines = [f"d{one.state}/dt = {one.rate.text}" for one in self.system]
        named = [f"{name} = {text}" for name, text in self.definitions]
        return "\n".join([*lines, "", *named]).strip()

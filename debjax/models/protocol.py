"""The one protocol that every analysis is written against."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import ClassVar

from jaxtyping import Array, ArrayLike

from debjax.models.parameters import Parametrised, Scalar, as_float

type Values = Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class State:
    """A state variable.

    Attributes:
        initial: its value at the start unless another is given. It may depend on parameters.
        unit: the unit of `initial`.
        meaning: a few words for tables and reports.
        positive: whether it never falls below 0. It is then integrated as a logarithm.
        scale: for a signed state, the size below which its error is judged in absolute terms.
        hidden: whether it is seldom measured, so that `debjax init` makes no data for it.
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    _: dataclasses.KW_ONLY
    positive: bool = True
    scale: float = 1.0
    hidden: bool = False


@dataclasses.dataclass(frozen=True)
class Output:
    """A quantity computed from parameters and states, with its unit and meaning."""

    value: ArrayLike
    unit: str = ""
    meaning: str = ""


class Model(Parametrised):
    """A dynamical model. Declare parameters with `parameter`, and write `states` and `rates`.

    Any other field is an option, which a study sets under `[model]`.

    Examples:
        >>> import debjax
        >>> class Logistic(debjax.Model):
        ...     r: float = debjax.parameter(0.5, "1/{t}", "growth rate")
        ...     K: float = debjax.parameter(10.0, "{N}", "capacity", domain="positive")
        ...
        ...     def states(self):
        ...         return {"N": debjax.State(1.0, "mg/L", "biomass")}
        ...
        ...     def rates(self, t, y):
        ...         return {"N": self.r * y["N"] * (1 - y["N"] / self.K)}
        >>> round(float(debjax.simulate(Logistic(r=1.0), [2]).outputs["N"][0]), 4)
        4.5085
    """

    time_unit: ClassVar[str] = "h"
    duration: ClassVar[float] = 200.0
    """How long a run lasts when no times are given."""

    @abc.abstractmethod
    def states(self) -> Mapping[str, State]:
        """The state variables by name. Each is also an output."""

    @abc.abstractmethod
    def rates(self, t: Scalar, y: Values) -> Mapping[str, ArrayLike]:
        """The time derivative of each state, written with `jax.numpy`."""

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        """Further quantities that can be observed or plotted."""
        return {}

    def derived(self) -> Mapping[str, Output]:
        """Outputs that depend on the parameters alone. Fits report them with intervals."""
        return {}

    def equations(self) -> str:
        """The model in words and plain-text equations."""
        return inspect.cleandoc(type(self).__doc__ or "")


def all_outputs(model: Model, t: Scalar, y: Values) -> dict[str, Output]:
    """The states, then the outputs, then the derived parameters."""
    states = {name: Output(y[name], s.unit, s.meaning) for name, s in model.states().items()}
    return {**states, **model.outputs(t, y), **model.derived()}


def describe_outputs(model: Model) -> dict[str, Output]:
    """All outputs at the model's default start, for their names, units and meanings."""
    start = {name: as_float(state.initial) for name, state in model.states().items()}
    return all_outputs(model, as_float(0.0), start)

"""The one protocol that every analysis is written against."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.parameters import Parametrised, Scalar, as_float
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid
from debjax.numerics.finite_volume.transport import Flow

type Values = Mapping[str, Any]
"""The states by name: each an array, or a `Distribution` if it has a grid."""

type Rates = Mapping[str, ArrayLike | Flow]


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
        grid: the sizes or ages over which its individuals are spread. `initial`, a dose and the
            output of its name are then totals; the model sees a `Distribution`.
        shape: how a total is shared out. With a grid, a function that gives the share of each of a
            grid's cells, and by default an even density. Without, the shares of some cohorts.
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    _: dataclasses.KW_ONLY
    positive: bool = True
    scale: float = 1.0
    hidden: bool = False
    grid: Grid | None = None
    shape: Callable[[Grid], ArrayLike] | ArrayLike | None = None

    def unit_amount(self, grid: Grid | None) -> Array:
        """What a starting value or a dose of 1 amounts to, on `grid` if the state has one."""
        if grid is None and self.shape is None:
            return jnp.ones(jnp.shape(self.initial))
        shape: Any = grid.widths if grid is not None and self.shape is None else self.shape
        shares = as_float(cast(Any, shape(grid) if callable(shape) else shape))
        return shares / shares.sum()

    def default(self) -> Array | Distribution:
        """What the model sees of it at the start."""
        value = self.unit_amount(self.grid) * self.initial
        return value if self.grid is None else Distribution(self.grid, value)

    def observed(self, value: Any) -> Array:
        """The output of its name."""
        if self.grid is not None:
            return value.total
        return value if self.shape is None else value.sum()


@dataclasses.dataclass(frozen=True)
class Output:
    """A quantity computed from parameters and states, with its unit and meaning.

    The value is a number, an array or a `Distribution`, whose unit is that of its sizes.
    """

    value: Any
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
    size_unit: ClassVar[str] = ""
    """What `{size}` stands for in a unit."""
    duration: ClassVar[float] = 200.0
    """How long a run lasts when no times are given."""

    @abc.abstractmethod
    def states(self) -> Mapping[str, State]:
        """The state variables by name. Each is also an output."""

    @abc.abstractmethod
    def rates(self, t: Scalar, y: Values) -> Rates:
        """The time derivative of each state, in `jax.numpy`; `transport` for one with a grid."""

    def starts(self) -> Mapping[str, State]:
        """What a user gives starting values for: the states, unless the model is a reduction."""
        return self.states()

    def begin(self, given: Values) -> Values:
        """The states at the start, from a value for each of `starts`."""
        return given

    def prepared(self) -> Self:
        """The same model, with whatever it works out once for a whole run."""
        return self

    def constraints(self, y: Values) -> Mapping[str, ArrayLike]:
        """Where the equations hold: for each rule in words, a number that must not be negative."""
        return {}

    def individual(self, size: Array, y: Values) -> Mapping[str, Output]:
        """The rates of one individual of this size, in a model with a grid."""
        return {}

    def characteristic(self, s: Array, y: Values) -> Array | None:
        """A function of a complex `s` whose roots are the eigenvalues at the equilibrium `y`.

        It stands in for a grid that cannot resolve them, among the states that are present.
        Where it is NaN, the grid's own eigenvalues are used.
        """
        return None

    def events(self, y: Values) -> Float[Array, " events"]:
        """A number for each event, such as a division, which happens as it rises through 0."""
        return jnp.zeros(0)

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        """The states, without a grid, that change at the event marked in `which`, if any is."""
        return {}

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
    states = {k: Output(s.observed(y[k]), s.unit, s.meaning) for k, s in model.states().items()}
    return {**states, **model.outputs(t, y), **model.derived()}


def values_of(outputs: Mapping[str, Output]) -> dict[str, Any]:
    """Without their units and meanings."""
    return {name: output.value for name, output in outputs.items()}


def describe_outputs(model: Model) -> dict[str, Output]:
    """All outputs, for their names, units and meanings. The values show only their kind."""
    return _traced(lambda: all_outputs(model, as_float(0.0), default_start(model)))


def distribution_names(model: Model) -> list[str]:
    """The outputs that are distributions."""
    return [k for k, o in describe_outputs(model).items() if isinstance(o.value, Distribution)]


def distribution_grids(model: Model) -> dict[str, Grid]:
    """The grid of each output that is a distribution."""

    def grids() -> dict[str, Grid]:
        outputs = model.outputs(as_float(0.0), default_start(model))
        return {k: o.value.grid for k, o in outputs.items() if isinstance(o.value, Distribution)}

    return jax.jit(grids)()


def has_grid(model: Model) -> bool:
    """Whether any of its states is on a grid."""
    return _traced(lambda: any(state.grid is not None for state in model.states().values()))


def has_events(model: Model) -> bool:
    """Whether its states ever jump."""
    return _traced(lambda: bool(model.events(default_start(model)).size))


def has_characteristic(model: Model) -> bool:
    """Whether it offers a characteristic function."""
    return _traced(lambda: model.characteristic(jnp.array(1j), default_start(model)) is not None)


def individual_names(model: Model) -> list[str]:
    """The names of the rates of one individual."""
    return _traced(lambda: list(model.individual(as_float(1.0), default_start(model))))


def default_start(model: Model) -> Values:
    """The states at the model's own start."""
    return {name: state.default() for name, state in model.states().items()}


def is_spread(model: Model) -> bool:
    """Whether it has a grid or cohorts, whose own error makes a tight tolerance pointless."""
    states = _traced(model.states).values()
    return any(state.grid is not None or state.shape is not None for state in states)


def is_reduced(model: Model) -> bool:
    """Whether it solves for other states than those that a user starts it from."""
    return model.starts().keys() != model.states().keys()


def is_structured(model: Model) -> bool:
    """Return whether the model has a grid or cohorts (`is_spread`), or has events (`has_events`).

    These are separate properties with one thing in common: either makes the explicit, CFL-limited
    solver run the model, and not the implicit one. Use this function only to ask which solver runs.
    """
    return is_spread(model) or has_events(model)


def _traced[T](function: Callable[[], T]) -> T:
    """The result, without the cost of computing any array in it."""
    results = []
    jax.eval_shape(lambda: results.append(function()))
    return results[0]

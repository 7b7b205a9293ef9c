"""The one protocol that every analysis is written against."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.parameters import Parametrised, Scalar, as_float
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid
from debjax.numerics.finite_volume.transport import Flow

type Values = Mapping[str, Any]
"""The states by name: each an array, or a `Distribution` if it has a grid."""

type Rates = Mapping[str, ArrayLike | Flow]
"""The states' rates of change by name: each an array, or a `Flow` if it has a grid."""


@dataclasses.dataclass(frozen=True)
class State:
    """A state variable of a model, as `Model.states` declares it.

    Attributes:
        initial: Its value at the start, unless another is given: a number, or an array for a state
            with several members. It may depend on parameters.
        unit: The unit of `initial`, such as `"mg/L"`.
        meaning: A few words for tables and reports.
        positive: Whether it never falls below 0. It is then integrated as a logarithm.
        scale: For a state that may be negative, the size below which its error is judged in
            absolute terms. It is in the state's unit.
        negligible: The same for a positive state, in a model with a grid or cohorts.
        hidden: Whether it is seldom measured, so that `debjax init` makes no data for it.
        dimensionless: Whether it is a pure number. Otherwise a study may name any unit for it.
        internal: Whether it is the model's own bookkeeping, which `begin` sets. It is no output.
        grid: The sizes or ages over which its individuals are spread. `initial`, a dose and the
            output of its name are then totals, and the model sees a `Distribution`.
        shape: How a total is shared out. With a grid, it is a function that gives the share of each
            of a grid's cells; the default is an even density. Without a grid, it is an array with
            the share of each cohort.

    Examples:
        >>> State(1.5, "mg/L", "biomass").default().tolist()
        1.5
        >>> State(8.0, "1/L", "animals in two cohorts", shape=jnp.array([3, 1])).default().tolist()
        [6.0, 2.0]
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    _: dataclasses.KW_ONLY
    positive: bool = True
    scale: float = 1.0
    negligible: float = 1e-290
    hidden: bool = False
    dimensionless: bool = False
    internal: bool = False
    grid: Grid | None = None
    shape: Callable[[Grid], ArrayLike] | ArrayLike | None = None

    def unit_amount(self, grid: Grid | None) -> Array:
        """Return how a starting value or a dose of 1 is shared out.

        Args:
            grid: The grid to share it over, or `None` for a state that has no grid.

        Returns:
            Shares that add up to 1, of shape `(cells,)` or `(cohorts,)`. For a state with neither a
            grid nor cohorts, ones in the shape of `initial`.
        """
        if grid is None and self.shape is None:
            return jnp.ones(jnp.shape(self.initial))
        shape: Any = grid.widths if grid is not None and self.shape is None else self.shape
        shares = as_float(cast(Any, shape(grid) if callable(shape) else shape))
        return shares / shares.sum()

    def default(self) -> Array | Distribution:
        """Return the state's value at the model's own start, as `Model.rates` would see it.

        Returns:
            A `Distribution` if the state has a grid, and otherwise an array, in the state's unit.
        """
        value = self.unit_amount(self.grid) * self.initial
        return value if self.grid is None else Distribution(self.grid, value)

    def observed(self, value: Any) -> Array:
        """Return the output that has this state's name.

        Args:
            value: The state as `Model.rates` sees it.

        Returns:
            The total over a grid or over cohorts, and otherwise `value` itself.
        """
        if self.grid is not None:
            return value.total
        return value if self.shape is None else value.sum()


@dataclasses.dataclass(frozen=True)
class Output:
    """A quantity that a model computes from its parameters and states.

    Attributes:
        value: A number, an array or a `Distribution`.
        unit: The unit of the value; for a distribution, the unit of its sizes. `{t}` stands for
            the unit of time, and `{NAME}` for the unit of a state.
        meaning: A few words for tables and reports.

    Examples:
        >>> Output(0.35, "1/{t}", "specific growth rate").value
        0.35
    """

    value: Any
    unit: str = ""
    meaning: str = ""


@dataclasses.dataclass(frozen=True)
class Kind:
    """A usual sort of measurement, which a study can ask for by its name.

    Attributes:
        observes: The formula of its prediction. It may read the parameters and the derived
            quantities, and along an axis also `x` and what `Model.curve` gives there.
        along: For a curve, the name of one of `Model.axes`. A single value has none.
        unit: The unit of the prediction, in which `{t}` stands for the unit of time.
        meaning: A few words for tables and figures.

    Examples:
        >>> Kind("L / del_M", "t", "cm", "length").along
        't'
    """

    observes: str
    along: str | None = None
    unit: str = ""
    meaning: str = ""


class Model(Parametrised):
    """A dynamical model. Declare parameters with `parameter`, and write `states` and `rates`.

    Any other field is an option, which a study sets under `[model]`. A model is an immutable JAX
    pytree, so it can be passed through `jit`, `vmap` and `grad`.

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
    """The unit of time in which the defaults are given, and for which `{t}` stands in a unit."""
    size_unit: ClassVar[str] = ""
    """The unit of an individual's size, for which `{size}` stands in a unit."""
    duration: ClassVar[float] = 200.0
    """How long a run lasts when no times are given, in the `time_unit`."""
    rescaling: ClassVar[tuple[str, ...]] = ()
    """The parameters that `prepared` does not read. Data that differ only in these share it."""
    thresholds: ClassVar[Mapping[str, str]] = {}
    """For an output that jumps along an axis, the output whose sign says on which side `x` is."""
    # Whether its states, requirements and constraints do not depend on its parameters.
    _declares_once: ClassVar[bool] = False

    @abc.abstractmethod
    def states(self) -> Mapping[str, State]:
        """Declare the state variables. Each is also an output.

        Returns:
            A `State` for each name.
        """

    @abc.abstractmethod
    def rates(self, t: Scalar, y: Values) -> Rates:
        """Compute the time derivative of each state, with `jax.numpy`.

        Args:
            t: The time, a scalar in the model's `time_unit`.
            y: The states by name. Each is an array in the shape of its `initial`, an array with an
                entry for each cohort, or a `Distribution` if it has a grid.

        Returns:
            The rate of change of each state by name, in its unit per unit of time. For a state with
            a grid, give the result of `transport`.
        """

    def starts(self) -> Mapping[str, State]:
        """Declare the names that take starting values.

        Returns:
            A `State` for each name. These are the `states`, except in a reduced model, which starts
            from the states of its full form. An `internal` state is left out.
        """
        return {name: state for name, state in self.states().items() if not state.internal}

    def begin(self, given: Values) -> Values:
        """Convert starting values to the states at the start.

        Args:
            given: A value for each name in `starts`.

        Returns:
            A value for each name in `states`. By default these are the values given.
        """
        return given

    def prepared(self) -> Self:
        """Compute once whatever stays the same during a whole run.

        The model must give the same results whether or not this has been called.

        Returns:
            A copy that holds those results; by default, the model itself.
        """
        return self

    def at_start(self, given: Values) -> Self:
        """Make the model as a run starts it.

        Args:
            given: The starting values that the user gave. The others may follow from these.

        Returns:
            A copy, which may also keep what its changing parameters are at the start; by default,
            the model itself.
        """
        return self

    def constraints(self, y: Values) -> Mapping[str, ArrayLike]:
        """Say where the equations are valid. A run reports each rule that it breaks.

        Args:
            y: The states by name, as in `rates`.

        Returns:
            For each rule in words, a number or an array that must not be negative.
        """
        return {}

    def individual(self, size: Array, y: Values) -> Mapping[str, Output]:
        """Give the rates of one individual, in a model with a grid.

        Args:
            size: The individual's size, in the model's `size_unit`. It may be an array of sizes.
            y: The states by name, as in `rates`.

        Returns:
            An `Output` for each rate, such as that of growth or of division.
        """
        return {}

    def characteristic(self, s: Array, y: Values) -> Array | None:
        """Evaluate the characteristic function, whose roots are an equilibrium's eigenvalues.

        It stands in for a grid that cannot resolve the eigenvalues, and covers the states that are
        present. Where it is NaN, the grid's own eigenvalues are used.

        Args:
            s: A complex scalar, per unit of time.
            y: The states at the equilibrium, as in `rates`.

        Returns:
            A complex scalar, or `None` if the model has no such function.
        """
        return None

    def events(self, y: Values) -> Float[Array, " events"]:
        """Evaluate the event functions. An event happens as its function rises through 0.

        Args:
            y: The states by name, as in `rates`.

        Returns:
            An array of shape `(events,)`, which by default is empty.
        """
        return jnp.zeros(0)

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        """Give the states just after an event.

        Args:
            y: The states just before it, as in `rates`.
            which: Truth values of shape `(events,)` that mark the event. All may be false, and
                the states must then stay as they are.

        Returns:
            The new value of each state that an event can change. None of them may have a grid.
        """
        return {}

    def medium(self) -> Mapping[str, ArrayLike] | None:
        """Say what fresh medium holds, so that a `Transfer` can dilute the culture with it.

        A transfer turns each of these states `x` into `keep * x + (1 - keep) * medium`. On a grid
        or in cohorts, it scales every count alike.

        Returns:
            The value in fresh medium of each state that is a concentration, which is 0 for the
            organisms. A state that dilution leaves alone, such as a reserve density, is left out.
            The default is `None`, and each transfer must then give its own `medium`.
        """
        return None

    def _cohort_cells(self) -> int:
        """Return how many cohorts stand for a continuous flow of births, if any do."""
        return 0

    def _refined(self) -> Self:
        """Return a copy in which each of those cohorts is cut in two."""
        return self

    def _with_medium(self, names: Collection[str]) -> Self:
        """Make parameters, with no value yet, of those `names` that only a transfer would need."""
        return self

    def _medium_parameters(self) -> Mapping[str, str]:
        """Return, for each state that has one, the parameter that gives its value in the medium."""
        return {}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        """Compute further quantities that can be observed or plotted.

        Args:
            t: The time, a scalar in the model's `time_unit`.
            y: The states by name, as in `rates`.

        Returns:
            An `Output` for each name.
        """
        return {}

    def derived(self) -> Mapping[str, Output]:
        """Compute the quantities that depend on the parameters alone.

        Returns:
            An `Output` for each name. A fit reports each with an interval.
        """
        return {}

    def axes(self) -> Mapping[str, Output]:
        """Declare the axes along which `curve` gives an individual's life history.

        Returns:
            For each axis, a typical place on it, with its unit and its meaning.
        """
        return {}

    def curve(self, along: str, x: Array) -> Mapping[str, Output]:
        """Give an individual under constant conditions, without solving for the states.

        Args:
            along: The name of one of the `axes`.
            x: The place on that axis, in its unit.

        Returns:
            An `Output` for each name. It hides a derived quantity of the same name.
        """
        return {}

    def kinds(self) -> Mapping[str, Kind]:
        """Name the usual single values and curves, so that a study need not give their formulas.

        Returns:
            A `Kind` for each name.
        """
        return {}

    def filters(self) -> Mapping[str, Any]:
        """Give the rules that the parameters must also satisfy to be fitted to values or curves.

        They hold for the study's own parameters. Unlike the `requirements`, they need not hold
        under the conditions of each data set.

        Returns:
            For each rule in words, a margin without a unit, which must not be negative.
        """
        return {}

    def starting_values(
        self, data: Sequence[Any], ranges: Mapping[str, tuple[float, float]]
    ) -> Mapping[str, float]:
        """Work out starting values from single values and curves.

        Args:
            data: What was measured.
            ranges: The bounds of each parameter that needs a start.

        Returns:
            A start for those of them that the model can find one for.
        """
        return {}

    def equations(self) -> str:
        """Describe the model in words and plain-text equations.

        Returns:
            The text that is shown to a user, which by default is the class's docstring.
        """
        return inspect.cleandoc(type(self).__doc__ or "")

"""Questions that an analysis asks of any model, most of which need no computation."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from debjax.models.parameters import Scalar, as_float
from debjax.models.protocol import Model, Output, Values
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid


def all_outputs(model: Model, t: Scalar, y: Values) -> dict[str, Output]:
    """Return the model's states, then its outputs, then its derived parameters, by name."""
    shown = Model.starts(model)
    states = {k: Output(s.observed(y[k]), s.unit, s.meaning) for k, s in shown.items()}
    return {**states, **model.outputs(t, y), **model.derived()}


def values_of(outputs: Mapping[str, Output]) -> dict[str, Any]:
    """Return the values of the outputs, without their units and meanings."""
    return {name: output.value for name, output in outputs.items()}


def describe_outputs(model: Model) -> dict[str, Output]:
    """Return all the outputs, for their names, units and meanings.

    Nothing is computed, so each value shows only its type and shape.
    """
    return _traced(lambda: all_outputs(model, as_float(0.0), default_start(model)))


def distribution_names(model: Model) -> list[str]:
    """Return the names of the outputs that are distributions."""
    return [k for k, o in describe_outputs(model).items() if isinstance(o.value, Distribution)]


def distribution_grids(model: Model) -> dict[str, Grid]:
    """Return the grid of each output that is a distribution."""

    def grids() -> dict[str, Grid]:
        outputs = model.outputs(as_float(0.0), default_start(model))
        return {k: o.value.grid for k, o in outputs.items() if isinstance(o.value, Distribution)}

    return jax.jit(grids)()


def has_grid(model: Model) -> bool:
    """Return whether any of the model's states is on a grid."""
    return _traced(lambda: any(state.grid is not None for state in model.states().values()))


def grid_cells(model: Model, refinements: int = 0) -> int:
    """Return the number of cells in the model's largest grid, or its cohorts if they are such.

    Each of the `refinements` cuts every cell in two.
    """

    def largest() -> int:
        grids = (state.grid for state in model.states().values())
        return max((len(grid.edges) - 1 for grid in grids if grid is not None), default=0)

    return (_traced(largest) or model._cohort_cells()) * 2**refinements


def has_events(model: Model) -> bool:
    """Return whether the model has events, at which its states jump."""
    return _traced(lambda: bool(model.events(default_start(model)).size))


def has_characteristic(model: Model) -> bool:
    """Return whether the model offers a characteristic function."""
    return _traced(lambda: model.characteristic(jnp.array(1j), default_start(model)) is not None)


def individual_names(model: Model) -> list[str]:
    """Return the names of the rates that the model gives for one individual."""
    return _traced(lambda: list(model.individual(as_float(1.0), default_start(model))))


def names_along(model: Model, along: str | None) -> list[str]:
    """Return the names of the outputs along an axis, or with `None` the derived quantities'."""
    if along is None:
        return _traced(lambda: list(model.derived()))
    return _traced(lambda: list(model.curve(along, as_float(model.axes()[along].value))))


def rule_names(model: Model) -> tuple[list[str], list[str]]:
    """Return the words of the model's requirements, and those of its filters."""
    return _traced(lambda: (list(model.requirements()), list(model.filters())))


def default_start(model: Model) -> Values:
    """Return the states at the model's own start."""
    return {name: state.default() for name, state in model.states().items()}


def is_spread(model: Model) -> bool:
    """Return whether any of the model's states is spread over a grid or over cohorts.

    The error of that discretisation makes a tight solver tolerance pointless.
    """
    states = _traced(model.states).values()
    return any(state.grid is not None or state.shape is not None for state in states)


def is_reduced(model: Model) -> bool:
    """Return whether the model solves for other states than those that it is started from."""
    return model.starts().keys() != Model.starts(model).keys()


def is_structured(model: Model) -> bool:
    """Return whether the explicit, CFL-limited solver runs the model, and not the stiff one."""
    return is_spread(model)


def _traced[T](function: Callable[[], T]) -> T:
    """Return the function's result, without the cost of computing any array in it."""
    results = []
    jax.eval_shape(lambda: results.append(function()))
    return results[0]

"""Changes that the experimenter makes during a run."""

import abc
import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.jax_internals.tracing import is_traced
from debjax.models.parameters import Scalar, as_float
from debjax.numerics.searching import count_below
from debjax.simulation.columns import numbers

type Points = Iterable[tuple[ArrayLike, ArrayLike]]


class Schedule(eqx.Module):
    """A parameter's values at increasing times.

    Attributes:
        times: The times, of shape `(points,)`, in the model's unit of time.
        values: The values, of shape `(points,)`.
        movable: Whether the solver locates the times, so that they can be differentiated as the
            values can. It is true if JAX traces any of them.
    """

    times: Float[np.ndarray, " points"]
    values: Float[Array, " points"]
    movable: bool = eqx.field(static=True)

    @abc.abstractmethod
    def at(self, t: Scalar, within: Scalar) -> Scalar:
        """Return the parameter's value at a time.

        Args:
            t: The time, a scalar.
            within: A time that selects the piece of the schedule. Pass `t` itself, unless the value
                just before a jump at `t` is wanted.

        Returns:
            A scalar in the parameter's unit.
        """

    def require_start(self, t0: float) -> None:
        """Raise an `InputError` if the schedule begins after the run's start.

        Args:
            t0: The time at which the run starts.
        """
        if self.times[0] > t0:
            raise InputError(
                f"the schedule begins at time {self.times[0]:g}, after the run's start. "
                f"Add its value at time {t0:g}."
            )

    def with_times(self, times: ArrayLike) -> Self:
        """Return a `movable` copy with other times.

        Args:
            times: One time for each point. Unless they increase, a run has `Status.INVALID_INPUT`.

        Returns:
            A schedule of the same kind, with the same values.
        """
        moved = copy.copy(self)
        object.__setattr__(moved, "times", as_float(times))
        object.__setattr__(moved, "movable", True)
        return moved

    def _piece(self, within: Scalar) -> Array:
        """Return the index of the last point that is not after the time `within`."""
        return jnp.maximum(count_below(self.times, within, or_equal=True) - 1, 0)


class Steps(Schedule):
    """A schedule on which each value holds from its time until the next.

    Give it in place of a parameter's value in `simulate`.

    Args:
        points: Pairs of a time and a value, in the model's unit of time and the parameter's unit.
            The times must increase, and the first must not be after the run's start.

    Attributes:
        times: The times, of shape `(points,)`.
        values: The values, of shape `(points,)`.
        movable: Whether the solver locates the times, so that they can be differentiated as the
            values can. It is true if JAX traces any of them.

    Examples:
        >>> float(Steps([(0, 0.05), (500, 0.02)]).at(500.0, 500.0))
        0.02
    """

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)
        self.movable = is_traced(self.times)

    def at(self, t: Scalar, within: Scalar) -> Scalar:
        """Return the parameter's value at a time.

        Args:
            t: The time, a scalar.
            within: A time that selects the piece of the schedule. Pass `t` itself, unless the value
                just before a jump at `t` is wanted.

        Returns:
            A scalar in the parameter's unit.
        """
        return self.values[self._piece(within)]


class Ramps(Schedule):
    """A schedule of straight lines between points. The last value holds after the last time.

    Give it in place of a parameter's value in `simulate`.

    Args:
        points: Pairs of a time and a value, in the model's unit of time and the parameter's unit.
            The times must increase, and the first must not be after the run's start.

    Attributes:
        times: The times, of shape `(points,)`.
        values: The values, of shape `(points,)`.
        movable: Whether the solver locates the times, so that they can be differentiated as the
            values can. It is true if JAX traces any of them.

    Examples:
        >>> float(Ramps([(0, 10.0), (100, 30.0)]).at(25.0, 25.0))
        15.0
    """

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)
        self.movable = is_traced(self.times)

    def at(self, t: Scalar, within: Scalar) -> Scalar:
        """Return the parameter's value at a time.

        Args:
            t: The time, a scalar.
            within: A time that selects the piece of the schedule. Pass `t` itself, unless the value
                just before a jump at `t` is wanted.

        Returns:
            A scalar in the parameter's unit.
        """
        times, left = jnp.asarray(self.times), self._piece(within)
        right = jnp.minimum(left + 1, len(times) - 1)
        share = (t - times[left]) / jnp.where(right > left, times[right] - times[left], 1.0)
        return self.values[left] + share * (self.values[right] - self.values[left])


class Dose(eqx.Module):
    """An amount that is added to a state at a time. An output at that very time includes it.

    Args:
        time: When it is added, in the model's unit of time: one time, or several in any order.
            None may be before the run's start.
        state: The name of the state.
        amount: How much is added, in the state's unit: one number, or one for each time. For a
            state with a grid or cohorts it is a total, which is shared out as its `shape` says.
        movable: Leave this out, since `simulate` sets it.

    Attributes:
        time: The time or times.
        state: The name of the state.
        amount: The amount or amounts.
        movable: Whether the solver locates the times, so that they can be differentiated as the
            amounts can. It is true if JAX traces any of them.

    Examples:
        >>> dose = Dose(20, "x2", 1.5)
        >>> float(dose.time), dose.state, float(dose.amount)
        (20.0, 'x2', 1.5)
    """

    time: Float[np.ndarray, "..."]
    state: str = eqx.field(static=True)
    amount: Float[Array, "..."]
    movable: bool = eqx.field(static=True)

    def __init__(
        self,
        time: ArrayLike | Sequence[ArrayLike],
        state: str,
        amount: ArrayLike | Sequence[ArrayLike],
        *,
        movable: bool | None = None,
    ):
        self.time = numbers(time, "a dose's time")
        self.state = state
        self.amount = numbers(amount, "a dose's amount")
        self.movable = is_traced(self.time) if movable is None else movable
        if self.time.ndim > 1 or not self.time.size:
            raise InputError("a dose's time must be a number, or a list of numbers.")
        if self.amount.shape not in ((), self.time.shape):
            raise InputError(
                f"a dose has {self.amount.size} amounts for {self.time.size} times. Give one "
                "amount, or one for each time."
            )


def _columns(points: Points) -> tuple[Float[np.ndarray, " points"], Float[Array, " points"]]:
    """Check the points of a schedule, and return their times and their values."""
    pairs: list[Any] = list(points)
    if not pairs or any(not hasattr(pair, "__len__") or len(pair) != 2 for pair in pairs):
        raise InputError("a schedule is a list of [time, value], as in [[0, 0.05], [50, 0.02]].")
    times = numbers([time for time, _ in pairs], "a schedule's times")
    if is_traced(times):
        return times, as_float([value for _, value in pairs])
    if not np.isfinite(times).all():
        raise InputError("a schedule's times must be finite numbers.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise InputError(
                f"a schedule's times must increase, but {later:g} follows {earlier:g}."
            )
    return times, as_float([value for _, value in pairs])

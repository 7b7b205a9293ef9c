"""Changes that the experimenter makes during a run."""

import abc
import itertools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.models.parameters import Scalar, as_float
from debjax.numerics.searching import count_below

type Points = Iterable[tuple[float, ArrayLike]]


class Schedule(eqx.Module):
    """A parameter's values at increasing times.

    Attributes:
        times: The times, of shape `(points,)`, in the model's unit of time.
        values: The values, of shape `(points,)`. They can be differentiated, and the times cannot.
    """

    times: Float[np.ndarray, " points"]
    values: Float[Array, " points"]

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
        values: The values, of shape `(points,)`. They can be differentiated, and the times cannot.

    Examples:
        >>> float(Steps([(0, 0.05), (500, 0.02)]).at(500.0, 500.0))
        0.02
    """

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)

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
        values: The values, of shape `(points,)`. They can be differentiated, and the times cannot.

    Examples:
        >>> float(Ramps([(0, 10.0), (100, 30.0)]).at(25.0, 25.0))
        15.0
    """

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)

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
    """An amount that is added to a state at one time. An output at that very time includes it.

    Attributes:
        time: When it is added, in the model's unit of time. It must not be before the run's start.
        state: The name of the state.
        amount: How much is added, in the state's unit. It can be differentiated. For a state with a
            grid or cohorts it is a total, which is shared out as the state's `shape` says.

    Examples:
        >>> dose = Dose(20, "x2", 1.5)
        >>> float(dose.time), dose.state, float(dose.amount)
        (20.0, 'x2', 1.5)
    """

    time: Float[np.ndarray, ""] = eqx.field(converter=lambda time: np.asarray(time, float))
    state: str = eqx.field(static=True)
    amount: Scalar = eqx.field(converter=as_float)


def _columns(points: Points) -> tuple[Float[np.ndarray, " points"], Float[Array, " points"]]:
    """Check the points of a schedule, and return their times and their values."""
    pairs: list[Any] = list(points)
    if not pairs or any(not hasattr(pair, "__len__") or len(pair) != 2 for pair in pairs):
        raise InputError("a schedule is a list of [time, value], as in [[0, 0.05], [50, 0.02]].")
    times = np.array([time for time, _ in pairs], float)
    if not np.isfinite(times).all():
        raise InputError("a schedule's times must be finite numbers.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise InputError(
                f"a schedule's times must increase, but {later:g} follows {earlier:g}."
            )
    return times, as_float([value for _, value in pairs])

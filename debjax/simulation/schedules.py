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
    """A parameter's values at increasing times. The values can be differentiated; times cannot."""

    times: Float[np.ndarray, " points"]
    values: Float[Array, " points"]

    @abc.abstractmethod
    def at(self, t: Scalar, within: Scalar) -> Scalar:
        """The value at `t` of the piece that holds the time `within`."""

    def require_start(self, t0: float) -> None:
        """Raise an `InputError` if the schedule leaves the value at `t0` unsaid."""
        if self.times[0] > t0:
            raise InputError(
                f"the schedule begins at time {self.times[0]:g}, after the run's start. "
                f"Add its value at time {t0:g}."
            )

    def _piece(self, within: Scalar) -> Array:
        return jnp.maximum(count_below(self.times, within, or_equal=True) - 1, 0)


class Steps(Schedule):
    """Each value holds from its time until the next.

    Examples:
        >>> float(Steps([(0, 0.05), (500, 0.02)]).at(500.0, 500.0))
        0.02
    """

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)

    def at(self, t: Scalar, within: Scalar) -> Scalar:
        return self.values[self._piece(within)]


class Ramps(Schedule):
    """Straight lines between the points. The last value holds after the last time."""

    def __init__(self, points: Points):
        self.times, self.values = _columns(points)

    def at(self, t: Scalar, within: Scalar) -> Scalar:
        times, left = jnp.asarray(self.times), self._piece(within)
        right = jnp.minimum(left + 1, len(times) - 1)
        share = (t - times[left]) / jnp.where(right > left, times[right] - times[left], 1.0)
        return self.values[left] + share * (self.values[right] - self.values[left])


class Dose(eqx.Module):
    """`amount` is added to `state` at `time`. An output at that very time includes the dose."""

    time: Float[np.ndarray, ""] = eqx.field(converter=lambda time: np.asarray(time, float))
    state: str = eqx.field(static=True)
    amount: Scalar = eqx.field(converter=as_float)


def _columns(points: Points) -> tuple[Float[np.ndarray, " points"], Float[Array, " points"]]:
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

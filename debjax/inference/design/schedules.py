"""The schedules of a design, as a function of a point of the unit cube."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The levels of a range whose ends differ by more than this factor are spread logarithmically.
_WIDE = 5


class Schedules(NamedTuple):
    """When each step begins, and each name's level in it."""

    times: Float[np.ndarray, " steps"]
    levels: dict[str, Float[np.ndarray, " steps"]]


class ScheduleSpace(NamedTuple):
    """All the schedules that a design may choose from.

    Attributes:
        ranges: the lowest and highest level of each name that is stepped.
        steps: how many levels each takes in turn.
        t0: when the experiment starts.
        times: those at which a sample can be taken, or a step can begin.
    """

    ranges: Mapping[str, tuple[float, float]]
    steps: int
    t0: float
    times: Float[np.ndarray, " times"]

    @property
    def choices(self) -> int:
        """The dimension of the cube: the time of each later step, and then every level."""
        return self.steps - 1 + len(self.ranges) * self.steps

    def at(self, point: Float[np.ndarray, " choices"]) -> Schedules:
        """Read a point of the cube as schedules, with levels of three significant digits."""
        steps, levels = self.steps, {}
        all_shares = point[steps - 1 :].reshape(-1, steps)
        for (name, (lower, upper)), shares in zip(self.ranges.items(), all_shares, strict=True):
            if 0 < _WIDE * lower < upper:
                exact = lower * (upper / lower) ** shares
            else:
                exact = lower + (upper - lower) * shares
            levels[name] = np.clip([float(f"{level:.3g}") for level in exact], lower, upper)
        # Each step may move by nearly half a step from an even spacing, so their order holds.
        later = self.times[(self.times > self.t0) & (self.times < self.times[-1])]
        shares = (np.arange(steps - 1) + 0.55 + 0.9 * point[: steps - 1]) / steps
        return Schedules(np.append(self.t0, later[(shares * len(later)).astype(int)]), levels)

"""Summaries that a sweep can keep in place of a trajectory. Each uses only the output times."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from debjax.support.findings import listed

type Series = Float[Array, " times"]

TRAJECTORY = "trajectory"
REGIME = "regime"
_KINDS = ("steady", "cycle", "unsettled")
_STEADY = 1e-3  # a state is steady if it varies by no more than this fraction of itself
_WASHED_OUT = 1e-6  # a state that falls below this fraction of its peak is washed out
# A cycle's range changes by less than this fraction from one quarter of the times to the next.
_LASTING = 0.1
_FEWEST_TIMES_IN_A_PERIOD = 5


def mean(t: Series, x: Array) -> Array:
    """Return the time average of `x`, by the trapezoidal rule."""
    return jnp.trapezoid(x, t, axis=0) / (t[-1] - t[0]) if len(t) > 1 else x[0]


def is_steady(x: Series) -> Bool[Array, ""]:
    """Return whether the values vary by no more than a small fraction of themselves."""
    return jnp.ptp(x) <= _STEADY * jnp.abs(x).max()


def period(t: Series, x: Series) -> Float[Array, ""]:
    """Return the mean time between upward crossings of the midrange, in the later half of `t`.

    It is NaN without three such crossings, if `x` is steady, or if the times are too far apart to
    resolve the period.
    """
    t, x = t[len(t) // 2 :], x[len(x) // 2 :]
    middle = (x.max() + x.min()) / 2
    crossings = (x[:-1] < middle) & (x[1:] >= middle)
    when = t[:-1] + jnp.diff(t) * (middle - x[:-1]) / jnp.where(crossings, jnp.diff(x), 1.0)
    span = jnp.where(crossings, when, t[0]).max() - jnp.where(crossings, when, t[-1]).min()
    found = span / jnp.maximum(crossings.sum() - 1, 1)
    resolved = found > _FEWEST_TIMES_IN_A_PERIOD * jnp.diff(t).max()
    return found * jnp.where((crossings.sum() >= 3) & resolved & ~is_steady(x), 1.0, jnp.nan)


SUMMARIES: Mapping[str, Callable[[Series, Array], Array]] = {
    "final": lambda t, x: x[-1],
    "mean": mean,
    "min": lambda t, x: x.min(axis=0),
    "max": lambda t, x: x.max(axis=0),
    "period": period,
}


def regime(
    t: Series,
    trajectories: Float[Array, "states times"],
    starts: Array,
    can_vanish: Sequence[bool],
    within_cycles: Bool[Array, " states"] | bool = False,
) -> Int[Array, ""]:
    """Classify how a run ends by comparing its last two quarters, as a code for `regime_name`.

    The code's remainder by 3 says whether the run is steady, cycles or is unsettled. Its quotient
    has a bit for each state that is washed out. The `trajectories` of a run with recurring events
    are read at one point of each cycle, and `within_cycles` marks the states that vary in between.
    """
    trajectories = jax.lax.stop_gradient(trajectories)
    earlier, later = jnp.array_split(trajectories[:, len(t) // 2 :], 2, axis=1)
    peaks = jnp.maximum(jnp.abs(trajectories).max(axis=1), jnp.abs(starts))
    gone = jnp.array(can_vanish) & (later.max(axis=1) <= _WASHED_OUT * peaks)
    gone &= later.max(axis=1) <= 0.5 * earlier.max(axis=1)  # and not merely scarce
    ranges = jnp.ptp(later, axis=1)
    steady = gone | (
        ranges <= _STEADY * jnp.maximum(jnp.abs(later).max(axis=1), _WASHED_OUT * peaks)
    )
    lasting = jnp.abs(ranges - jnp.ptp(earlier, axis=1)) < _LASTING * ranges
    cycling = lasting & jnp.isfinite(jax.vmap(period, (None, 0))(t, trajectories))
    kind = jnp.select([steady.all(), (steady | lasting).all() & cycling.any()], [0, 1], 2)
    kind = jnp.where((kind == 0) & (within_cycles & ~gone).any(), 1, kind)
    return kind + len(_KINDS) * (gone * 2 ** jnp.arange(len(gone))).sum()


def regime_name(code: int, states: Sequence[str]) -> str:
    """Put a code from `regime` into words. A negative code is a failed run.

    Examples:
        >>> regime_name(1, ["x1", "x2"]), regime_name(6, ["x1", "x2"])
        ('cycle', 'steady without x2')
    """
    if code < 0:
        return "failed"
    lost, kind = divmod(code, len(_KINDS))
    gone = [name for i, name in enumerate(states) if lost >> i & 1]
    return _KINDS[kind] + (f" without {listed(gone)}" if gone else "")

"""What can be kept of a run in place of its course. Each is taken over the times asked for."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from debjax.support.findings import listed

type SolvePlan = Float[Array, " times"]

TRAJECTORY, REGIME = "trajectory", "regime"
_KINDS = ("steady", "cycle", "unsettled")
# A state is steady within this share of itself, and washed out below this share of its peak.
_STEADY, _WASHED_OUT = 1e-3, 1e-6
# A cycle's swing changes by less than this share from one quarter of the times to the next.
_LASTING = 0.1
_FEWEST_TIMES_IN_A_PERIOD = 5


def mean(t: SolvePlan, x: Array) -> Array:
    """Over the time, by the trapezoidal rule."""
    return jnp.trapezoid(x, t, axis=0) / (t[-1] - t[0]) if len(t) > 1 else x[0]


def period(t: SolvePlan, x: SolvePlan) -> Float[Array, ""]:
    """The mean time between rises through the middle, in the later half of the times.

    It is NaN without three such rises, or if the times are too far apart to follow them.
    """
    t, x = t[len(t) // 2 :], x[len(x) // 2 :]
    middle = (x.max() + x.min()) / 2
    rises = (x[:-1] < middle) & (x[1:] >= middle)
    when = t[:-1] + jnp.diff(t) * (middle - x[:-1]) / jnp.where(rises, jnp.diff(x), 1.0)
    span = jnp.where(rises, when, t[0]).max() - jnp.where(rises, when, t[-1]).min()
    found = span / jnp.maximum(rises.sum() - 1, 1)
    resolved = found > _FEWEST_TIMES_IN_A_PERIOD * jnp.diff(t).max()
    swinging = jnp.ptp(x) > _STEADY * jnp.abs(x).max()
    return found * jnp.where((rises.sum() >= 3) & resolved & swinging, 1.0, jnp.nan)


SUMMARIES: Mapping[str, Callable[[SolvePlan, Array], Array]] = {
    "final": lambda t, x: x[-1],
    "mean": mean,
    "min": lambda t, x: x.min(axis=0),
    "max": lambda t, x: x.max(axis=0),
    "period": period,
}


def regime(
    t: SolvePlan, courses: Float[Array, "states times"], starts: Array, can_vanish: Sequence[bool]
) -> Int[Array, ""]:
    """A number for how the run ends, which `regime_name` puts in words."""
    courses = jax.lax.stop_gradient(courses)
    earlier, later = jnp.array_split(courses[:, len(t) // 2 :], 2, axis=1)
    peaks = jnp.maximum(jnp.abs(courses).max(axis=1), jnp.abs(starts))
    gone = jnp.array(can_vanish) & (later.max(axis=1) <= _WASHED_OUT * peaks)
    gone &= later.max(axis=1) <= 0.5 * earlier.max(axis=1)  # and not merely scarce
    swings = jnp.ptp(later, axis=1)
    still = gone | (
        swings <= _STEADY * jnp.maximum(jnp.abs(later).max(axis=1), _WASHED_OUT * peaks)
    )
    lasting = jnp.abs(swings - jnp.ptp(earlier, axis=1)) < _LASTING * swings
    cycling = lasting & jnp.isfinite(jax.vmap(period, (None, 0))(t, courses))
    kind = jnp.select([still.all(), (still | lasting).all() & cycling.any()], [0, 1], 2)
    return kind + len(_KINDS) * (gone * 2 ** jnp.arange(len(gone))).sum()


def regime_name(code: int, states: Sequence[str]) -> str:
    """In words.

    Examples:
        >>> regime_name(1, ["x1", "x2"]), regime_name(6, ["x1", "x2"])
        ('cycle', 'steady without x2')
    """
    if code < 0:
        return "failed"
    lost, kind = divmod(code, len(_KINDS))
    gone = [name for i, name in enumerate(states) if lost >> i & 1]
    return _KINDS[kind] + (f" without {listed(gone)}" if gone else "")

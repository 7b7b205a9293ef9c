"""Steps near a time at which the base of a power leaves 0, as that of `(t - lag)^(p - 1)` does.

At that origin the rate may be infinite, and the first instant may hold much of the change. So the
opening step never looks at its start. It fits a power to the rates inside it, and integrates that.

The steps that follow stay short beside their distance from the origin. The values may not need
that, as `t^1` is a polynomial, but the derivative by the exponent has a logarithm in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.numerics.llvm import usually
from debjax.numerics.ode.zero.traced import TracedRates

ROUND_OFF = 32 * float(np.finfo(float).eps)
"""Two times that differ by less than this share of themselves are the same."""

# The powers from -0.7 to -0.3 are near their mean at this share of the opening step.
_TYPICAL = 0.2
# The error of a step, as a share of its change, if it were as long as its distance from an origin.
_ROUGHNESS = 0.01
# The error allowed in an opening step that the resolution of time keeps from being shorter.
_COARSEST = 1e-6


class Origin(NamedTuple):
    """How a step lies to the origins of the powers of the time.

    Attributes:
        opens: Whether the step starts at one, to within round-off.
        time: The time of that one, or else of the step's start.
        length: The time from then to the step's end.
        roughness: The share of the step's change that may be wrong in a derivative.
    """

    opens: Bool[Array, ""]
    time: Float[Array, ""]
    length: Float[Array, ""]
    roughness: Float[Array, ""]

    @property
    def is_passed(self) -> Bool[Array, ""]:
        """Whether the step ends beyond round-off from the origin. If not, the next opens too."""
        return self.length > ROUND_OFF * jnp.abs(self.time)

    @property
    def reach(self) -> Float[Array, ""]:
        """A positive time after the origin up to which the rates are looked at."""
        return jnp.where(self.is_passed, self.length, ROUND_OFF * jnp.abs(self.time))

    def regular(self, t: Array) -> Float[Array, ""]:
        """Return the time at which the rates stand in for those at `t`."""
        return jnp.where(self.opens, self.time + _TYPICAL * self.reach, t)


def find_origin(rates: TracedRates, t0: Array, t1: Array, x: Array, instant: Array) -> Origin:
    """Return how the step from `t0` to `t1` lies to the origins."""
    rates, start, end, x = jax.lax.stop_gradient((rates, t0, t1, x))
    (before, varied), (after, _) = rates.bases(start, x), rates.bases(end, x)
    rising, duration = after > before, end - start
    age = before / jnp.where(rising, after - before, 1.0) * duration
    resolution = ROUND_OFF * jnp.abs(start)
    opening = rising & (jnp.abs(age) <= resolution)
    opens = ~usually(~opening.any(), decisive=True)
    late = jnp.where(opens, jnp.where(opening, age, jnp.inf).min(), 0.0)

    # Errors are forgiven in the instants in which a state leaves 0, so those need this limit too.
    graded = rising & (age > resolution) & (varied | (age < 1e3 * instant))
    share = jnp.where(graded & (duration > resolution), duration / age, 0.0).max()
    time = t0 - late
    return Origin(opens, time, t1 - time, _ROUGHNESS * share**4)


class Opening(NamedTuple):
    """How the opening step integrates a field: at one `regular` time, plus a `correction`.

    Attributes:
        mean: The field's mean over the step, at the states that it starts with.
        correction: How far that is above the field at the regular time.
        doubt: The error of the mean, which is infinite if the field has no integral.
    """

    mean: Float[Array, " n"]
    correction: Float[Array, " n"]
    doubt: Float[Array, " n"]

    def error(self, origin: Origin, change: Array, tolerance: Array) -> Float[Array, " n"]:
        """Return the error of a step that made this `change`, over the tolerance it can meet."""
        # The correction misses its share of what the change in the states did to the field.
        missed = jnp.abs(self.correction) / (jnp.abs(self.mean) + jnp.abs(self.correction) + 1e-300)
        error = self.doubt * origin.length + missed * jnp.abs(change - self.mean * origin.length)
        is_shortest = origin.length < 64 * ROUND_OFF * jnp.abs(origin.time)
        return error / jnp.where(is_shortest, jnp.maximum(tolerance, _COARSEST), tolerance)


def opening(field: Callable[[Array], Array], origin: Origin, size: int) -> Opening:
    """Return how to integrate a `field` of the time, which is all zeros unless the step opens."""

    def fitted() -> Opening:
        # These times lie at exact multiples of one distance from the origin.
        unit = jax.lax.stop_gradient((origin.time + origin.reach / 8) - origin.time)
        times = origin.time + unit * np.array([1.0, 2.0, 4.0, 8.0])
        values = jax.vmap(field)(jnp.append(times, origin.regular(origin.time + unit)))
        mean, integrable = _mean(values[1:4], origin.reach / (8 * unit))
        other, _ = _mean(values[:3], origin.reach / (4 * unit))
        return Opening(
            mean, mean - values[4], jnp.where(integrable, jnp.abs(mean - other), jnp.inf)
        )

    return jax.lax.cond(origin.opens, fitted, lambda: Opening(*jnp.zeros((3, size))))


def _mean(values: Float[Array, "3 n"], end: Array) -> tuple[Array, Array]:
    """Return the mean of `a + b s^q` from 0 to `end`, given its values at 1/4, 1/2 and 1.

    Also return whether it has one. A field that stays finite adds nothing of note in an instant.
    """
    early, late = values[1] - values[0], values[2] - values[1]
    differs = jnp.abs(late) > 1e-9 * jnp.abs(values[2])
    ratio = early / jnp.where(differs, late, 1.0)  # 2^-q
    singular, integrable = differs & (ratio > 1.01), ~differs | (ratio < 1.999)
    ratio = jnp.where(singular & integrable, ratio, 1.5)
    q = -jnp.log(ratio) / np.log(2)
    fitted = values[2] + late / (1 - ratio) * (jnp.exp(q * jnp.log(end)) / (q + 1) - 1)
    return jnp.where(singular, fitted, values[1]), integrable

"""Finds where in a step a margin first passes 0, even if it is back above 0 by the step's end.

Each margin is followed by the cubic through its values and slopes at the two ends. A probe within
the step tells how far that cubic can be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.hybrid.surfaces import Survey, Vector

type Margins = Float[Array, " margins"]

PROBE = 0.43
"""The share of a step at which it is probed. A half would hide what is symmetric."""

# The cubic may miss the probe by this share of the margin's size.
_MOST_MISFIT = 0.03
# Elsewhere in the step it may be off by this many times what it misses the probe by.
_MISFIT_SAFETY = 10.0
_SHARE_IF_UNRESOLVED = 0.3
# The steps grow no faster than this, so that none spans a whole number of a margin's periods.
_MOST_GROWTH = 8.0
_BISECTIONS = 44
# A state that gains more than this many times itself in a step is not followed by its logarithm.
_FLOODED = 3.0


class Cubic(NamedTuple):
    """The coefficients of cubic polynomials in the share of a step, lowest first."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def through(cls, start: Array, start_slope: Array, end: Array, end_slope: Array) -> "Cubic":
        """Return the cubics that have these values and slopes at 0 and 1."""
        rise = end - start
        bend = 3 * rise - 2 * start_slope - end_slope
        return cls(start, start_slope, bend, start_slope + end_slope - 2 * rise)

    def at(self, share: Array | float) -> Array:
        """Return their values."""
        return self.a + share * (self.b + share * (self.c + share * self.d))

    def slope(self, share: Array | float) -> Array:
        """Return their slopes."""
        return self.b + share * (2 * self.c + 3 * share * self.d)

    def highest(self) -> Array:
        """Return where each has its local maximum, or NaN if it has none."""
        return Cubic(-self.a, -self.b, -self.c, -self.d).lowest()

    def lowest(self) -> Array:
        """Return where each has its local minimum, or NaN if it has none."""
        scale = jnp.abs(self.b) + jnp.abs(self.c) + jnp.abs(self.d)  # so that no square underflows
        b, c, d = self.b / scale, self.c / scale, self.d / scale
        root = jnp.sqrt(c * c - 3 * b * d)
        return jnp.where(c > 0, -b / (c + root), (root - c) / (3 * d))


def states_at_probe(start: Survey, end: Survey, duration: Array, logged: Array) -> Vector:
    """Interpolate the states at the probe, as logarithms if they were integrated as such."""
    growth = [duration * side.rates / side.x for side in (start, end)]
    logged &= (start.x > 0) & (end.x > 0) & (jnp.maximum(*growth) < _FLOODED)
    curved = Cubic.through(jnp.log(start.x), growth[0], jnp.log(end.x), growth[1]).at(PROBE)
    plain = Cubic.through(start.x, duration * start.rates, end.x, duration * end.rates).at(PROBE)
    found = jnp.where(logged, jnp.exp(curved), plain)
    return jnp.where(jnp.isfinite(found), found, start.x + PROBE * (end.x - start.x))


class Judged(NamedTuple):
    """What the margins say of a step.

    Attributes:
        cubics: Those of the margins, each less the level at which a step should end.
        ends: For each margin, the share of the step within which it should end, or else infinity.
        stretch: How many times longer than this one a step may be, for the cubics still to fit.
    """

    cubics: Cubic
    ends: Margins
    stretch: Float[Array, ""]

    @property
    def too_long(self) -> Bool[Array, ""]:
        """Whether the step must be taken again."""
        return jnp.any(self.ends <= 1)

    def share(self) -> Float[Array, ""]:
        """Return the share of a step that is `too_long` at which the next attempt should end."""

        def halved(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            passed = self.cubics.at(middle) < 0
            return jnp.where(passed, bracket[0], middle), jnp.where(passed, middle, bracket[1])

        ends = jnp.minimum(self.ends, 1.0)
        roots = jax.lax.fori_loop(0, _BISECTIONS, halved, (jnp.zeros_like(ends), ends))[1]
        return jnp.where(self.ends <= 1, roots, 1.0).min()


def judge(
    surveys: tuple[Survey, Survey, Survey],
    duration: Array,
    aim: Margins,
    limit: Margins,
    watched: Bool[Array, " margins"],
) -> Judged:
    """Judge a step by its surveys at the start, the probe and the end.

    Args:
        surveys: Those three.
        duration: The step's length.
        aim: The level of each margin at which a step should end.
        limit: The lowest level at which it may end.
        watched: The margins that count.
    """
    (start, probe, end), reach = (side.margins - aim for side in surveys), aim - limit
    slopes = [duration * side.slopes for side in surveys]
    cubics = Cubic.through(start, slopes[0], end, slopes[2])
    misfit = jnp.abs(cubics.at(PROBE) - probe) + 0.15 * jnp.abs(cubics.slope(PROBE) - slopes[1])
    size = jnp.maximum(jnp.maximum(jnp.abs(start), jnp.abs(probe)), jnp.abs(end))
    roughness = misfit / (_MOST_MISFIT * size + 2 * reach)

    # A minimum that may be below 0 is looked at directly. The cubic is surest near its ends.
    lowest = cubics.lowest()
    doubt = _MISFIT_SAFETY * misfit * (4 * lowest * (1 - lowest)) ** 2
    dips = (lowest > 0) & (lowest < 1) & (cubics.at(lowest) < doubt - reach)
    # A margin that has only just left 0 must first have risen clear of it.
    highest = cubics.highest()
    peak = jnp.where((highest > 0) & (highest < lowest), cubics.at(highest), start)
    dips &= peak > 3 * reach

    ends = jnp.where(dips, lowest, jnp.where(end < -reach, 1.0, jnp.inf))
    ends = jnp.where(roughness > 1, jnp.minimum(ends, _SHARE_IF_UNRESOLVED), ends)
    # A margin that stops being a number, as `log(x)` may, has passed 0 on the way.
    ends = jnp.where(jnp.isfinite(start) & jnp.isnan(end), 0.5, ends)
    roughest = jnp.where(watched & (roughness > 0), roughness, 0.0).max(initial=0.0)
    stretch = jnp.clip(0.7 / jnp.sqrt(jnp.sqrt(roughest)), _SHARE_IF_UNRESOLVED, _MOST_GROWTH)
    return Judged(cubics, jnp.where(watched, ends, jnp.inf), stretch)

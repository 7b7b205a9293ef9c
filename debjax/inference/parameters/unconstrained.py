"""The one-to-one map between bounded vectors and all of space, in JAX in both directions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inference.parameters.free import FreeParameters
from debjax.inference.parameters.transforms import Bijector

# How far a starting value is kept from a bound, as a share of the parameter's scale.
_START_MARGIN = 0.01
# How far a vector is kept from a bound, as a share of the bound's size: a few rounding errors.
_RELATIVE_GAP = 4 * np.finfo(float).eps
# The least size that a bound counts as having, so that a bound at 0 has a gap too.
_SMALLEST_BOUND = 1e-280


def unconstrained_start(free_parameters: FreeParameters) -> Float[np.ndarray, " parameters"]:
    """Return the starting point. A start on a bound is moved inside, so the point is finite."""
    return Bijector.of(free_parameters).inverse(free_parameters.start, _START_MARGIN)


def from_unconstrained(
    free_parameters: FreeParameters, point: Float[Array, "*batch parameters"]
) -> Float[Array, "*batch parameters"]:
    """Return the vector of an unconstrained point, strictly inside the bounds.

    Rounding would put the vector of a distant point exactly on a bound, where the density of a
    prior such as the beta is 0 or infinite.
    """
    bounds = free_parameters.bounds
    sizes = np.abs(np.where(np.isfinite(bounds), bounds, 0.0))
    # A logarithm must move by a rounding error of 1 before its exponential changes.
    gaps = _RELATIVE_GAP * np.maximum(sizes, np.where(free_parameters.logged, 1.0, _SMALLEST_BOUND))
    vector = Bijector.of(free_parameters).forward(point)
    return jnp.clip(vector, bounds[0] + gaps[0], bounds[1] - gaps[1])


def to_unconstrained(
    free_parameters: FreeParameters, vector: Float[Array, "*batch parameters"]
) -> Float[Array, "*batch parameters"]:
    """Invert `from_unconstrained`. The result is infinite on a bound, and NaN outside the bounds.

    This is `Bijector.inverse` without a margin, in a form that JAX can trace.
    """
    bijector = Bijector.of(free_parameters)
    inside = bijector.inwards * (vector - bijector.edge)
    # A branch that does not apply gets a harmless value, or its NaN would spoil the gradient.
    share = jnp.where(bijector.both, inside / bijector.width, 0.5)
    distance = jnp.where(bijector.one, inside / bijector.scale, 1.0)
    between_bounds = (jnp.log(share) - jnp.log1p(-share)) / (4 * bijector.slope)
    beside_bound = distance + jnp.log(-jnp.expm1(-distance))
    return jnp.where(
        bijector.both,
        between_bounds,
        jnp.where(bijector.one, beside_bound, vector / bijector.scale),
    )


def log_det_jacobian(
    free_parameters: FreeParameters, point: Float[Array, " parameters"]
) -> Float[Array, ""]:
    """Return the logarithm of the absolute determinant of `from_unconstrained`'s Jacobian."""
    return Bijector.of(free_parameters).log_slopes(point).sum()

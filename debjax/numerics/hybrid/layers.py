"""The error of steps through an initial layer, the fast transient that may follow an event.

To follow each such transient at the full tolerance would take a hundred steps. But an error that
dies away long before the next output does no harm. So in a layer a step is judged by the error that
lasts, and the states that relax fast are integrated as they are, which keeps linear balances exact.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.numerics.hybrid.surfaces import HeldSystem, Vector
from debjax.numerics.linear import factorise

# A state is fast if it relaxes by so many e-folds in a step of the length taken before the event.
_FAST = 30.0
# Beyond this relative error, a step's estimate of it cannot be trusted.
_LARGEST_ERROR = 1e-3


@eqx.filter_jit
def _jacobian(held: HeldSystem, t: Array, x: Vector) -> Float[Array, "n n"]:
    return jax.jacfwd(lambda x: held.evaluated(t, x).rates)(x)


def fast_states(
    held: HeldSystem, t: Array, x: Vector, rates: Vector, horizon: Array
) -> Bool[Array, " n"]:
    """Return a mask of the states that relax to a moving equilibrium well within the `horizon`."""
    positive, own = held.positive(), jnp.diagonal(_jacobian(held, t, x))
    # A state that only decays has no equilibrium above 0, and its logarithm follows it exactly.
    own -= jnp.where(positive & (x > 0), jnp.minimum(rates / x, 0.0), 0.0)
    return (own * horizon < -_FAST) & (~positive | (x > 0) | (rates > 0))


def lasting_error(
    held: HeldSystem,
    t: Array,
    x: Vector,
    errors: Vector,
    fast: Bool[Array, " n"],
    horizon: Array,
    tolerance: Array,
) -> Float[Array, ""]:
    """Return the largest of a step's errors that is left after the time `horizon`.

    The `errors` and the result are in units of the `tolerance`.
    """
    sizes = jnp.abs(x) + jnp.where(held.positive(), 0.0, held.scale())
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    jacobian = _jacobian(held, t, x) * sizes / sizes[:, None]
    lasting = factorise(jnp.eye(len(x)) - horizon * jacobian)(errors)

    # That backward Euler step would also damp a fast oscillation, so the error must truly shrink.
    own = jnp.where(fast, errors, 0.0)
    change = jnp.where(fast, jacobian @ own, 0.0)
    shrinks = own @ change < -0.5 * jnp.sqrt((own @ own) * (change @ change))

    now = jnp.abs(errors) * jnp.where(fast, jnp.minimum(tolerance / _LARGEST_ERROR, 1.0), 1.0)
    error = jnp.maximum(now, jnp.abs(lasting)).max()
    return jnp.fmin(jnp.where(shrinks, error, jnp.inf), jnp.abs(errors).max())

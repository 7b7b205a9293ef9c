"""How a dividing cell is shared between its daughters."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from debjax.models.parameters import as_float

# The nodes and weights of the quadrature over the daughter's fraction.
_FRACTIONS = np.polynomial.legendre.leggauss(16)


class Daughters(eqx.Module):
    """How a dividing cell is shared between its daughters, and how many of them are followed.

    Attributes:
        followed: 2 in a population, or 1 along a line of descent.
        q: The mean fraction of the mother that a daughter takes. In a population it must be 1/2.
        h: If given, the fraction varies from `q - h` to `q + h`. With `z` running from 0 to 1 over
            that range, its density is `30 z^2 (1 - z)^2`.

    Examples:
        >>> fractions, chances = Daughters(h=0.1).fractions()
        >>> round(float(chances.sum()), 12), round(float(chances @ fractions), 12)
        (1.0, 0.5)
    """

    followed: int = eqx.field(default=2, static=True)
    q: ArrayLike = 0.5
    h: ArrayLike | None = None

    def fractions(self, start: ArrayLike = 0.0, end: ArrayLike = 1.0) -> tuple[Array, Array]:
        """Return a quadrature rule for the fraction of the mother that a daughter takes.

        Args:
            start: The lower end of the range of `z` to cover, from 0 to 1.
            end: The upper end of that range.

        Returns:
            The fractions and their probabilities, each of shape `(16,)`. If `h` is not given, each
            has shape `(1,)`, and the range is ignored.
        """
        if self.h is None:
            return as_float(self.q)[None], jnp.ones(1)
        width = as_float(end) - start
        z = width * (_FRACTIONS[0] + 1) / 2 + start
        return (2 * z - 1) * self.h + self.q, 15 * (z * (1 - z)) ** 2 * width * _FRACTIONS[1]

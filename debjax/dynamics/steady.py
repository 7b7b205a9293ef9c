"""The stable steady state that a culture settles to."""

from collections.abc import Sequence

from debjax.dynamics.balances import Balance, anchored, pace
from debjax.dynamics.flat import Flat
from debjax.numerics.rest import Rest, stable_rest


def steady_state(flat: Flat, conserved: Sequence[Balance]) -> Rest:
    """From the start of `flat`, which also sets the totals that are `conserved`."""
    field = anchored(flat, conserved, pace(flat)) if conserved else flat.rates
    return stable_rest(field, flat.start, flat.layout, flat.scale)

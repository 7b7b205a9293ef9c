"""Which of a run's events make up its cycle."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from debjax.errors import InputError
from debjax.simulation.events import AbstractEvent, Event, Term, Transfer

# The common period of several events may be up to this many times the longest.
_MOST_MULTIPLES = 60
SAME_PERIOD = 1e-11
"""Two periods are the same if they differ by less than this share."""


@dataclasses.dataclass(frozen=True)
class Routine:
    """The recurring events of a run. Each is known by its position among the run's events.

    Attributes:
        periodic: The events with a period. All are due together at the end of a cycle.
        conditional: The events with a condition.
        leading: The event with the longest period or, if none has a period, the first with a
            condition, which then ends the cycle.
        multiple: How many of its periods make one cycle.
        inner: The events that can also happen within a cycle.
        diluting: The transfer whose `keep` can be varied, if just one has a number for it.
    """

    periodic: tuple[int, ...]
    conditional: tuple[int, ...]
    leading: int
    multiple: int
    inner: tuple[int, ...]
    diluting: int | None

    @property
    def timed(self) -> bool:
        """Whether the clock ends a cycle, and not a condition."""
        return bool(self.periodic)

    @property
    def closing(self) -> tuple[int, ...]:
        """The events that happen at the end of each cycle."""
        return self.periodic or (self.leading,)


def changes_states(event: AbstractEvent) -> bool:
    """Return whether an event does anything, beyond having its time reported."""
    return not isinstance(event, Event) or bool(event.set)


def formula_names(event: AbstractEvent) -> frozenset[str]:
    """Return the names that an event's formulas read."""
    terms = jax.tree.leaves(event, is_leaf=lambda node: isinstance(node, Term))
    formulas = [event.when, *(term.formula for term in terms if isinstance(term, Term))]
    return frozenset().union(*(formula.names for formula in formulas if formula is not None))


def routine_of(events: Sequence[AbstractEvent]) -> Routine | None:
    """Return the routine that these events make, or `None` if none of them recurs."""
    acting = [i for i, event in enumerate(events) if changes_states(event)]
    periods = {i: float(events[i].every) for i in acting if events[i].every is not None}
    conditional = tuple(i for i in acting if events[i].when is not None)
    if not periods and not conditional:
        return None
    if periods:
        leading = max(periods, key=periods.__getitem__)
        multiple = _common_multiple(list(periods.values()))
        cycle = multiple * periods[leading] * (1 - SAME_PERIOD)
        inner = tuple(sorted([*conditional, *(i for i, own in periods.items() if own < cycle)]))
    else:
        leading, multiple, inner = conditional[0], 1, conditional[1:]
    transfers = {i: event for i, event in enumerate(events) if isinstance(event, Transfer)}
    varied = [i for i, event in transfers.items() if i in periods and event.keep.formula is None]
    diluting = varied[0] if varied and len(transfers) == 1 else None
    return Routine(tuple(periods), conditional, leading, multiple, inner, diluting)


def _common_multiple(periods: Sequence[float]) -> int:
    """Return the least multiple of the longest period that is a multiple of every other."""
    for multiple in range(1, _MOST_MULTIPLES + 1):
        counts = multiple * max(periods) / np.array(periods)
        if np.allclose(counts, counts.round(), rtol=SAME_PERIOD, atol=0):
            return multiple
    listing = " and ".join(f"{period:g}" for period in sorted(set(periods)))
    raise InputError(
        f"the events have the periods {listing}, which do not come round together within "
        f"{_MOST_MULTIPLES} of the longest, so there is no cycle to find. Use simulate."
    )

"""The record of a named event, which travels among the states, and the outputs that it gives."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

from debjax.models.parameters import Scalar
from debjax.models.protocol import Output

type Record = Float[Array, " 4"]
"""The number of times that an event has happened, the latest, the first, and the last interval."""

RECORD_SIZE = 4


def record_key(name: str) -> str:
    """Return the key of an event's record among the states, which no formula can name."""
    return f"record of {name}"


def empty_record(t0: Scalar) -> Record:
    """Return the record at the start of a run, from which the first interval is measured."""
    return jnp.array([0.0, 1.0, 1.0, 0.0]) * t0


def with_entry(record: Record, t: Scalar) -> Record:
    """Return the record after the event has happened at `t`."""
    count, latest, first, _ = record
    return jnp.stack([count + 1, t, jnp.where(count > 0.5, first, t), t - latest])


def recorded_outputs(names: Iterable[str], t: Scalar, y: Mapping[str, Array]) -> dict[str, Array]:
    """Return the outputs of the events with these `names`, from their records among the states."""
    outputs = {}
    for name in names:
        count, latest, first, interval = y[record_key(name)]
        happened = count > 0.5
        values = (
            count,
            jnp.where(happened, latest, t),
            jnp.where(happened, first, t),
            jnp.where(happened, interval, t - latest),
        )
        outputs |= dict(zip(describe_event_outputs([name]), values, strict=True))
    return outputs


def describe_event_outputs(names: Iterable[str | None]) -> dict[str, Output]:
    """Return the outputs of events with these `names`, as `describe_outputs` does for a model."""
    return {
        f"{name}_{suffix}": Output(0.0, unit, meaning)
        for name in names
        if name is not None
        for suffix, unit, meaning in (
            ("count", "", f"how often {name} has happened"),
            ("time", "{t}", f"when {name} last happened"),
            ("first", "{t}", f"when {name} first happened"),
            ("interval", "{t}", f"time between the last two of {name}"),
        )
    }

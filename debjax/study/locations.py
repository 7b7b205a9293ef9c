"""Saying where in a study an error is."""

import contextlib
from collections.abc import Iterator

from debjax.errors import InputError


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place`, if any, before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None

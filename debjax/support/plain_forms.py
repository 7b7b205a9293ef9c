"""Telling a model that its formulas are being written out for another program.

A model may then give the same value in a form with fewer comparisons, each of which that program
would take for a switch.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_WANTED = contextvars.ContextVar("plain forms", default=False)


@contextlib.contextmanager
def plain_forms() -> Iterator[None]:
    """Within the block, `wants_plain_forms` is true."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


def wants_plain_forms() -> bool:
    """Return whether the present trace is for an export."""
    return _WANTED.get()

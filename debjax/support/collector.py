"""Keeping Python's garbage collector from slowing a compilation."""

import contextlib
import gc
import threading
from collections.abc import Iterator

RARE_COLLECTIONS = (200_000, 20, 100)
"""Thresholds for work that makes millions of objects, which the collector would scan in vain."""

_lock = threading.Lock()
_usual: list[tuple[int, int, int]] = []  # the thresholds as each user of the block found them


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Collect garbage less often until the last thread has left the block."""
    with _lock:
        _usual.append(gc.get_threshold())
        if 0 < _usual[-1][0] < RARE_COLLECTIONS[0]:
            gc.set_threshold(*RARE_COLLECTIONS)
    try:
        yield
    finally:
        with _lock:
            gc.set_threshold(*_usual.pop())

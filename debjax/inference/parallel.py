"""Using every core. Compiled JAX code releases the interpreter's lock, so threads are enough."""

import contextlib
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def compile_meanwhile(*calls: Callable[[], object]) -> contextlib.AbstractContextManager[object]:
    """Make `calls` in the background during a block, so that they compile on an idle core.

    Their results and errors are dropped: the real calls come later.
    """
    stack, pool = contextlib.ExitStack(), ThreadPoolExecutor(1)
    stack.callback(pool.shutdown, cancel_futures=True)
    for call in calls if cores() > 1 else ():
        pool.submit(call)
    return stack


def in_parallel[T, R](function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order. An interruption drops the items not yet begun."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(lambda item: _past_races(function, item), items))
    finally:
        pool.shutdown(cancel_futures=True)


def _past_races[T, R](function: Callable[[T], R], item: T) -> R:
    """JAX can fail when two threads first trace one derivative rule. The loser tries again."""
    for _ in range(3):
        try:
            return function(item)
        except Exception as error:
            if type(error).__name__ != "StoreException":  # JAX does not export it
                raise
            time.sleep(0.5)
    return function(item)

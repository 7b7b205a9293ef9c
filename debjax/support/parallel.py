"""Using every core. Compiled JAX code releases the interpreter's lock, so threads are enough."""

import contextlib
import contextvars
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

from debjax.support.blas import one_blas_thread


class Executor(Protocol):
    """Something that runs long tasks: this machine's threads, or a cluster."""

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        ...

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's index and `function(shared, item)`, in the order that they finish."""
        ...


class Threads:
    """The executor that uses this machine's threads. An interruption drops items not yet begun."""

    def __init__(self, workers: int | None = None):
        self.workers = workers or cores()

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's index and `function(shared, item)`, in the order that they finish."""
        pool = ThreadPoolExecutor(self.workers)
        with one_blas_thread():
            try:
                yield from as_finished(
                    lambda item: pool.submit(_retrying_races, function, shared, item), items, self
                )
            finally:
                pool.shutdown(cancel_futures=True)


def as_finished(
    submit: Callable[[Any], Future], items: Iterable[Any], by: Executor
) -> Iterator[tuple[int, Any]]:
    """Yield each item's index and result, in the order that they finish.

    Only a few items are submitted ahead, so that little memory is used.
    """
    waiting = enumerate(items)
    pending = {}

    def top_up() -> None:
        for index, item in itertools.islice(waiting, max(3 * by.workers - len(pending), 0)):
            pending[submit(item)] = index

    top_up()
    while pending:
        for future in wait(pending, return_when=FIRST_COMPLETED).done:
            index = pending.pop(future)
            top_up()
            yield index, future.result()


_chosen: contextvars.ContextVar[Executor | None] = contextvars.ContextVar("executor", default=None)


def executor() -> Executor:
    """Return the executor that `executing_on` has set, or else this machine's threads."""
    return _chosen.get() or Threads()


@contextlib.contextmanager
def executing_on(chosen: Executor) -> Iterator[None]:
    """Make `chosen` the current executor during a block."""
    token = _chosen.set(chosen)
    try:
        yield
    finally:
        _chosen.reset(token)


def spread[R](
    function: Callable[[Any, Any], R],
    shared: Any,
    items: Iterable[Any],
    count: Callable[[int], None] = lambda done: None,
) -> list[R]:
    """Return `function(shared, item)` for each item in order, computed by the current executor.

    That may be a cluster. `count` is called with the number of items done, as each is finished.
    """
    results = {}
    for index, result in executor().completed(function, shared, items):
        results[index] = result
        count(len(results))
    return [results[index] for index in range(len(results))]


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def compile_meanwhile(*calls: Callable[[], object]) -> contextlib.AbstractContextManager[object]:
    """Make `calls` in the background during a block, so that they compile on an idle core.

    Their results and errors are dropped: the real calls come later.
    """
    stack = contextlib.ExitStack()
    pool = ThreadPoolExecutor(1)
    stack.callback(pool.shutdown, cancel_futures=True)
    if cores() > 1:
        for call in calls:
            pool.submit(call)
    return stack


def in_parallel[T, R](
    function: Callable[[T], R], items: Iterable[T], count: Callable[[int], None] = lambda done: None
) -> list[R]:
    """Return `function(item)` for each item in order, for short tasks that stay on this machine."""
    with executing_on(Threads()):
        return spread(lambda _, item: function(item), None, items, count)


def _retrying_races[R](function: Callable[..., R], *args: Any) -> R:
    """Call the function, and again if it lost a race with another thread to trace a rule."""
    for _ in range(3):
        try:
            return function(*args)
        except Exception as error:
            from debjax.jax_internals.tracing import is_tracing_race  # which imports JAX

            if not is_tracing_race(error):
                raise
            time.sleep(0.5)
    return function(*args)

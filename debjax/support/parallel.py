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
    """Where long tasks run."""

    @property
    def workers(self) -> int:
        """How many can run at once."""
        ...

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Each item's place and `function(shared, item)`, as each is finished."""
        ...


class Threads:
    """This machine's executor. An interruption drops the items not yet begun."""

    def __init__(self, workers: int | None = None):
        self.workers = workers or cores()

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        """As `Executor.completed`."""
        pool = ThreadPoolExecutor(self.workers)
        with one_blas_thread():
            try:
                yield from as_finished(
                    lambda item: pool.submit(_past_races, function, shared, item), items, self
                )
            finally:
                pool.shutdown(cancel_futures=True)


def as_finished(
    submit: Callable[[Any], Future], items: Iterable[Any], by: Executor
) -> Iterator[tuple[int, Any]]:
    """Each item's place and result. Only a few are submitted ahead, so that memory stays small."""
    waiting, places = enumerate(items), {}

    def top_up() -> None:
        for place, item in itertools.islice(waiting, max(3 * by.workers - len(places), 0)):
            places[submit(item)] = place

    top_up()
    while places:
        for future in wait(places, return_when=FIRST_COMPLETED).done:
            place = places.pop(future)
            top_up()
            yield place, future.result()


_chosen: contextvars.ContextVar[Executor | None] = contextvars.ContextVar("executor", default=None)


def executor() -> Executor:
    """The one in force."""
    return _chosen.get() or Threads()


@contextlib.contextmanager
def executing_on(chosen: Executor) -> Iterator[None]:
    """Put an executor in force during a block."""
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
    """`function(shared, item)` of each item in order, by the executor, which may be far away."""
    results = {}
    for place, result in executor().completed(function, shared, items):
        results[place] = result
        count(len(results))
    return [results[place] for place in range(len(results))]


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
    """`function` of each item in order, for short tasks, which stay on this machine."""
    with executing_on(Threads()):
        return spread(lambda _, item: function(item), None, items)


def _past_races[R](function: Callable[..., R], *args: Any) -> R:
    """JAX can fail when two threads first trace one derivative rule. The loser tries again."""
    for _ in range(3):
        try:
            return function(*args)
        except Exception as error:
            from debjax.jax_internals.tracing import is_tracing_race  # which imports JAX

            if not is_tracing_race(error):
                raise
            time.sleep(0.5)
    return function(*args)

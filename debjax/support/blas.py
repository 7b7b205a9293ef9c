"""Keeping BLAS to one thread while ours are at work.

Starts, chains and sweeps fill the cores already. BLAS threads spin while they wait for each other,
so on a full machine they make a small factorisation tens of times slower.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_blocks = 0
_limit = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread during a block, or during the function that this decorates.

    The limit is the whole process's, so it is lifted when the last of any overlapping blocks ends.
    """
    global _blocks
    with _lock:
        if not _blocks:
            _limit.enter_context(_libraries().limit(limits=1))
        _blocks += 1
    try:
        yield
    finally:
        with _lock:
            _blocks -= 1
            if not _blocks:
                _limit.close()


@functools.cache  # finding them takes far longer than setting a limit
def _libraries() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's LAPACK, and loads it late
    return threadpoolctl.ThreadpoolController().select(user_api="blas")

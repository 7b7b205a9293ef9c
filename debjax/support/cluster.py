"""A Dask cluster as the executor of sweeps, of a fit's starts and of chains."""

import contextlib
import functools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from debjax.errors import InputError
from debjax.support import serialise
from debjax.support.blas import one_blas_thread
from debjax.support.parallel import as_finished, cores, executing_on


@contextlib.contextmanager
def on_cluster(dask: Any, workers: int | None = None) -> Iterator[None]:
    """Run long tasks on a Dask cluster during a block, with BLAS limited to one thread.

    Args:
        dask: `"local"` for new processes on this machine, a scheduler's address, or a Dask client
            or cluster. With `None` the current executor stays.
        workers: The number of local processes. The default is one for each core.
    """
    if dask is None:
        with one_blas_thread():
            yield
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            'Dask is not installed. Install it with pip install "debjax[dask]".'
        ) from None
    with contextlib.ExitStack() as stack:
        if isinstance(dask, str) and dask == "local":
            own = distributed.LocalCluster(
                n_workers=workers or cores(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,  # pyright: ignore[reportArgumentType]
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            dask = stack.enter_context(own)
        if not isinstance(dask, distributed.Client):
            try:
                dask = stack.enter_context(
                    distributed.Client(dask, set_as_default=False, timeout=10)
                )
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f'No Dask scheduler answers at "{dask}": {error}. Give its address, such as '
                    'tcp://HOST:8786, or "local".'
                ) from None
        stack.enter_context(one_blas_thread())
        stack.enter_context(executing_on(_Cluster(dask)))
        yield


class _Cluster:
    """The executor that sends its tasks to a Dask client."""

    def __init__(self, client: Any):
        self.client = client

    @property
    def workers(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        # As a task, and not as scattered data, it outlives the worker that holds it.
        parcel = serialise.packed((function, shared), with_files=True)
        held = self.client.submit(bytes, parcel, key=f"debjax-{uuid.uuid4().hex}")
        pool = self.client.get_executor(pure=False)
        try:
            submit = functools.partial(pool.submit, _work, held)
            packed = (serialise.packed(item, with_files=False) for item in items)
            for index, result in as_finished(submit, packed, self):
                yield index, serialise.opened(result)
        finally:
            pool.shutdown(wait=False)  # which drops what is unfinished


def _work(parcel: bytes, item: bytes) -> bytes:
    function, shared = serialise.opened(parcel)
    with one_blas_thread():
        return serialise.packed(function(shared, serialise.opened(item)), with_files=False)

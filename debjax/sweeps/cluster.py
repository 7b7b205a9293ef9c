"""A Dask cluster as the executor of sweeps, of a fit's starts and of chains."""

import contextlib
import itertools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from debjax.errors import InputError
from debjax.inference.parallel import cores, executing_on
from debjax.sweeps import parcels


@contextlib.contextmanager
def on_cluster(dask: Any, workers: int | None = None) -> Iterator[None]:
    """Use `"local"` processes, the scheduler at an address, or a client or cluster; or none."""
    if dask is None:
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
        stack.enter_context(executing_on(_Cluster(dask)))
        yield


class _Cluster:
    def __init__(self, client: Any):
        self.client = client

    @property
    def workers(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def completed(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        import distributed

        # As a task, and not as scattered data, it outlives the worker that holds it.
        parcel = parcels.packed((function, shared), with_files=True)
        held = self.client.submit(bytes, parcel, key=f"debjax-{uuid.uuid4().hex}")
        waiting, places, running = (
            enumerate(items),
            {},
            distributed.as_completed(loop=self.client.loop),
        )

        def top_up() -> None:
            for place, item in itertools.islice(waiting, max(3 * self.workers - len(places), 0)):
                future = self.client.submit(_work, held, parcels.packed(item, False), pure=False)
                places[future.key] = place
                running.add(future)

        top_up()
        for future in running:
            result, place = parcels.opened(future.result()), places.pop(future.key)
            top_up()
            yield place, result


def _work(parcel: bytes, item: bytes) -> bytes:
    function, shared = parcels.opened(parcel)
    return parcels.packed(function(shared, parcels.opened(item)), with_files=False)

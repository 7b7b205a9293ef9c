"""A Dask cluster as the executor of sweeps, of a fit's starts and of chains."""

import contextlib
import functools
import itertools
import logging
import pickle
import sys
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from debjax.errors import InputError
from debjax.inference.parallel import cores, executing_on

USER_MODULE = "debjax_user_"
"""How the name of a module that was run from a user's file begins."""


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
        import cloudpickle
        import distributed

        sources = {
            k: m.__source__ for k, m in list(sys.modules.items()) if k.startswith(USER_MODULE)
        }
        # As a task, and not as scattered data, it outlives the worker that holds it.
        parcel = pickle.dumps((sources, cloudpickle.dumps((function, shared))))
        held = self.client.submit(bytes, parcel, key=f"debjax-{uuid.uuid4().hex}")
        waiting, places, running = (
            enumerate(items),
            {},
            distributed.as_completed(loop=self.client.loop),
        )

        def top_up() -> None:
            for place, item in itertools.islice(waiting, max(3 * self.workers - len(places), 0)):
                future = self.client.submit(_work, held, cloudpickle.dumps(item), pure=False)
                places[future.key] = place
                running.add(future)

        top_up()
        for future in running:
            result, place = pickle.loads(future.result()), places.pop(future.key)
            top_up()
            yield place, result


def _work(parcel: bytes, item: bytes) -> bytes:
    import cloudpickle

    function, shared = _opened(parcel)
    return cloudpickle.dumps(function(shared, pickle.loads(item)))


@functools.lru_cache(maxsize=4)
def _opened(parcel: bytes) -> Any:
    """A worker has none of the user's files, so it runs the text of each before it unpickles."""
    sources, payload = pickle.loads(parcel)
    for name, (path, code) in sources.items():
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = path
            try:
                exec(compile(code, path, "exec"), vars(module))
            except Exception:
                del sys.modules[name]
                if name.encode() in payload:
                    raise
    return pickle.loads(payload)

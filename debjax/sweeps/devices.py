"""Choosing devices, and sharing chunks of runs out among them."""

import queue
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from debjax.errors import InputError, require_known
from debjax.support.parallel import Threads, cores, executor
from debjax.sweeps.runner import Batcher, Kept

_KINDS = ("cpu", "gpu", "cuda", "tpu")


def find_devices(kind: str | None) -> list[Any]:
    """Return all the devices of this kind or, by default, of the kind that JAX prefers."""
    if kind is not None:
        require_known(kind, _KINDS, "kind of device")
    try:
        return jax.devices(kind)
    except RuntimeError:
        mend = 'Install the driver and "debjax[cuda]"' if kind in ("gpu", "cuda") else "Install it"
        raise InputError(
            f"JAX finds no {kind} device here, only {jax.default_backend()}. {mend}, or leave out "
            "the device."
        ) from None


def run_chunks(
    batcher: Batcher, kind: str | None, chunks: Iterable[np.ndarray], workers: int | None
) -> Iterator[tuple[int, Kept]]:
    """Run the chunks in parallel, and yield each one's index and results as it finishes."""
    if not isinstance(chosen := executor(), Threads):
        return chosen.completed(_on_a_worker, (batcher, kind), chunks)
    devices = find_devices(kind)
    idle = queue.SimpleQueue()
    # One CPU device stands for all the cores.
    available = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    count = workers or available
    for i in range(count):
        idle.put(devices[i % len(devices)])

    def on_a_device(_: None, rows: np.ndarray) -> Kept:
        device = idle.get()
        try:
            return batcher(rows, device)
        finally:
            idle.put(device)

    return Threads(count).completed(on_a_device, None, chunks)


def _on_a_worker(shared: tuple[Batcher, str | None], rows: np.ndarray) -> Kept:
    return shared[0](rows, find_devices(shared[1])[0])

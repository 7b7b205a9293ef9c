"""Compiled functions of a vector, called on any number of vectors without compiling again."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from debjax.numerics.batching import map_rows
from debjax.numerics.llvm import BoundProgram, WholeProgram
from debjax.support.parallel import cores, in_parallel

type Vectors = Float[np.ndarray, "count parameters"]

# Enough for all the programs of a few models. Older ones are dropped, so memory stays bounded.
_MOST_KEPT = 64
_CHUNKS_A_CORE = 4


class Program:
    """`function(shared, vector)`, compiled for batches of `width` vectors that share SIMD lanes.

    Programs whose `shared` trees differ only in the values of their arrays are compiled once.
    LLVM compiles the whole of one where it can, and XLA does otherwise.
    """

    def __init__(self, function: Callable[[Any, Any], Any], shared: PyTree, width: int):
        arrays, static = eqx.partition(shared, eqx.is_array)
        leaves, layout = jax.tree.flatten(arrays)
        static_leaves, static_layout = jax.tree.flatten(static)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self.width, self._arrays, self._bound = width, leaves, None
        self._compiler = _compiler(
            function, layout, static_layout, tuple(static_leaves), shapes, width
        )

    def __call__(self, vectors: Vectors, threads: bool = True) -> Any:
        """Return the results as NumPy arrays with a leading axis. It may use all the cores."""
        count, size = np.shape(vectors)
        # A vector of NaN is refused before a solve's first step, so the padding costs little.
        batches = np.full((math.ceil(count / self.width), self.width, size), np.nan)
        batches.reshape(len(batches) * self.width, size)[:count] = vectors
        if self._bound is None:
            self._bound = self._compiler.bound(self._arrays, batches[0])
        run, layout = self._bound
        if threads and len(batches) > 1:
            chunks = np.array_split(batches, min(len(batches), _CHUNKS_A_CORE * cores()))
            results = [*map(np.concatenate, zip(*in_parallel(run, chunks), strict=True))]
        else:
            results = run(batches)
        rows = len(batches) * self.width
        return layout.unflatten([x.reshape(rows, *x.shape[2:])[:count] for x in results])


class _CompileOnce:
    """Compiles one function on first use. A second thread waits, and does not compile it too."""

    def __init__(self, function: Callable[[list[Any], Any], Any]):
        self._function, self._lock, self._compiled = function, threading.Lock(), {}

    def bound(self, arrays: list[Any], batch: np.ndarray) -> tuple[Callable[[Any], list[Any]], Any]:
        """The function of some batches, which returns a flat list, and that list's structure."""
        with self._lock:
            if batch.shape not in self._compiled:
                program, closure, layout = WholeProgram.traced(self._function, arrays, batch)
                args = *closure, *arrays, batch
                by_xla = None if program.symbol else jax.jit(program).lower(*args).compile()
                self._compiled[batch.shape] = program, by_xla, closure, layout
        program, by_xla, closure, layout = self._compiled[batch.shape]
        if by_xla is None:
            return BoundProgram(program, *closure, *arrays), layout
        fixed = jax.device_put([*closure, *arrays])

        def run(batches: np.ndarray) -> list[np.ndarray]:
            results = ([*map(np.asarray, by_xla(*fixed, batch))] for batch in batches)
            return [*map(np.stack, zip(*results, strict=True))]

        return run, layout


@functools.lru_cache(_MOST_KEPT)
def _compiler(
    function: Any, layout: Any, static_layout: Any, static_leaves: tuple, shapes: tuple, width: int
) -> _CompileOnce:
    """Find the compiler of one kind of program. The `shapes` and `width` only tell kinds apart."""

    def on_batch(arrays: list[Any], batch: Any) -> Any:
        shared = eqx.combine(layout.unflatten(arrays), static_layout.unflatten(static_leaves))
        return map_rows(lambda vector: function(shared, vector), batch, vectorised=True)

    return _CompileOnce(on_batch)


def forget_programs() -> None:
    """Let go of the compiled code that no `Program` is using."""
    _compiler.cache_clear()

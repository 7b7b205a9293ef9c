"""A JAX function of a few vectors, compiled once for NumPy callers with any number of cases."""

import functools
import threading
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.numerics.llvm import host_function

type Rows = Float[np.ndarray, "*batch width"]

# A call of XLA's program takes this many cases, or fewer if they would give more numbers than this.
_MOST_CASES, _MOST_NUMBERS = 128, 2**14


class CompiledFunction:
    """The vectors travel as one row of floats, since each array adds to the cost of a call.

    Args:
        function: takes the vectors of one case, and returns one vector of floats.
        examples: arguments whose last axes and types are those of all later calls.
        small: whether the function has few enough operations to be worth lowering to scalars.
    """

    def __init__(self, function: Callable[..., Array], examples: Sequence[np.ndarray], small: bool):
        ends = np.cumsum([0, *(example.shape[-1] for example in examples)]).tolist()
        self._slices = [slice(ends[i], ends[i + 1]) for i in range(len(examples))]
        self._types = [bool if example.dtype == bool else float for example in examples]
        self._function, self._width, self._lock = function, ends[-1], threading.Lock()
        self._one = jax.jit(self._unpacked)
        self._lowered = host_function(self._one, np.zeros(self._width)) if small else None

    def __call__(self, *arguments: np.ndarray) -> Rows:
        """The first argument has the batch's axes, and the others are broadcast to them."""
        rows = np.empty((*arguments[0].shape[:-1], self._width))
        for own, argument in zip(self._slices, arguments, strict=True):
            rows[..., own] = argument
        if self._lowered is not None:
            return self._lowered(rows)
        results = self._by_xla(rows.reshape(-1, self._width))
        return results.reshape(*rows.shape[:-1], results.shape[-1])

    def _unpacked(self, row: Array) -> Array:
        pairs = zip(self._slices, self._types, strict=True)
        return self._function(*(row[own].astype(kind) for own, kind in pairs))

    def _by_xla(self, rows: Rows) -> Rows:
        with self._lock:
            program, batch = self._program
        results = []
        for first in range(0, max(len(rows), 1), batch):
            some, padded = rows[first : first + batch], np.zeros((batch, self._width + 1))
            padded[: len(some), :-1], padded[0, -1] = some, len(some)
            results.append(np.asarray(program(padded))[: len(some)])
        return np.concatenate(results)

    @functools.cached_property
    def _program(self) -> tuple[Callable[[np.ndarray], Array], int]:
        """It loops over as many rows as the end of the first says, so one shape serves all."""
        (size,) = jax.eval_shape(self._one, np.zeros(self._width)).shape
        batch = int(np.clip(_MOST_NUMBERS // max(size, 1), 1, _MOST_CASES))

        def some(rows: Array) -> Array:
            def add(i: Array, done: Array) -> Array:
                return done.at[i].set(self._one(rows[i, :-1]))

            return jax.lax.fori_loop(0, rows[0, -1].astype(int), add, jnp.zeros((batch, size)))

        return jax.jit(some), batch

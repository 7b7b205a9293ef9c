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

_MOST_CASES = 128  # in one call of XLA's program
_MOST_NUMBERS = 2**14  # in the results of one call, which may lower its number of cases


class CompiledFunction:
    """A JAX function that is compiled once, and mapped over NumPy batches of any size.

    The vectors of a case are passed as one row of floats, since each array adds to the cost of a
    call.

    Args:
        function: A function that takes the vectors of one case, and returns one vector of floats.
        examples: Arguments whose last axes and types are those of all later calls.
        small: Whether the function has few enough operations to be worth lowering to scalars.
    """

    def __init__(self, function: Callable[..., Array], examples: Sequence[np.ndarray], small: bool):
        ends = np.cumsum([0, *(example.shape[-1] for example in examples)]).tolist()
        self._slices = [slice(ends[i], ends[i + 1]) for i in range(len(examples))]
        self._types = [bool if example.dtype == bool else float for example in examples]
        self._function = function
        self._width = ends[-1]
        self._lock = threading.Lock()
        self._one = jax.jit(self._unpacked)
        self._lowered = host_function(self._one, np.zeros(self._width)) if small else None

    def __call__(self, *arguments: np.ndarray) -> Rows:
        """Evaluate each case. The first argument has the batch's axes; the others broadcast."""
        rows = np.empty((*arguments[0].shape[:-1], self._width))
        for columns, argument in zip(self._slices, arguments, strict=True):
            rows[..., columns] = argument
        if self._lowered is not None:
            return self._lowered(rows)
        results = self._by_xla(rows.reshape(-1, self._width))
        return results.reshape(*rows.shape[:-1], results.shape[-1])

    def _unpacked(self, row: Array) -> Array:
        pairs = zip(self._slices, self._types, strict=True)
        return self._function(*(row[columns].astype(kind) for columns, kind in pairs))

    def _by_xla(self, rows: Rows) -> Rows:
        with self._lock:
            program, batch = self._program
        results = []
        for first in range(0, max(len(rows), 1), batch):
            chunk = rows[first : first + batch]
            padded = np.zeros((batch, self._width + 1))
            padded[: len(chunk), :-1] = chunk
            padded[0, -1] = len(chunk)
            results.append(np.asarray(program(padded))[: len(chunk)])
        return np.concatenate(results)

    @functools.cached_property
    def _program(self) -> tuple[Callable[[np.ndarray], Array], int]:
        """XLA's program, and the number of rows that it takes.

        It evaluates only as many rows as the last entry of the first row says, so one compiled
        shape serves every batch.
        """
        (size,) = jax.eval_shape(self._one, np.zeros(self._width)).shape
        batch = int(np.clip(_MOST_NUMBERS // max(size, 1), 1, _MOST_CASES))

        def evaluate_rows(rows: Array) -> Array:
            def add(i: Array, done: Array) -> Array:
                return done.at[i].set(self._one(rows[i, :-1]))

            return jax.lax.fori_loop(0, rows[0, -1].astype(int), add, jnp.zeros((batch, size)))

        return jax.jit(evaluate_rows), batch

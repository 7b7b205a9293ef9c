"""A whole program as machine code that NumPy can call, with no part for XLA."""

import functools
import threading
from typing import Any

import numpy as np

from debjax.numerics.llvm import engine
from debjax.numerics.llvm.arrays.interpreter import ArrayInterpreter
from debjax.numerics.llvm.arrays.lazy import Workspace
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.graph import Graph, Number
from debjax.numerics.llvm.kernel import Traced
from debjax.numerics.llvm.primitive import machine_obstacle
from debjax.numerics.llvm.values import Stored, kind_of_dtype, unrolled

_scratch = threading.local()


class WholeProgram(Traced):
    """It is run once for each row of its last argument, so that one call can do much work.

    Its kernel takes the addresses of the arguments, the results, scratch memory and the count.
    """

    scratch_bytes = 0

    def _built(self) -> Function:
        jaxpr, g = self.simplified, Graph(in_lanes=False)
        avals, inputs = [*jaxpr.in_avals, *jaxpr.out_avals], len(jaxpr.in_avals)
        listed = Stored(g.pure("buffers", "int"), (len(avals) + 2,), np.dtype(np.int64))
        *addresses, scratch, count = unrolled(g, listed)
        space = Workspace(g, scratch)

        def run_once(carried: list[Number]) -> list[Number]:
            arrays = []
            for place, (address, aval) in enumerate(zip(addresses, avals, strict=True)):
                kind_of_dtype(aval.dtype)
                stride = aval.size * aval.dtype.itemsize if place >= inputs - 1 else 0
                own = g.add(address, g.multiply(carried[0], stride))
                arrays.append(Stored(own, aval.shape, np.dtype(aval.dtype)))
            found = ArrayInterpreter(space).run(jaxpr, [*map(space.over, arrays[:inputs])])
            for memory, values in zip(arrays[inputs:], found, strict=True):
                space.write(memory, values)
            return [g.add(carried[0], 1)]

        g.loop([0], lambda carried: g.compare("lt", carried[0], count), run_once)
        self.scratch_bytes = space.size
        return Function(g)

    @functools.cached_property
    def symbol(self) -> str | None:
        """The name of its compiled kernel, or `None` if it is left to XLA."""
        if machine_obstacle() or isinstance(self.function, str) or engine.obstacle():
            return None
        return engine.compiled(self.function, lanes=1)


class BoundProgram:
    """A compiled program as a NumPy function of its rows, given all its other arguments.

    A call releases the interpreter's lock, and any thread may make one.
    """

    def __init__(self, program: WholeProgram, *fixed: Any):
        assert program.symbol is not None
        *others, self._row = program.jaxpr.in_avals
        self._kernel, self._results = engine.in_python(program.symbol), program.jaxpr.out_avals
        self._scratch_bytes = program.scratch_bytes
        pairs = zip(fixed, others, strict=True)
        self._fixed = [_laid_out(value, aval.shape, aval.dtype) for value, aval in pairs]
        self._addresses = [array.ctypes.data for array in self._fixed]

    def __call__(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the results, each with a leading axis for the rows."""
        rows = _laid_out(rows, (len(rows), *self._row.shape), self._row.dtype)
        results = [np.empty((len(rows), *aval.shape), aval.dtype) for aval in self._results]
        if len(getattr(_scratch, "memory", ())) <= self._scratch_bytes:
            _scratch.memory = np.empty(self._scratch_bytes + 1, np.uint8)
        changing = [array.ctypes.data for array in (rows, *results, _scratch.memory)]
        self._kernel(np.array([*self._addresses, *changing, len(rows)], np.uint64).tobytes(), None)
        return results


def _laid_out(value: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = np.asarray(value, dtype, order="C")
    if array.shape != shape:
        raise ValueError(f"The program takes an array of shape {shape}, not {array.shape}.")
    return array

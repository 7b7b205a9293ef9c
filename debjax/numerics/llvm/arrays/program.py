"""A whole program as machine code that NumPy can call, with no part for XLA."""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from debjax.numerics.llvm import engine
from debjax.numerics.llvm.arrays.interpreter import ArrayInterpreter
from debjax.numerics.llvm.arrays.lazy import Workspace
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.graph import Graph
from debjax.numerics.llvm.kernel import Traced
from debjax.numerics.llvm.primitive import machine_obstacle
from debjax.numerics.llvm.values import Stored, kind_of_dtype, unrolled

_scratch = threading.local()


class WholeProgram(Traced):
    """Its kernel takes the addresses of the arguments, the results and some scratch memory."""

    scratch_bytes = 0

    def _built(self) -> Function:
        jaxpr, graph = self.simplified, Graph(in_lanes=False)
        avals, count = [*jaxpr.in_avals, *jaxpr.out_avals], len(jaxpr.in_avals)
        listed = Stored(graph.pure("buffers", "int"), (len(avals) + 1,), np.dtype(np.int64))
        *addresses, scratch = unrolled(graph, listed)
        arrays = []
        for address, aval in zip(addresses, avals, strict=True):
            kind_of_dtype(aval.dtype)
            arrays.append(Stored(address, aval.shape, np.dtype(aval.dtype)))
        space = Workspace(graph, scratch)
        found = ArrayInterpreter(space).run(jaxpr, [*map(space.over, arrays[:count])])
        for memory, values in zip(arrays[count:], found, strict=True):
            space.write(memory, values)
        self.scratch_bytes = space.size
        return Function(graph)

    @functools.cached_property
    def symbol(self) -> str | None:
        """The name of its compiled kernel, or `None` if it is left to XLA."""
        if machine_obstacle() or isinstance(self.function, str) or engine.obstacle():
            return None
        return engine.compiled(self.function, lanes=1)

    def bound(self, *fixed: Any) -> Callable[..., list[np.ndarray]]:
        """Return it as a NumPy function of the arguments that follow the `fixed` ones.

        The function releases the interpreter's lock, and any thread may call it.
        """
        assert self.symbol is not None
        kernel, inputs, outputs = (
            engine.in_python(self.symbol),
            self.jaxpr.in_avals,
            self.jaxpr.out_avals,
        )
        held = [*map(_laid_out, fixed, inputs)]
        first = [array.ctypes.data for array in held]

        def call(*args: Any) -> list[np.ndarray]:
            pairs = zip(args, inputs[len(held) :], strict=True)
            given = [_laid_out(*pair) for pair in pairs]
            results = [np.empty(aval.shape, aval.dtype) for aval in outputs]
            if len(getattr(_scratch, "memory", ())) <= self.scratch_bytes:
                _scratch.memory = np.empty(self.scratch_bytes + 1, np.uint8)
            addresses = first + [x.ctypes.data for x in (*given, *results, _scratch.memory)]
            kernel((ctypes.c_void_p * len(addresses))(*addresses), None)
            return results

        return call


def _laid_out(value: Any, aval: Any) -> np.ndarray:
    array = np.asarray(value, aval.dtype, order="C")
    if array.shape != aval.shape:
        raise ValueError(f"The program takes an array of shape {aval.shape}, not {array.shape}.")
    return array

"""A JAX function as a NumPy function, for loops in Python that cannot afford a call into XLA."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from debjax.numerics.llvm import engine
from debjax.numerics.llvm.kernel import ScalarProgram
from debjax.numerics.llvm.primitive import machine_obstacle


def host_function(function: Callable[..., Any], *examples: Any) -> Callable[..., Any] | None:
    """Compile a function of arrays like the `examples`, or return `None` if that cannot be done.

    The result takes and returns NumPy arrays. Arguments may have further leading axes, which
    broadcast, and no shape of those needs a new compilation. It releases the interpreter's lock.

    Examples:
        >>> length = host_function(lambda x: (x @ x) ** 0.5, np.zeros(2))
        >>> length is None or length(np.array([[3.0, 4.0], [5.0, 12.0]])).tolist() == [5, 13]
        True
    """
    if machine_obstacle() or engine.obstacle():
        return None
    program, closure, layout = ScalarProgram.traced(function, *examples)
    if isinstance(program.function, str):
        return None
    inputs, outputs = program.jaxpr.in_avals, program.jaxpr.out_avals
    closure = [np.asarray(value) for value in closure]
    kernels = {}

    def call(*args: Any) -> Any:
        given = zip([*closure, *jax.tree.leaves(args)], inputs, strict=True)
        arrays = [np.asarray(x, aval.dtype, order="C") for x, aval in given]
        leading = [x.shape[: x.ndim - aval.ndim] for x, aval in zip(arrays, inputs, strict=True)]
        shape = np.broadcast_shapes(*leading) if any(leading) else ()
        for i, (aval, own) in enumerate(zip(inputs, leading, strict=True)):
            if arrays[i].shape != (*own, *aval.shape):
                raise ValueError(f"An array of shape {arrays[i].shape} is none of {aval.shape}.")
            if own and own != shape:
                arrays[i] = np.ascontiguousarray(np.broadcast_to(arrays[i], (*shape, *aval.shape)))
        members, has_axis = math.prod(shape), tuple(map(bool, leading))
        if (key := (has_axis, members > 1)) not in kernels:
            kernels[key] = engine.in_python(program.kernel((has_axis,), members))
        results = [np.empty((*shape, *aval.shape), aval.dtype) for aval in outputs]
        buffers = [np.array([members]), *arrays, *results]
        kernels[key]((ctypes.c_void_p * len(buffers))(*(x.ctypes.data for x in buffers)), None)
        return layout.unflatten(results)

    return call

"""Taking over from JAX some of the operations that it runs outside `jit`."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
from jax.extend import core

from debjax.jax_internals.tracing import outside_any_trace

type Covers = Callable[[Any, Sequence[Any], Mapping[str, Any]], bool]
"""Says whether to take over an operation, given its primitive, operands and parameters."""

type Evaluate = Callable[[Any, Sequence[Any], Mapping[str, Any], Sequence[Any]], list[jax.Array]]
"""Gives an operation's results, from its primitive, operands, parameters and the results' types."""

with outside_any_trace(), core.take_current_trace() as _EAGER:
    _EagerTrace: Any = type(_EAGER)


class _OverridingTrace(_EagerTrace):
    """JAX's own eager evaluation, except for the operations that `covers` accepts."""

    def __init__(self, covers: Covers, evaluate: Evaluate):
        super().__init__()
        self._covers = covers
        self._evaluate = evaluate

    def process_primitive(self, primitive: Any, operands: Any, params: Any, /) -> Any:
        if not self._covers(primitive, operands, params):
            return _EAGER.process_primitive(primitive, operands, params)
        types = [*map(jax.typeof, operands)]
        if primitive.name != "stage":  # which only makes an array of its operand
            found = primitive.abstract_eval(*types, **params)[0]
            types = found if primitive.multiple_results else [found]
        with core.set_current_trace(_EAGER):
            results = self._evaluate(primitive, operands, params, types)
        return results if primitive.multiple_results else results[0]


@contextlib.contextmanager
def overriding_eager_operations(covers: Covers, evaluate: Evaluate) -> Iterator[None]:
    """Within the block, `evaluate` runs each of this thread's operations that `covers` accepts.

    Nothing changes if the block begins in the middle of a trace.
    """
    with core.take_current_trace() as current:
        chosen = _OverridingTrace(covers, evaluate) if current is _EAGER else current
    with core.set_current_trace(chosen):
        yield

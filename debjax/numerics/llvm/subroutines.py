"""Makes a large inner `jit` a function of its own, and calls it.

Such a function is built and compiled once, however many loops and programs call it. So a solver's
step is shared by all the solves of a model, and a large model's rates by all the stages of a step.
One that has `hints` gets a second, speculative version for the usual case.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from debjax.jax_internals.jaxprs import inner_jaxprs
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.graph import Graph, Kind, Node, Number
from debjax.numerics.llvm.hints import DECISIVE
from debjax.numerics.llvm.values import (
    Numbers,
    Stored,
    Value,
    each,
    gathered,
    kind_of_dtype,
    single,
    unrolled,
)

type Interpret = Callable[[Graph, Any, list[Value]], list[Value]]
"""Adds a jaxpr with these arguments to a graph, and returns its outputs."""

type Form = tuple[Number | None, ...] | None
"""An operand's constants, with `None` for each other number; or `None` if its address is passed."""

# From this size on, an inner `jit` at the top level is called and not copied in.
_SMALLEST_CALLED = 400
# The size from which that is done within another call.
_SMALLEST_NESTED = 2000
# The size from which it is done within a call that uses it only once, where it saves no code.
_SMALLEST_USED_ONCE = 40_000
# A larger array in memory is passed to a call by its address.
_LARGEST_COPIED = 16
# A second version of a larger function takes longer to compile than it is likely to save.
_LARGEST_SPECULATIVE = 30_000


def is_worth_calling(jaxpr: Any, caller: Any, nested: bool) -> bool:
    """Return whether to call an inner `jit` of the jaxpr `caller`, which may itself be `nested`."""
    if not nested:
        return _size(jaxpr) >= _SMALLEST_CALLED
    # A call computes all of its results, while of a matrix only a few entries may be needed.
    if _size(jaxpr) < _SMALLEST_NESTED or any(aval.ndim > 1 for aval in jaxpr.out_avals):
        return False
    uses = sum(equation.params.get("jaxpr") is jaxpr for equation in caller.eqns)
    return uses > 1 or _size(jaxpr) >= _SMALLEST_USED_ONCE


def call(
    g: Graph, jaxpr: Any, operands: list[Value], interpret: Interpret, nested: bool
) -> list[Numbers]:
    """Return the outputs of a call. Constants are compiled in, which keeps their sparsity."""
    passed, forms = [], []
    for operand in operands:
        if isinstance(operand, Stored) and operand.size > _LARGEST_COPIED:
            passed.append(operand.address)
            forms.append(None)
        else:
            numbers = unrolled(g, operand).ravel()
            passed += [number for number in numbers if isinstance(number, Node)]
            forms.append(tuple(None if isinstance(x, Node) else x for x in numbers))
    general = _subroutine(jaxpr, tuple(forms), interpret, speculative=False)
    if nested or general.function.size > _LARGEST_SPECULATIVE or not _can_speculate(jaxpr):
        return general.called(g, passed)[1:]

    quick = _subroutine(jaxpr, tuple(forms), interpret, speculative=True)
    as_assumed, *guesses = quick.called(g, passed)
    found = g.unless(
        as_assumed.item(), _flat(guesses), lambda: _flat(general.called(g, passed, here=True)[1:])
    )
    # A result that is a constant in every case stays one, and so keeps its sparsity.
    pairs = zip(found, _flat(general.outputs[1:]), strict=True)
    numbers = (new if isinstance(old, Node) else old for new, old in pairs)
    return [gathered(numbers, array.shape) for array in guesses]


class _Subroutine(NamedTuple):
    """A function and its outputs, of which the first says whether the others are right."""

    function: Function
    outputs: list[Numbers]

    def called(self, g: Graph, passed: list[Number], here: bool = False) -> list[Numbers]:
        """Return the outputs in the caller's graph. A call `here` is not moved out of its loop."""
        args = [passed[place] for place in self.function.reads]
        if here:
            node = g.call_here(self.function, *args)
        else:
            node = g.pure("call", "bool", *args, detail=self.function)
        slots = {result: slot for slot, result in enumerate(self.function.results)}

        def outside(number: Number) -> Number:
            if not isinstance(number, Node):
                return number
            if number.op == "argument":
                return passed[number.detail]
            return g.pure("result", number.kind, node, detail=slots[number])

        return [each(outside, output) for output in self.outputs]


_built: weakref.WeakKeyDictionary[Any, dict[tuple, _Subroutine]] = weakref.WeakKeyDictionary()
_sizes: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _subroutine(
    jaxpr: Any, forms: tuple[Form, ...], interpret: Interpret, speculative: bool
) -> _Subroutine:
    known = _built.setdefault(jaxpr, {})
    if (forms, speculative) in known:
        return known[forms, speculative]
    graph, count = Graph(speculative=speculative), 0

    def argument(kind: Kind) -> Node:
        nonlocal count
        count += 1
        return graph.pure("argument", kind, detail=count - 1)

    args: list[Value] = []
    for aval, form in zip(jaxpr.in_avals, forms, strict=True):
        if form is None:
            args.append(Stored(argument("int"), aval.shape, aval.dtype))
        else:
            kind = kind_of_dtype(aval.dtype)
            args.append(gathered((argument(kind) if x is None else x for x in form), aval.shape))
    outputs = [*map(functools.partial(unrolled, graph), interpret(graph, jaxpr, args))]
    outputs.insert(0, single(graph.as_assumed))
    nodes = (x for x in _flat(outputs) if isinstance(x, Node) and x.op != "argument")
    function = Function(graph, [*dict.fromkeys(nodes)])
    return known.setdefault((forms, speculative), _Subroutine(function, outputs))


def _can_speculate(jaxpr: Any) -> bool:
    """Return whether a jaxpr has a decisive hint, and is safe to run on a wrong assumption.

    That leaves meaningless numbers, on which a model's loop might never end.
    """
    equations = list(_equations(jaxpr))
    hinted = any(equation.params.get("name") == DECISIVE for equation in equations)
    return hinted and all(equation.primitive.name != "while" for equation in equations)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Go through a jaxpr's equations, and those of all the jaxprs within it."""
    pending, seen = [jaxpr], set()
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            inner = set(inner_jaxprs(equation)) - seen
            seen |= inner
            pending += inner


def _flat(arrays: list[Numbers]) -> list[Number]:
    return [number for array in arrays for number in array.flat]


def _size(jaxpr: Any) -> int:
    """Return how many numbers a jaxpr computes, zeros included."""
    if jaxpr not in _sizes:
        _sizes[jaxpr] = sum(
            sum(map(_size, inner_jaxprs(equation)))
            or sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
            for equation in jaxpr.eqns
        )
    return _sizes[jaxpr]

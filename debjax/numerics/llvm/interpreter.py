"""Walks a jaxpr, and builds the graph of its operations on single numbers.

A large inner `jit` becomes a function of its own, which is built and compiled once however many
loops and programs call it. So a solver's step is shared by all the solves of a model, and a large
model's rates by all the stages of the step.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from debjax.numerics.llvm import elementwise, indexing, shapes, sparse
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.graph import Graph, Node, Number, UnsupportedError
from debjax.numerics.llvm.values import (
    UNSET,
    Numbers,
    Stored,
    Value,
    constants,
    each,
    gathered,
    kind_of_dtype,
    literal,
    single,
    unrolled,
)

# From these sizes on an inner `jit` is called and not copied in: at the top, and within a call.
_SMALLEST_CALLED, _SMALLEST_NESTED = 400, 2000
# A larger array in memory is passed to a call by its address.
_LARGEST_COPIED = 16
_LONGEST_UNROLLED_SCAN = 16
IDENTITIES = ("stop_gradient", "copy", "copy_p", "optimization_barrier", "name", "device_put")
INNER_JAXPRS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_ON_ARRAYS: dict[str, Callable[..., Any]] = shapes.RULES | sparse.RULES


@dataclasses.dataclass(frozen=True)
class Table:
    """An array that a loop only writes. It is `stored` in a result, or else nobody reads it."""

    stored: Stored | None


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Adds to one graph. It is `nested` if that graph is of an inner `jit`."""

    graph: Graph
    nested: bool = False

    def run(
        self, jaxpr: Any, args: Sequence[Any], results: Mapping[Any, Stored] | None = None
    ) -> list[Any]:
        """Return the values of a jaxpr's outputs.

        A loop may write straight into the memory of the `results`, which are given by variable.
        """
        known = dict(zip(jaxpr.invars, args, strict=True))
        known |= zip(jaxpr.constvars, map(constants, jaxpr.consts), strict=True)

        def value_of(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return constants(literal(atom))
            return known[atom]

        for equation in jaxpr.eqns:
            operands = [value_of(atom) for atom in equation.invars]
            if equation.primitive.name == "while":
                found = self._while(equation, operands, _tables(jaxpr, equation, results or {}))
            else:
                found = self._apply(equation, operands)
            known.update(zip(equation.outvars, found, strict=True))
        return [value_of(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        g, name, params = self.graph, equation.primitive.name, equation.params
        if name in INNER_JAXPRS:
            inner = params[INNER_JAXPRS[name]]
            called = name == "jit" and self._is_worth_calling(inner)
            return self._call(inner, operands) if called else self.run(inner, operands)
        if name == "debjax_lowered" and not params["batched"]:
            return self.run(params["program"].simplified, operands)
        if name in ("scan", "cond"):
            return (self._scan if name == "scan" else self._cond)(operands, **params)
        if name in IDENTITIES:
            return operands
        if name == "platform_index":
            return [single(cpu_branch(params["platforms"]))]
        if not equation.outvars:
            raise UnsupportedError(f"the model uses {name}")

        result = equation.outvars[0].aval
        if name == "empty" and result.dtype == np.float64:
            return [np.broadcast_to(single(UNSET), result.shape)]
        if name == "dynamic_update_slice" and isinstance(table := operands[0], Table):
            if table.stored is not None:
                indexing.write_in_place(g, table.stored, *operands[1:])
            return [table]
        if operands and isinstance(operands[0], Stored) and _keeps_layout(equation):
            return [dataclasses.replace(operands[0], shape=result.shape)]
        if name in indexing.RULES:
            return [indexing.RULES[name](g, *operands, **params)]

        numbers = [unrolled(g, operand) for operand in operands]
        if name in elementwise.RULES:
            return [each(elementwise.rule_for(g, equation), *numbers)]
        if name not in _ON_ARRAYS:
            raise UnsupportedError(f"the model uses {name}, which has no lowering")
        if name in shapes.UNTYPED:
            typed = functools.partial(elementwise.converted, g, new_dtype=result.dtype)
            return [each(typed, _ON_ARRAYS[name](g, *(each(typed, a) for a in numbers), **params))]
        found = _ON_ARRAYS[name](g, *numbers, **params)
        return found if isinstance(found, list) else [found]

    def _is_worth_calling(self, jaxpr: Any) -> bool:
        # A call computes all of its results, while of a matrix only a few entries may be needed.
        if self.nested and any(aval.ndim > 1 for aval in jaxpr.out_avals):
            return False
        return _size(jaxpr) >= (_SMALLEST_NESTED if self.nested else _SMALLEST_CALLED)

    def _call(self, jaxpr: Any, operands: list[Value]) -> list[Numbers]:
        """Constants are compiled into the function, which keeps its arguments' sparsity."""
        g, passed, forms = self.graph, [], []
        for operand in operands:
            if isinstance(operand, Stored) and operand.size > _LARGEST_COPIED:
                passed.append(operand.address)
                forms.append(None)
            else:
                numbers = unrolled(g, operand).ravel()
                passed += [number for number in numbers if isinstance(number, Node)]
                forms.append(tuple(None if isinstance(x, Node) else x for x in numbers))
        built = _functions.setdefault(jaxpr, {})
        if (key := tuple(forms)) not in built:
            built[key] = _function_of(jaxpr, forms)
        function, outputs = built[key]
        call = g.pure("call", "bool", *(passed[i] for i in function.reads), detail=function)
        slots = {node: slot for slot, node in enumerate(function.results)}

        def outside(number: Number) -> Number:
            if not isinstance(number, Node):
                return number
            if number.op == "argument":
                return passed[number.detail]
            return g.pure("result", number.kind, call, detail=slots[number])

        return [each(outside, output) for output in outputs]

    def _loop(
        self,
        initial: list[Any],
        going: Callable[[list[Any]], Number],
        step: Callable[[list[Any]], list[Any]],
    ) -> list[Any]:
        """As `Graph.loop`, for whole arrays. A `Table` stays where it is."""

        def flat(values: list[Any]) -> list[Number]:
            arrays = (unrolled(self.graph, x) for x in values if not isinstance(x, Table))
            return [number for array in arrays for number in array.flat]

        def shaped(numbers: list[Number]) -> list[Any]:
            rest = iter(numbers)
            return [x if isinstance(x, Table) else gathered(rest, x.shape) for x in initial]

        return shaped(
            self.graph.loop(
                flat(initial), lambda now: going(shaped(now)), lambda now: flat(step(shaped(now)))
            )
        )

    def _while(self, equation: Any, operands: list[Any], tables: dict[int, Table]) -> list[Any]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        initial = operands[second:]
        for place, table in tables.items():
            if table.stored is not None:
                table.stored.fill(self.graph, unrolled(self.graph, initial[place]))
            initial[place] = table

        def going(now: list[Any]) -> Number:
            (test,) = self.run(params["cond_jaxpr"], [*operands[:first], *now])
            if test.shape:
                raise UnsupportedError("the model has a loop of unknown length under vmap")
            return unrolled(self.graph, test).item()

        def step(now: list[Any]) -> list[Any]:
            return self.run(params["body_jaxpr"], [*operands[first:second], *now])

        ends = self._loop(initial, going, step)
        return [end.stored if isinstance(end, Table) else end for end in ends]

    def _scan(
        self, operands: list[Any], jaxpr: Any, ft_in: Any, length: int, reverse: bool, **_: Any
    ) -> list[Any]:
        g = self.graph
        fixed, carry, inputs = map(list, ft_in.update(operands).unpack())

        def step(turn: Number, carry: list[Any]) -> list[Any]:
            row = g.subtract(length - 1, turn) if reverse else turn
            rows = [
                indexing.read(g, x, [row] + [0] * len(x.shape[1:]), (1, *x.shape[1:]))[0, ...]
                for x in inputs
            ]
            return self.run(jaxpr, [*fixed, *carry, *rows])

        if length > _LONGEST_UNROLLED_SCAN and len(jaxpr.outvars) == len(carry):
            return self._loop(
                [single(0), *carry],
                lambda now: g.compare("lt", now[0].item(), length),
                lambda now: [single(g.add(now[0].item(), 1)), *step(now[0].item(), now[1:])],
            )[1:]
        outputs = [np.empty((length, *x.shape), object) for x in jaxpr.out_avals[len(carry) :]]
        for turn in range(length):
            found = step(turn, carry)
            carry = found[: len(carry)]
            for output, row in zip(outputs, found[len(carry) :], strict=True):
                output[length - 1 - turn if reverse else turn, ...] = unrolled(g, row)
        return [*carry, *outputs]

    def _cond(self, operands: list[Any], branches: Any, **_: Any) -> list[Any]:
        """Lanes may differ in their branch, so every branch is computed and one is kept."""
        g, index, chosen = self.graph, unrolled(self.graph, operands[0]).item(), None
        for place, branch in enumerate(branches):
            if (taken := g.compare("eq", index, place)) is False:
                continue
            with g.only_where(taken):
                found = [unrolled(g, value) for value in self.run(branch, operands[1:])]
            pairs = zip(found, chosen or found, strict=True)
            chosen = [each(functools.partial(g.where, taken), new, old) for new, old in pairs]
        return chosen or []


_functions: weakref.WeakKeyDictionary[Any, dict[tuple, Any]] = weakref.WeakKeyDictionary()
_sizes: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _function_of(jaxpr: Any, forms: list[tuple | None]) -> tuple[Function, list[Numbers]]:
    """Build an inner `jit`. A form lists an operand's constants, or is `None` for its address."""
    graph, count = Graph(), 0

    def argument(kind: Any) -> Node:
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
    outputs = [unrolled(graph, x) for x in Interpreter(graph, nested=True).run(jaxpr, args)]
    nodes = (x for output in outputs for x in output.flat if isinstance(x, Node))
    return Function(graph, [*dict.fromkeys(x for x in nodes if x.op != "argument")]), outputs


def cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """Return which of the branches for these platforms is the CPU's. `None` is the default."""
    return next(i for i, own in enumerate(platforms) if own is None or "cpu" in own)


def _size(jaxpr: Any) -> int:
    """How many numbers a jaxpr computes, zeros included."""
    if jaxpr not in _sizes:
        _sizes[jaxpr] = sum(
            sum(map(_size, core.jaxprs_in_params(equation.params)))
            or sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
            for equation in jaxpr.eqns
        )
    return _sizes[jaxpr]


def _keeps_layout(equation: Any) -> bool:
    """Whether its result is its operand's memory, at most under another shape."""
    name, operand, result = (
        equation.primitive.name,
        equation.invars[0].aval,
        equation.outvars[0].aval,
    )
    if name == "reshape":
        return equation.params["dimensions"] is None
    if sorted(axes := equation.params.get("broadcast_dimensions", ())) != list(axes):
        return False
    same = operand.size == result.size and operand.dtype == result.dtype
    return same and name in ("squeeze", "broadcast_in_dim", "convert_element_type")


def _tables(jaxpr: Any, loop: Any, results: Mapping[Any, Stored]) -> dict[int, Table]:
    """The arrays in a loop's carry that it only writes, and that nothing after it reads."""
    body, test = loop.params["body_jaxpr"], loop.params["cond_jaxpr"]
    count, tables = len(loop.outvars), {}

    def readers(scope: Any, variable: Any) -> list[Any]:
        return [eq for eq in scope.eqns for atom in eq.invars if atom is variable]

    def returns(scope: Any, variable: Any) -> int:
        return sum(atom is variable for atom in scope.outvars)

    for place, after in enumerate(loop.outvars):
        before, written = body.invars[place - count], body.outvars[place]
        writes = readers(body, before)
        if (
            [eq.primitive.name for eq in writes] == ["dynamic_update_slice"]
            and writes[0].invars[0] is before
            and writes[0].outvars[0] is written
            and (returns(body, before), returns(body, written)) == (0, 1)
            and not (readers(body, written) or readers(test, test.invars[place - count]))
            and not readers(jaxpr, after)
            and (after in results or not returns(jaxpr, after))
        ):
            tables[place] = Table(results.get(after))
    return tables

"""Walks a jaxpr, and builds the graph of its operations on single numbers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from debjax.jax_internals.jaxprs import is_literal
from debjax.numerics.llvm import elementwise, indexing, shapes, sparse, subroutines
from debjax.numerics.llvm.graph import Graph, Number, UnsupportedError
from debjax.numerics.llvm.hints import DECISIVE, USUAL
from debjax.numerics.llvm.values import (
    UNSET,
    Stored,
    Value,
    constants,
    each,
    gathered,
    literal,
    single,
    unrolled,
)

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
class OutputTable:
    """An array that a loop only writes. It is `stored` in a result, or else nobody reads it."""

    stored: Stored | None


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Adds a jaxpr's operations to one graph. It is `nested` if that is an inner `jit`'s graph."""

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
            if is_literal(atom):
                return constants(literal(atom))
            return known[atom]

        for equation in jaxpr.eqns:
            operands = [value_of(atom) for atom in equation.invars]
            if equation.primitive.name == "while":
                found = self._while(equation, operands, _tables(jaxpr, equation, results or {}))
            else:
                found = self._apply(equation, operands, jaxpr)
            known.update(zip(equation.outvars, found, strict=True))
        return [value_of(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Any], scope: Any) -> list[Any]:
        g, name, params = self.graph, equation.primitive.name, equation.params
        if name in INNER_JAXPRS:
            inner = params[INNER_JAXPRS[name]]
            if name == "jit" and subroutines.is_worth_calling(inner, scope, self.nested):
                return subroutines.call(g, inner, operands, _run_nested, self.nested)
            return self.run(inner, operands)
        if (
            name == "debjax_lowered"
            and not params["batched"]
            and params["program"].members_in_lanes
        ):
            return self.run(params["program"].simplified, operands)
        if name in ("scan", "cond"):
            return (self._scan if name == "scan" else self._cond)(operands, **params)
        if name == "name" and params["name"] in (USUAL, DECISIVE):
            tests = each(g.usually, unrolled(g, operands[0]))
            if params["name"] == DECISIVE:
                g.give_up_if_wrong()
            return [tests]
        if name in IDENTITIES:
            return operands
        if name == "platform_index":
            return [single(cpu_branch(params["platforms"]))]
        if not equation.outvars:
            raise UnsupportedError(f"the model uses {name}")

        result = equation.outvars[0].aval
        if name == "empty" and result.dtype == np.float64:
            return [np.broadcast_to(single(UNSET), result.shape)]
        if name == "dynamic_update_slice" and isinstance(table := operands[0], OutputTable):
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

    def _loop(
        self,
        initial: list[Any],
        going: Callable[[list[Any]], Number],
        step: Callable[[list[Any]], list[Any]],
    ) -> list[Any]:
        """Run `Graph.loop` on whole arrays. An `OutputTable` stays in its memory."""

        def ravel(values: list[Any]) -> list[Number]:
            arrays = (unrolled(self.graph, x) for x in values if not isinstance(x, OutputTable))
            return [number for array in arrays for number in array.flat]

        def shaped(numbers: list[Number]) -> list[Any]:
            remaining = iter(numbers)
            return [
                x if isinstance(x, OutputTable) else gathered(remaining, x.shape) for x in initial
            ]

        return shaped(
            self.graph.loop(
                ravel(initial), lambda now: going(shaped(now)), lambda now: ravel(step(shaped(now)))
            )
        )

    def _while(
        self, equation: Any, operands: list[Any], tables: dict[int, OutputTable]
    ) -> list[Any]:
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
        return [end.stored if isinstance(end, OutputTable) else end for end in ends]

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
        """Compute every branch and keep one, since SIMD lanes may differ in their branch."""
        g, index, chosen = self.graph, unrolled(self.graph, operands[0]).item(), None
        for place, branch in enumerate(branches):
            if (taken := g.compare("eq", index, place)) is False:
                continue
            with g.only_where(taken):
                found = [unrolled(g, value) for value in self.run(branch, operands[1:])]
            pairs = zip(found, chosen or found, strict=True)
            chosen = [each(functools.partial(g.where, taken), new, old) for new, old in pairs]
        return chosen or []


def _run_nested(graph: Graph, jaxpr: Any, args: list[Value]) -> list[Value]:
    return Interpreter(graph, nested=True).run(jaxpr, args)


def cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """Return which of the branches for these platforms is the CPU's. `None` is the default."""
    return next(i for i, own in enumerate(platforms) if own is None or "cpu" in own)


def _keeps_layout(equation: Any) -> bool:
    """Return whether an equation's result is its operand's memory, at most with another shape."""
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


def _tables(jaxpr: Any, loop: Any, results: Mapping[Any, Stored]) -> dict[int, OutputTable]:
    """Return the arrays in a loop's carry that it only writes, and that nothing after it reads."""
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
            tables[place] = OutputTable(results.get(after))
    return tables

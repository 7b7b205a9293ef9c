"""Walks the jaxpr of a whole program, and builds its loops."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from debjax.jax_internals.jaxprs import is_literal, variables_among
from debjax.numerics.llvm import elementwise
from debjax.numerics.llvm.arrays import random, rules
from debjax.numerics.llvm.arrays.lazy import Index, Lazy, Workspace
from debjax.numerics.llvm.assembly import Compiled
from debjax.numerics.llvm.graph import Number, UnsupportedError
from debjax.numerics.llvm.interpreter import IDENTITIES, INNER_JAXPRS, cpu_branch
from debjax.numerics.llvm.values import literal

# Beyond this cost an array is stored even for one reader, so that no formula is too deep.
_MOST_FUSED = 150
_COSTS = {"div": 4, "sqrt": 5, "convert_element_type": 0}
_CHEAP = ("add", "add_any", "sub", "mul", "neg", "max", "min", "abs", "select_n", "integer_pow")
_TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite", "square")
_COST_OF_A_FUNCTION = 20
_ON_ARRAYS = rules.RULES | random.RULES


@dataclasses.dataclass(frozen=True)
class ArrayInterpreter:
    """Adds loops to the graph of one workspace."""

    space: Workspace

    def run(self, jaxpr: Any, args: Sequence[Lazy]) -> list[Lazy]:
        """Return the values of a jaxpr's outputs."""
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        readers = collections.Counter(variables_among(atoms))
        known: dict[Any, Lazy] = {}

        def define(variables: Sequence[Any], arrays: Sequence[Lazy]) -> None:
            for variable, array in zip(variables, arrays, strict=True):
                if count := readers[variable]:
                    known[variable] = self._settled(array, count)

        def consume(atom: Any) -> Lazy:
            if is_literal(atom):
                return self.space.constant(literal(atom))
            readers[atom] -= 1
            # Dropping an array after its last reader frees its memory for another.
            return known[atom] if readers[atom] else known.pop(atom)

        define(jaxpr.constvars, [*map(self.space.constant, jaxpr.consts)])
        define(jaxpr.invars, args)
        for equation in jaxpr.eqns:
            define(equation.outvars, self._apply(equation, [*map(consume, equation.invars)]))
        return [*map(consume, jaxpr.outvars)]

    def _settled(self, array: Lazy, readers: int) -> Lazy:
        """Return the array in the form that is cheapest for so many readers."""
        if array.size == 1 and array.cost:
            number = array[(0,) * len(array.shape)]
            return Lazy(array.shape, array.dtype, lambda _: number)
        return self.space.cheap(array, _MOST_FUSED if readers == 1 else self.space.most_repeated)

    def _apply(self, equation: Any, operands: list[Lazy]) -> list[Lazy]:
        name, params, w = equation.primitive.name, equation.params, self.space
        results = [variable.aval for variable in equation.outvars]
        if name in INNER_JAXPRS:
            return self.run(params[INNER_JAXPRS[name]], operands)
        if name == "optimization_barrier":
            return [w.cheap(array) for array in operands]
        if name in IDENTITIES:
            return operands
        if name == "debjax_lowered":
            return self._kernel(operands, results, **params)
        if name == "platform_index":
            return [w.constant(np.int32(cpu_branch(params["platforms"])))]
        if name == "cond":
            return self._cond(operands, results, params["branches"])
        if name == "while":
            return self._while(operands, **params)
        if name == "scan":
            return self._scan(operands, results, **params)
        if name not in elementwise.RULES and name not in _ON_ARRAYS:
            raise UnsupportedError(f"the program uses {name}, which has no lowering")
        if not any(result.size for result in results):
            return [w.constant(np.zeros(result.shape, result.dtype)) for result in results]
        if name in _ON_ARRAYS:
            found = _ON_ARRAYS[name](w, results[0], *operands, **params)
            return found if isinstance(found, list) else [found]

        (result,), rule = results, elementwise.rule_for(w.graph, equation)
        operands = [a if a.size == result.size else w.cheap(a, 2) for a in operands]
        cost = 1 if name in (*_CHEAP, *_TESTS) else _COSTS.get(name, _COST_OF_A_FUNCTION)
        cost += sum(a.cost for a in dict.fromkeys(operands))
        return [Lazy(result.shape, result.dtype, lambda i: rule(*(a[i] for a in operands)), cost)]

    def _kernel(
        self, operands: list[Lazy], results: list[Any], program: Any, batched: Any, shape: Any
    ) -> list[Lazy]:
        """Call the code of a lowered function, which runs its batch in SIMD lanes."""
        if isinstance(program.function, str):
            raise UnsupportedError(program.function)
        w, sizes = self.space, np.array(shape, np.int64)
        given = [rules.memory_of(w, operand) for operand in operands]
        wanted = [w.allocate(result.shape, result.dtype) for result in results]
        scratch = [w.allocate([program.scratch_bytes], np.uint8)] if program.scratch_bytes else []
        batch = w.graph.pure("constants", "int", detail=sizes.tobytes())
        kernel = Compiled(program.kernel(batched, int(sizes.prod())))
        w.graph.run(kernel, batch, *(memory.address for memory in (*given, *wanted, *scratch)))
        return [*map(w.over, wanted)]

    def _cond(self, operands: list[Lazy], results: list[Any], branches: Any) -> list[Lazy]:
        """Run the branch that the first operand chooses."""
        w, chosen = self.space, operands[0][()]
        if isinstance(chosen, int):
            return self.run(branches[chosen], operands[1:])
        memories = [w.allocate(result.shape, result.dtype) for result in results]

        def take(branch: Any) -> list[Number]:
            for memory, values in zip(memories, self.run(branch, operands[1:]), strict=True):
                w.write(memory, values)
            return []

        for place, branch in enumerate(branches):
            w.graph.unless(
                w.graph.compare("ne", chosen, place), [], functools.partial(take, branch)
            )
        return [w.over(w.reshaped(memory, memory.shape)) for memory in memories]

    def _repeat(
        self,
        initial: list[Lazy],
        going: Callable[[Number, list[Lazy]], Number],
        step: Callable[[Number, list[Lazy]], list[Lazy]],
        tables: Collection[int],
    ) -> list[Lazy]:
        """Carry arrays through a loop, whose functions also get the number of the turn.

        The arrays at the places of the `tables` are changed in their own memory.
        """
        w = self.space
        memories = [rules.memory_of(w, a) if a.overwritable else w.copied(a) for a in initial]

        def present() -> list[Lazy]:
            return [w.over(w.reshaped(memory, memory.shape)) for memory in memories]

        def turn(count: list[Number]) -> list[Number]:
            now = present()
            for place in tables:
                now[place].overwritable = True
            # All the new values are worked out before any old one is overwritten.
            following = [
                (memories[place], w.copied(values))
                for place, values in enumerate(step(count[0], now))
                if place not in tables
            ]
            for memory, values in following:
                w.write(memory, w.over(values))
            return [w.graph.add(count[0], 1)]

        w.graph.loop([0], lambda count: going(count[0], present()), turn)
        return present()

    def _while(
        self, operands: list[Lazy], cond_jaxpr: Any, body_jaxpr: Any, **counts: int
    ) -> list[Lazy]:
        """Under `vmap` the test has axes. The loop then goes on while any member does."""
        g, first = self.space.graph, counts["cond_nconsts"]
        second, tests = first + counts["body_nconsts"], []

        def going(_: Number, now: list[Lazy]) -> Number:
            tests.append(self.space.cheap(self.run(cond_jaxpr, [*operands[:first], *now])[0]))
            test = tests[0]
            return self.space.fold(test.shape, [False], lambda i, x: [g.either(x[0], test[i])])[0]

        def step(_: Number, now: list[Lazy]) -> list[Lazy]:
            following = self.run(body_jaxpr, [*operands[first:second], *now])
            return [*map(unless_done, following, now)] if tests[0].shape else following

        def unless_done(new: Lazy, old: Lazy) -> Lazy:
            return Lazy(new.shape, new.dtype, lambda i: g.where(tests[0][i], new[i], old[i]))

        is_batched = cond_jaxpr.out_avals[0].shape
        tables = (
            ()
            if is_batched
            else _tables(body_jaxpr, counts["body_nconsts"], len(operands) - second)
        )
        return self._repeat(operands[second:], going, step, tables)

    def _scan(
        self, operands: list[Lazy], results: list[Any], jaxpr: Any, **params: Any
    ) -> list[Lazy]:
        w, length = self.space, params["length"]
        fixed, carry, inputs = map(list, params["ft_in"].update(operands).unpack())
        outputs = [w.allocate(result.shape, result.dtype) for result in results[len(carry) :]]

        def step(turn: Number, now: list[Lazy]) -> list[Lazy]:
            place = w.graph.subtract(length - 1, turn) if params["reverse"] else turn

            def in_row(index: Index) -> Index:
                return place, *index

            found = self.run(jaxpr, [*fixed, *now, *(rules.row(a, place) for a in inputs)])
            for memory, values in zip(outputs, found[len(now) :], strict=True):
                w.write(memory, values, in_row)
            return found[: len(now)]

        def going(turn: Number, _: list[Lazy]) -> Number:
            return w.graph.compare("lt", turn, length)

        ends = self._repeat(carry, going, step, _tables(jaxpr, len(fixed), len(carry)))
        return [*ends, *map(w.over, outputs)]


def _tables(body: Any, first: int, count: int) -> list[int]:
    """Find the carried arrays that a loop's `body` only writes into, or hands to an inner loop.

    It carries `count` arrays, which are its first results and its arguments from `first` on.
    """
    atoms = [*(atom for equation in body.eqns for atom in equation.invars), *body.outvars]
    readers = collections.Counter(variables_among(atoms))
    updated = dict(pair for equation in body.eqns for pair in _updates(equation))
    return [
        place
        for place, (old, new) in enumerate(
            zip(body.invars[first:], body.outvars[:count], strict=False)
        )
        if not is_literal(new) and updated.get(new) is old and readers[old] == readers[new] == 1
    ]


def _updates(equation: Any) -> Iterable[tuple[Any, Any]]:
    """Pair each result of an equation with the operand whose memory it can take over."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_update_slice":
        carried = equation.invars[:1]
    elif name == "while":
        carried = equation.invars[params["cond_nconsts"] + params["body_nconsts"] :]
    elif name == "scan":
        carried = list(params["ft_in"].update(list(equation.invars)).unpack()[1])
    else:
        carried = []
    return zip(equation.outvars, carried, strict=False)

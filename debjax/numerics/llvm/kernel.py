"""A traced function as machine code that runs over a batch of its arguments."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from debjax.jax_internals.jaxprs import (
    evaluate_jaxpr,
    rebuild_jaxpr,
    simplify_jaxpr,
    variables_among,
)
from debjax.numerics.llvm import engine
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.elementwise import minimum
from debjax.numerics.llvm.graph import Graph, Number, UnsupportedError
from debjax.numerics.llvm.interpreter import Interpreter
from debjax.numerics.llvm.values import Stored, kind_of_dtype, unrolled
from debjax.support.collector import collecting_rarely

LANES = 4
"""How many members of a batch run side by side."""

type Batching = tuple[tuple[bool, ...], ...]
"""For each axis of a batch, outermost first: which arguments have it. Every result has all."""

# A constant with more elements is an argument, so that it is looked up and not compiled in.
_LARGEST_CONSTANT = 100_000
# In lanes an operation may need 32 bytes of the stack, of which a thread has about 8 MB.
_LARGEST_IN_LANES = 120_000
_INT = np.dtype(np.int64)


class Traced(abc.ABC):
    """A function of flat arrays, which may be lowered."""

    def __init__(self, jaxpr: Any):
        self.jaxpr = jaxpr

    @classmethod
    @collecting_rarely()
    def traced(cls, function: Callable[..., Any], *args: Any) -> tuple[Self, list[Any], Any]:
        """Trace a function of pytrees.

        Returns:
            The program; the values that the function closes over, which are the program's first
            arguments; and the structure of its result.
        """
        whole, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        closure = dict(zip(whole.constvars, whole.consts, strict=True))
        fixed = {
            variable: value
            for variable, value in closure.items()
            if isinstance(value, np.ndarray) and value.size <= _LARGEST_CONSTANT
        }
        passed = {variable: value for variable, value in closure.items() if variable not in fixed}
        closed = rebuild_jaxpr(
            whole,
            constants=fixed,
            inputs=[*passed, *whole.invars],
            outputs=whole.outvars,
            equations=whole.eqns,
            keep_effects=True,
        )
        return cls(closed), [*passed.values()], jax.tree.structure(shapes)

    def __call__(self, *args: Any) -> list[Any]:
        """Evaluate the function with JAX's own operations."""
        return evaluate_jaxpr(self.jaxpr, *args)

    @functools.cached_property
    def simplified(self) -> Any:
        """The jaxpr with only basic primitives, and nothing that its results do not need."""
        return simplify_jaxpr(self.jaxpr)

    @functools.cached_property
    @collecting_rarely()
    def function(self) -> Function | str:
        """The function's graph, or else the reason why it cannot be lowered."""
        try:
            return self._built()
        except UnsupportedError as error:
            return str(error)
        except Exception as error:  # JAX's jaxprs change between versions, and XLA still works
            return f"the lowering failed with {error!r}"

    @abc.abstractmethod
    def _built(self) -> Function: ...


class BatchProgram(Traced):
    """A function for one member of a batch.

    Its graph takes the addresses of the arguments, the results, and any scratch memory.

    Attributes:
        members_in_lanes: Whether the members of a batch can run side by side.
        scratch_bytes: The scratch memory that it needs, which is known once it is built.
    """

    members_in_lanes: ClassVar[bool]
    scratch_bytes = 0

    def __init__(self, jaxpr: Any):
        super().__init__(jaxpr)
        self._tangents: dict[tuple[bool, ...], Self] = {}
        self._drivers: dict[Batching, Function] = {}

    def tangents(self, moving: tuple[bool, ...]) -> Self:
        """Return the program of the derivatives of its float results.

        It takes the same arguments, and then a tangent for each that is `moving`.
        """

        def jvp(primals: list[Any], directions: list[Any]) -> list[Any]:
            def floats(*moved: Any) -> list[Any]:
                remaining = iter(moved)
                args = (
                    next(remaining) if moves else x
                    for x, moves in zip(primals, moving, strict=True)
                )
                return [result for result in self(*args) if result.dtype == np.float64]

            points = [x for x, moves in zip(primals, moving, strict=True) if moves]
            return jax.jvp(floats, points, directions)[1]

        if moving not in self._tangents:
            avals = self.jaxpr.in_avals
            directions = [aval for aval, moves in zip(avals, moving, strict=True) if moves]
            # Runs that share SIMD lanes would wait for each other, and so gain nothing by skipping.
            function = jvp if self.members_in_lanes else _skipping_zeros(jvp)
            self._tangents[moving] = type(self)(jax.make_jaxpr(function)(avals, directions))
        return self._tangents[moving]

    @collecting_rarely()
    def kernel(self, batching: Batching, members: int) -> str:
        """Compile the loop over a batch of about so many `members`, and return its symbol.

        The kernel takes a list of addresses: of the batch's shape, the arguments, the results and
        any scratch memory, which the members use in turn.
        """
        function = self.function
        assert isinstance(function, Function)
        in_lanes = self.members_in_lanes and members > 1 and function.size <= _LARGEST_IN_LANES
        if batching not in self._drivers:
            self._drivers[batching] = _driver(function, self.jaxpr, batching)
        return engine.compiled(self._drivers[batching], LANES if in_lanes else 1)


class ScalarProgram(BatchProgram):
    """A function of small arrays, unrolled to single numbers."""

    members_in_lanes = True

    def _built(self) -> Function:
        jaxpr, graph = self.simplified, Graph()
        arrays = []
        for place, aval in enumerate([*jaxpr.in_avals, *jaxpr.out_avals]):
            kind_of_dtype(aval.dtype)
            address = graph.pure("argument", "int", detail=place)
            arrays.append(Stored(address, aval.shape, np.dtype(aval.dtype)))
        args, results = arrays[: len(jaxpr.invars)], arrays[len(jaxpr.invars) :]
        variables = variables_among(jaxpr.outvars)
        places = {
            atom: result
            for atom, result in zip(jaxpr.outvars, results, strict=True)
            if variables.count(atom) == 1
        }
        for value, result in zip(Interpreter(graph).run(jaxpr, args, places), results, strict=True):
            if value is not result:
                result.fill(graph, unrolled(graph, value))
        return Function(graph)


def _skipping_zeros(jvp: Callable[[list[Any], list[Any]], list[Any]]) -> Callable[..., list[Any]]:
    """Make a derivative cost nothing along a direction of zeros, such as that of a noise scale."""

    @jax.custom_jvp
    def skipping(primals: list[Any], directions: list[Any]) -> list[Any]:
        moves = jnp.array([jnp.any(direction != 0) for direction in directions]).any()
        shapes = jax.eval_shape(jvp, primals, directions)
        return jax.lax.cond(
            moves, lambda: jvp(primals, directions), lambda: [*map(jnp.zeros_like, shapes)]
        )

    # A direction of zeros may itself have a derivative.
    skipping.defjvp(lambda primals, tangents: jax.jvp(jvp, primals, tangents))
    return skipping


def _driver(function: Function, jaxpr: Any, batching: Batching) -> Function:
    g, avals = Graph(), [*jaxpr.in_avals, *jaxpr.out_avals]
    addresses = Stored(g.pure("buffers", "int"), (2 + len(avals),), _INT)
    shape_address, *bases = unrolled(g, addresses)
    shape = list(unrolled(g, Stored(shape_address, (len(batching),), _INT)))
    total = functools.reduce(g.multiply, shape, 1)

    def address(place: int, coordinates: Sequence[Number]) -> Number:
        if place == len(avals):  # the scratch memory
            return bases[place]
        row: Number = 0
        for has_axis, length, coordinate in zip(batching, shape, coordinates, strict=True):
            if place >= len(has_axis) or has_axis[place]:
                row = g.add(g.multiply(row, length), coordinate)
        size = math.prod(avals[place].shape) * avals[place].dtype.itemsize
        return g.add(bases[place], g.multiply(row, size))

    def run_lanes(carried: list[Number]) -> list[Number]:
        # Spare lanes repeat the last member, and so write the same numbers to the same places.
        member = minimum(g, g.add(carried[0], g.pure("lane", "int")), g.subtract(total, 1))
        coordinates = []
        for length in reversed(shape):
            outer = g.pure("sdiv", "int", member, length)
            coordinates.insert(0, g.subtract(member, g.multiply(outer, length)))
            member = outer
        g.run(function, *(address(place, coordinates) for place in function.reads))
        return [g.add(carried[0], g.pure("lanes", "int"))]

    g.loop([0], lambda carried: g.compare("lt", carried[0], total), run_lanes)
    return Function(g)

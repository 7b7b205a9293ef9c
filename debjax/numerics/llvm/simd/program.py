"""A function of long arrays as a kernel, which runs the members of a batch one after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from debjax.numerics.llvm.arrays.interpreter import ArrayInterpreter
from debjax.numerics.llvm.arrays.lazy import Lazy, Workspace
from debjax.numerics.llvm.assembly import Function
from debjax.numerics.llvm.graph import Graph, Node
from debjax.numerics.llvm.kernel import BatchProgram
from debjax.numerics.llvm.simd.scratch import ALIGNMENT, lay_out
from debjax.numerics.llvm.simd.vectors import VectorFunction, VectorGraph
from debjax.numerics.llvm.simd.widening import Widener
from debjax.numerics.llvm.values import Stored, kind_of_dtype

# A list of up to so many numbers is copied, so that it is aligned and needs no pointer of its own.
_LONGEST_COPIED = 8192


class _LateWorkspace(Workspace):
    """A workspace whose arrays get their places only after the loops have been fused."""

    # Fusion keeps most arrays out of memory, so little is worth computing twice.
    most_repeated = 2

    def allocate(self, shape: Sequence[int], dtype: Any) -> Stored:
        """Return memory of its own, whose address is not yet known."""
        kind_of_dtype(dtype := np.dtype(dtype))
        size = int(np.prod(shape)) * dtype.itemsize
        return Stored(self.graph.buffer(size), tuple(shape), dtype)


class SimdProgram(BatchProgram):
    """A function whose SIMD lanes hold neighbouring elements of its arrays."""

    members_in_lanes = False

    def _built(self) -> Function:
        plain, placed = self._plain_loops()
        graph = VectorGraph()

        def address(place: int) -> Node:
            return graph.pure("argument", "int", detail=place)

        memory = address(len(self.jaxpr.in_avals) + len(self.jaxpr.out_avals))
        scratch = graph.pure("and", "int", graph.add(memory, ALIGNMENT - 1), -ALIGNMENT)
        results = {buffer: address(place) for buffer, place in placed.items()}
        widener = Widener(plain.body, graph, scratch, results)
        widener.copy(plain.body.nodes)
        self.scratch_bytes = lay_out(graph, widener.temporary) + ALIGNMENT
        return VectorFunction(graph)

    def _plain_loops(self) -> tuple[Function, dict[Node, int]]:
        """Build loops over single numbers, and say which buffers are the results themselves."""
        jaxpr, graph = self.simplified, Graph(in_lanes=False)
        space = _LateWorkspace(graph, 0)

        def memory(place: int, aval: Any) -> Stored:
            kind_of_dtype(aval.dtype)
            address = graph.pure("argument", "int", detail=place)
            return Stored(address, aval.shape, np.dtype(aval.dtype))

        def argument(place: int, aval: Any) -> Lazy:
            array = space.over(memory(place, aval))
            if array.size == 1:
                number = array[(0,) * aval.ndim]
                return Lazy(array.shape, array.dtype, lambda _: number)
            is_short_list = aval.ndim == 1 and array.size <= _LONGEST_COPIED
            return space.over(space.copied(array)) if is_short_list else array

        args = [argument(*pair) for pair in enumerate(jaxpr.in_avals)]
        results = ArrayInterpreter(space).run(jaxpr, args)
        placed: dict[Node, int] = {}
        for place, (array, aval) in enumerate(
            zip(results, jaxpr.out_avals, strict=True), len(args)
        ):
            start = array.stored and array.stored.whole.address
            if isinstance(start, Node) and start.op == "buffer" and start not in placed:
                placed[start] = place
            else:
                space.write(memory(place, aval), array)
        return Function(graph), placed

"""Writes a graph of plain loops again, with its loops fused and several elements to each turn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from debjax.numerics.llvm.graph import CodeBlock, Node, Number, UnsupportedError
from debjax.numerics.llvm.simd.accesses import Accesses, within
from debjax.numerics.llvm.simd.fusion import schedule
from debjax.numerics.llvm.simd.vectors import VectorGraph, lanes_of

# The same on every processor, so that sums are added in one order. LLVM splits what is too wide.
_LANES = 8
# A matrix product keeps several registers of sums, since each sum must wait for its last term.
_LANES_OF_A_PRODUCT = 32

type _Known = dict[Node, dict[Any, Number]]
"""For each array, the numbers that are known to be at some addresses."""


@dataclasses.dataclass(frozen=True)
class _Turn:
    """A turn of some fused loops: their counters, and the `first` of its `lanes` elements."""

    counters: frozenset[Node] = frozenset()
    first: Number = 0
    lanes: int = 1


class Widener:
    """Copies the blocks of a graph into a `VectorGraph`.

    Attributes:
        temporary: The `buffer` that each new load or store uses, if that lies in scratch memory.
    """

    def __init__(
        self, body: CodeBlock, graph: VectorGraph, scratch: Number, placed: Mapping[Node, Number]
    ):
        """Each `buffer` of the `body` lies in `scratch` memory, unless it is `placed` elsewhere."""
        nodes = (inner for node in body.nodes for inner in within(node))
        self._order = {node: (node.block.depth, place) for place, node in enumerate(nodes)}
        self.graph, self.temporary = graph, dict[Node, Node]()
        self._scratch, self._placed = scratch, placed
        self._new: dict[Node, Number] = {}
        self._buffers: dict[Node, Node] = {}
        self._accesses = Accesses()

    def copy(self, nodes: Sequence[Node]) -> None:
        """Copy some nodes of one block, and fuse the loops among them."""
        known: _Known = {}
        for item in schedule(nodes, self._accesses):
            if isinstance(item, list):
                self._in_lanes(item, _LANES)
                self._forget(item, known)
            else:
                self._node(item, _Turn(), known)

    def _value(self, number: Number) -> Any:
        return self._new[number] if isinstance(number, Node) else number

    def _node(self, node: Node, turn: _Turn, known: _Known) -> None:
        match node.op:
            case "load" | "store":
                self._access(node, turn, known)
            case "loop":
                self._loop(node, turn)
                self._forget([node], known)
            case "last":
                self._new[node] = self._value(node.args[0])
            case "buffer":
                self._new[node] = self._placed.get(node, self._scratch)
                self._buffers[node] = self.graph.buffer(node.detail)
            case "call":
                raise UnsupportedError("the model calls a solver within its own rates")
            case _:
                args = map(self._value, node.args)
                self._new[node] = self.graph.pure(node.op, node.kind, *args, detail=node.detail)

    def _forget(self, loops: list[Node], known: _Known) -> None:
        for access in (access for loop in loops for access in self._accesses.made_by(loop)):
            if access.writes:
                known.pop(access.place.array, None)

    def _access(self, node: Node, turn: _Turn, known: _Known) -> None:
        g, (place, item_size, _), dtype = self.graph, self._accesses[node], node.detail[1]
        # The outer loops' terms come first, so that their sum is not repeated in the inner ones.
        terms = sorted(place.strides, key=lambda item: self._order[item[0]])
        is_wide = [lanes_of(self._value(term)) > 1 for term, _ in terms]
        moving = [item for item, wide in zip(terms, is_wide, strict=True) if wide]
        side_by_side = len(moving) == 1 and moving[0][0] in turn.counters
        side_by_side = side_by_side and moving[0][1] == item_size
        address = self._value(place.array)
        for term, stride in terms:
            index = turn.first if side_by_side and term in turn.counters else self._value(term)
            address = g.add(address, g.multiply(index, stride))
        lanes, key = turn.lanes if moving else 1, (address, place.offset)
        if node.op == "store":
            value = self._value(node.args[1])
            made = g.write(address, place.offset, dtype, value, lanes)
            known[place.array] = {key: value}
        elif key in known.setdefault(place.array, {}):
            self._new[node] = known[place.array][key]
            return
        else:
            made = g.read(address, place.offset, dtype, node.kind, lanes)
            self._new[node] = known[place.array][key] = made
        if place.array.op == "buffer" and place.array not in self._placed:
            self.temporary[made] = self._buffers[place.array]

    def _loop(self, loop: Node, turn: _Turn) -> None:
        if loop.detail.turns is None:
            self._while(loop.detail)
        elif not turn.counters and self._has_neighbouring_turns(loop):
            self._in_lanes([loop], _LANES_OF_A_PRODUCT)
        else:
            self._turn_by_turn(loop.detail, turn)

    def _while(self, block: CodeBlock) -> None:
        carried = [node for node in block.nodes if node.op == "phi"]
        nodes = [node for node in block.nodes if node.op not in ("phi", "keep")]
        test = next(place for place, node in enumerate(nodes) if node.op == "test")

        def going(now: list[Number]) -> Number:
            self._new.update(zip(carried, now, strict=True))
            self.copy(nodes[:test])
            return self._value(nodes[test].args[0])

        def step(_: list[Number]) -> list[Number]:
            self.copy(nodes[test + 1 :])
            return [*map(self._following, carried)]

        ends = self.graph.loop([*map(self._initial, carried)], going, step)
        self._new.update(zip(carried, ends, strict=True))

    def _turn_by_turn(self, block: Any, turn: _Turn) -> None:
        """Copy a counted loop as it is. Within a wide `turn`, what it carries is wide too."""
        carried = _carried(block)

        def step(count: Number, now: list[Number]) -> list[Number]:
            self._new.update(zip([block.turns.counter, *carried], [count, *now], strict=True))
            if turn.counters:
                self._bodies([block], turn)
            else:
                self.copy(_body(block))
            return [*map(self._following, carried)]

        initial = [*map(self._initial, carried)]
        ends = self.graph.count(block.turns.length, 1, initial, turn.lanes, step)
        self._new.update(zip(carried, ends, strict=True))

    def _in_lanes(self, loops: list[Node], lanes: int) -> None:
        """Run equally long loops as one, with a last and narrower turn for the odd elements."""
        g, blocks = self.graph, [loop.detail for loop in loops]
        counters = frozenset(block.turns.counter for block in blocks)
        carried = [phi for block in blocks for phi in _carried(block)]
        reductions: Any = [phi.block.turns.reduction for phi in carried if phi.block.turns]
        neutral = [reduction.neutral for reduction in reductions]

        def step(first: Number, now: list[Number], lanes: int = lanes) -> list[Number]:
            self._new.update(dict.fromkeys(counters, g.counting(first, lanes)))
            self._new.update(zip(carried, now, strict=True))
            self._bodies(blocks, _Turn(counters, first, lanes))
            return [g.repeated(self._following(phi), lanes) for phi in carried]

        count = blocks[0].turns.length
        whole, parts = count - count % lanes, []
        if whole:
            parts.append(g.count(whole, lanes, neutral, lanes, step))
        if whole < count:
            parts.append(step(whole, neutral, count - whole))
        for place, (phi, reduction) in enumerate(zip(carried, reductions, strict=True)):
            total = self._initial(phi)
            for part in reversed(parts):
                total = reduction.combine(g, total, g.total(part[place], reduction.combine))
            self._new[phi] = total

    def _bodies(self, blocks: list[Any], turn: _Turn) -> None:
        known: _Known = {}
        for node in (node for block in blocks for node in _body(block)):
            self._node(node, turn, known)

    def _has_neighbouring_turns(self, loop: Node) -> bool:
        """Return whether an outer loop is the one that goes along the memory, as in `v @ M`."""
        turns = loop.detail.turns
        if not turns.any_order or turns.reduction or turns.length < _LANES:
            return False
        if any(one.op == "loop" and one.detail.turns is None for one in within(loop)):
            return False
        for place, item_size, writes in self._accesses.made_by(loop):
            inner = [term for term, _ in place.strides if term.block.depth > loop.block.depth]
            stride = place.stride(turns.counter)
            if any(term.op != "phi" for term in inner):
                return False
            if not (stride == item_size or (stride == 0 and not writes)):
                return False
        return True

    def _initial(self, phi: Node) -> Number:
        return self._value(phi.args[0])

    def _following(self, phi: Any) -> Number:
        return self._value(phi.args[1].args[1])


def _carried(block: Any) -> list[Node]:
    """Return what a counted loop carries, apart from its counter."""
    return [node for node in block.nodes if node.op == "phi" and node is not block.turns.counter]


def _body(block: CodeBlock) -> list[Node]:
    return [node for node in block.nodes if node.op not in ("phi", "test", "keep")]

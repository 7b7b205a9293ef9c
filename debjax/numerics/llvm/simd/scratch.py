"""Decides which of a function's temporary arrays need memory, and where each of them lies."""

import collections
import itertools

from debjax.numerics.llvm.graph import CodeBlock, Graph, Node

ALIGNMENT = 64
"""Each array begins at a multiple of so many bytes, which is the length of a line of the cache."""


def lay_out(graph: Graph, arrays: dict[Node, Node]) -> int:
    """Drop the stores that nothing loads, and move each other access to its array's place.

    Args:
        graph: A finished graph, whose accesses to temporary arrays all count from one address.
        arrays: The `buffer` that each such load or store uses.

    Returns:
        The bytes that the arrays need. Two that are never in use together share theirs.
    """
    used = _used_nodes(graph, arrays)
    accesses = collections.defaultdict(list)
    for node, array in arrays.items():
        if node in used:
            accesses[array].append(node)
    spans = _spans(graph.body)
    lives = {array: _life(array, nodes, spans) for array, nodes in accesses.items()}
    taken: list[tuple[int, int, int]] = []  # the start and end in memory, and the end of the life
    size = 0
    for array in sorted(lives, key=lives.__getitem__):
        born, dies = lives[array]
        length = -(-array.detail // ALIGNMENT) * ALIGNMENT
        taken = sorted(one for one in taken if one[2] >= born)
        start = 0
        for first, last, _ in taken:
            if start + length <= first:
                break
            start = last
        taken.append((start, start + length, dies))
        size = max(size, start + length)
        for node in accesses[array]:
            node.detail = node.detail[0] + start, node.detail[1]
    return size


def _used_nodes(graph: Graph, arrays: dict[Node, Node]) -> dict[Node, int]:
    """Keep the stores to the function's results, and those that lead to them."""
    stores, loaded = graph.stores, set()
    while True:
        graph.stores = [one for one in stores if one not in arrays or arrays[one] in loaded]
        used = graph.uses(())
        needed = {array for node, array in arrays.items() if node.op == "load" and node in used}
        if needed == loaded:
            return used
        loaded = needed


def _spans(body: CodeBlock) -> dict[Node, tuple[int, int]]:
    """Number the nodes in the order of the code. A loop spans the numbers of those inside it."""
    spans, numbers = {}, itertools.count()

    def visit(block: CodeBlock) -> None:
        for node in block.nodes:
            first = next(numbers)
            if node.op == "loop":
                visit(node.detail)
            spans[node] = first, next(numbers)

    visit(body)
    return spans


def _life(array: Node, accesses: list[Node], spans: dict[Node, tuple[int, int]]) -> tuple[int, int]:
    """Return the span of the accesses, with the whole of any loop that began after the array."""

    def beside_array(node: Node) -> Node:
        loop = node.block.loop
        return node if node.block is array.block or loop is None else beside_array(loop)

    firsts, lasts = zip(*(spans[beside_array(node)] for node in accesses), strict=True)
    return min(firsts), max(lasts)

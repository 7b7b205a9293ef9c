"""Orders the nodes of a block so that loops of equal length can run as one."""

import collections
import dataclasses
import heapq
from collections.abc import Iterator, Sequence

from debjax.numerics.llvm.graph import Node
from debjax.numerics.llvm.simd.accesses import Access, Accesses, within


def is_elementwise(node: Node) -> bool:
    """Return whether a node is an innermost loop whose turns may run in any order."""
    if node.op != "loop" or node.detail.turns is None or not node.detail.turns.any_order:
        return False
    return all(inner.op != "loop" for inner in node.detail.nodes)


@dataclasses.dataclass(eq=False)
class _Task:
    """A node, with the tasks that must follow it.

    Attributes:
        followers: for each, whether it may run in the same loop as this one.
        waiting: how many tasks must still come before this one.
        height: the most loops that must follow it one after another.
    """

    node: Node
    position: int
    is_loop: bool
    followers: dict["_Task", bool] = dataclasses.field(default_factory=dict)
    waiting: int = 0
    height: int = 0

    def __lt__(self, other: "_Task") -> bool:
        return self.position < other.position

    @property
    def length(self) -> int:
        return self.node.detail.turns.length

    def precede(self, other: "_Task", may_share: bool) -> None:
        other.waiting += other not in self.followers
        self.followers[other] = may_share and self.followers.get(other, True)


def schedule(nodes: Sequence[Node], accesses: Accesses) -> Iterator[Node | list[Node]]:
    """Go through the nodes in an order that gives the same results, with loops in groups.

    The loops of a group are elementwise and equally long, and may take each turn together. Any
    other node comes as early as it can. Then comes the group on which most other loops wait.
    """
    tasks = _tasks(nodes, accesses)
    others = [task for task in tasks if not task.waiting and not task.is_loop]
    loops = [task for task in tasks if not task.waiting and task.is_loop]

    def release(task: _Task) -> None:
        task.waiting -= 1
        if not task.waiting:
            heapq.heappush(loops if task.is_loop else others, task)

    while others or loops:
        if others:
            task = heapq.heappop(others)
            yield task.node
            for follower in task.followers:
                release(follower)
            continue
        length = max(loops, key=lambda task: (task.height, -task.position)).length
        group: list[_Task] = []
        while joining := [task for task in loops if task.length == length]:
            loops[:] = [task for task in loops if task.length != length]
            group += joining
            for follower in _followers(joining, sharing=True):
                release(follower)
        yield [task.node for task in sorted(group)]
        for follower in _followers(group, sharing=False):
            release(follower)


def _followers(tasks: list[_Task], sharing: bool) -> list[_Task]:
    return [one for task in tasks for one, may in task.followers.items() if may == sharing]


def _tasks(nodes: Sequence[Node], accesses: Accesses) -> list[_Task]:
    """Find what each node must wait for, because of its operands or of the memory that it uses."""
    tasks = {node: _Task(node, place, is_elementwise(node)) for place, node in enumerate(nodes)}
    earlier: dict[Node, list[tuple[_Task, Access]]] = collections.defaultdict(list)
    for node, task in tasks.items():
        for operand in _operands(node):
            if operand in tasks and operand is not node:
                tasks[operand].precede(task, may_share=False)
        own = list(dict.fromkeys(accesses.made_by(node)))
        for access in own:
            for other, theirs in earlier[access.place.array]:
                if (access.writes or theirs.writes) and not _apart(task, access, other, theirs):
                    other.precede(task, _same_element(task, access, other, theirs))
        for access in own:
            earlier[access.place.array].append((task, access))
    for task in reversed(tasks.values()):
        heights = (one.height + (one.is_loop and not may) for one, may in task.followers.items())
        task.height = max(heights, default=0)
    return list(tasks.values())


def _operands(node: Node) -> Iterator[Node]:
    """Go through what a node uses. The last value of a loop's variable uses that loop."""
    for one in within(node):
        for arg in one.args:
            if isinstance(arg, Node):
                yield (arg.block.loop or arg) if arg.op == "phi" and one.op == "last" else arg


def _same_element(task: _Task, access: Access, other: _Task, theirs: Access) -> bool:
    """Return whether two loops meet in memory only within the same turn."""
    if not (task.is_loop and other.is_loop and task.length == other.length):
        return False
    form = _form(task, access)
    return bool(form[1]) and form == _form(other, theirs)


def _form(task: _Task, access: Access) -> tuple[int, int, frozenset[tuple[Node, int]]]:
    """Return an access's offset, its stride from one turn to the next, and its other terms."""
    place, counter = access.place, task.node.detail.turns.counter
    others = frozenset(item for item in place.strides if item[0] is not counter)
    return place.offset, place.stride(counter), others


def _apart(task: _Task, access: Access, other: _Task, theirs: Access) -> bool:
    """Return whether two accesses are known to use different parts of their array."""
    one, two = _extent(task, access), _extent(other, theirs)
    return one is not None and two is not None and (one.stop <= two.start or two.stop <= one.start)


def _extent(task: _Task, access: Access) -> range | None:
    """Return the bytes that an access may use, if they are known."""
    if task.is_loop:
        first, stride, others = _form(task, access)
        last = first + stride * (task.length - 1)
    else:
        first, last, others = access.place.offset, access.place.offset, access.place.strides
    return None if others else range(min(first, last), max(first, last) + access.item_size)

"""Prints a graph as LLVM IR, on single numbers or on vectors of SIMD lanes.

Every function takes two pointers: to its arguments and to its results, one slot for each number.
No fast-math flag is set, since the solver relies on NaN and infinity. Products are fused into sums
here and not by LLVM, so that a run gives the same bits alone and in any lane.
"""

import struct
from collections.abc import Callable, Sequence

import numpy as np

from debjax.numerics.llvm import library
from debjax.numerics.llvm.graph import (
    CodeBlock,
    Graph,
    Kind,
    Node,
    Number,
    UnsupportedError,
    kind_of,
)

# Beyond this many operations in one function, XLA compiles sooner.
_LARGEST_FUNCTION = 150_000
# LLVM's time for a basic block grows faster than its length, so long ones are cut.
_LONGEST_BLOCK = 400
_TYPES = {"float": "double", "int": "i64", "bool": "i1"}
_FLOAT_RELATIONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INT_RELATIONS = {"lt": "slt", "le": "sle", "eq": "eq", "ne": "ne"}
_BINARY = ("add", "sub", "mul", "div", "sdiv", "and", "or", "xor", "shl", "lshr", "ashr")
NAME = "@THIS"
"""Stands for a function's own name, which is made from its text."""


class Function:
    """A finished graph.

    Attributes:
        results: the nodes that it returns, in the order of their slots.
        reads: the places of the arguments that it uses, in the order of their slots.
        size: its operations, with those of the functions that it calls.
        symbols: its compiled name for each number of lanes.
    """

    def __init__(self, graph: Graph, results: Sequence[Node] = ()):
        self.body, self.results, self.uses = graph.body, results, graph.uses(results)
        if len(self.uses) > _LARGEST_FUNCTION:
            raise UnsupportedError("the model is too large to compile number by number")
        self.reads = sorted(node.detail for node in self.uses if node.op == "argument")
        callees = {node.detail for node in self.uses if node.op == "call"}
        self.size: int = len(self.uses) + sum(callee.size for callee in callees)
        self.symbols: dict[int, str] = {}
        self._drop_unused(self.body)

    def _drop_unused(self, block: CodeBlock) -> None:
        block.nodes = [node for node in block.nodes if node in self.uses]
        for node in block.nodes:
            if node.op == "loop":
                self._drop_unused(node.detail)

    def text(self, lanes: int, symbol_of: Callable[["Function"], str]) -> str:
        """Return its module, given the compiled names of the functions that it calls."""
        return Printer(self, lanes, symbol_of).module()


class Compiled:
    """Stands in a graph for a kernel that is compiled already, whatever its own lanes."""

    results, size = (), 0

    def __init__(self, symbol: str):
        self.symbols = {1: symbol}


class Printer:
    """Prints one function. Each method emits some instructions, and may return a result's name."""

    def __init__(self, function: Function, lanes: int, symbol_of: Callable[[Function], str]):
        self.function, self.lanes, self.symbol_of = function, lanes, symbol_of
        self.names: dict[Node, str] = {}
        self.lines: list[str] = []
        self.allocations: list[str] = []
        self.declarations: dict[str, None] = {}
        self.pointers: dict[Number, list[str]] = {}
        self.slots = {place: slot for slot, place in enumerate(function.reads)}
        self.count = self.block_start = 0
        sums = (node for node in function.uses if node.op in ("add", "sub"))
        self.fused = set(map(self.fused_product, sums))

    def module(self) -> str:
        self.body()
        head = f"define void {NAME}(ptr noalias %in, ptr noalias %out) nounwind {{"
        body = "\n".join([*self.allocations, *self.lines])
        return "\n".join([*self.declarations, head, body, "ret void", "}"])

    def body(self) -> None:
        self.block(self.function.body)
        for slot, node in enumerate(self.function.results):
            self.put("%out", slot, node)

    def element(self, kind: Kind) -> str:
        return _TYPES[kind]

    def vector(self, element: str) -> str:
        return element if self.lanes == 1 else f"<{self.lanes} x {element}>"

    def type(self, kind: Kind) -> str:
        return self.vector(_TYPES[kind])

    def name(self, number: Number) -> str:
        if isinstance(number, Node):
            return self.names[number]
        if isinstance(number, float):
            text = f"0x{struct.pack('>d', number).hex()}"
        else:
            text = str(number).lower()
        return text if self.lanes == 1 else f"splat ({_TYPES[kind_of(number)]} {text})"

    def typed(self, number: Number) -> str:
        return f"{self.type(kind_of(number))} {self.name(number)}"

    def fresh(self, prefix: str = "%v") -> str:
        self.count += 1
        return f"{prefix}{self.count}"

    def emit(self, instruction: str) -> str:
        self.lines.append(f"{(name := self.fresh())} = {instruction}")
        return name

    def jump(self, label: str) -> None:
        self.lines += [f"br label %{label}", f"{label}:"]
        self.block_start = len(self.lines)

    def block(self, block: CodeBlock, exit_label: str = "") -> None:
        for node in block.nodes:
            if node.op == "test":
                going, body = self.any_lane(node.args[0]), self.fresh("b")
                self.lines += [f"br i1 {going}, label %{body}, label %{exit_label}", f"{body}:"]
            elif node.op == "give_up":
                self.give_up(node.args[0])
            elif node.op == "loop":
                self.loop(node.detail)
            elif node.op != "phi" and node not in self.fused:
                self.names[node] = self.instruction(node)
            if len(self.lines) > self.block_start + _LONGEST_BLOCK:
                self.jump(self.fresh("b"))

    def give_up(self, hope: Number) -> None:
        """Emit an early return, whose first result says that the other results are not valid."""
        going, failed, after = self.any_lane(hope), self.fresh("b"), self.fresh("b")
        self.lines += [f"br i1 {going}, label %{after}, label %{failed}", f"{failed}:"]
        self.put("%out", 0, False)
        self.lines += ["ret void", f"{after}:"]
        self.block_start = len(self.lines)

    def loop(self, block: CodeBlock) -> None:
        before, head, latch, after = (self.fresh("b") for _ in range(4))
        self.jump(before)
        self.jump(head)
        carried = [node for node in block.nodes if node.op == "phi"]
        self.names |= {phi: self.fresh() for phi in carried}
        first, outer_pointers = len(self.lines), dict(self.pointers)
        self.lines += [""] * len(carried)  # written once the next values have names
        self.block(block, after)
        self.jump(latch)
        self.lines += [f"br label %{head}", f"{after}:"]
        self.pointers = outer_pointers
        for line, phi in enumerate(carried, first):
            self.lines[line] = self.phi(phi, before, latch)

    def phi(self, node: Node, before: str, latch: str) -> str:
        initial, following = self.name(node.args[0]), self.name(node.args[1])
        sources = f"[{initial}, %{before}], [{following}, %{latch}]"
        return f"{self.names[node]} = phi {self.type(node.kind)} {sources}"

    def any_lane(self, test: Number) -> str:
        if self.lanes == 1:
            return self.name(test)
        bits = self.emit(f"bitcast {self.typed(test)} to i{self.lanes}")
        return self.emit(f"icmp ne i{self.lanes} {bits}, 0")

    def instruction(self, node: Node) -> str:
        op, args, result = node.op, node.args, self.type(node.kind)
        if op in ("add", "sub") and (product := self.fused_product(node)):
            return self.multiply_add(node, product)
        if op in _BINARY:
            op = f"f{op}" if node.kind == "float" else op
            return self.emit(f"{op} {self.typed(args[0])}, {self.name(args[1])}")
        match op:
            case "neg" if node.kind == "float":
                return self.emit(f"fneg {self.typed(args[0])}")
            case "neg":
                return self.emit(f"sub {self.typed(0)}, {self.name(args[0])}")
            case "compare" if kind_of(args[0]) == "float":
                test = f"fcmp {_FLOAT_RELATIONS[node.detail]}"
                return self.emit(f"{test} {self.typed(args[0])}, {self.name(args[1])}")
            case "compare":
                test = f"icmp {_INT_RELATIONS[node.detail]}"
                return self.emit(f"{test} {self.typed(args[0])}, {self.name(args[1])}")
            case "keep" if self.lanes == 1 and node.kind == "int":
                # This hides a counter from LLVM's strength reduction, which would take nine tenths
                # of the time to compile many small loops. It leaves no instruction.
                return self.emit(f"or {self.typed(args[1])}, {self.name(args[1])}")
            case "keep" if self.lanes == 1:  # a single run has left its loop once it is done
                return self.name(args[1])
            case "select" | "keep":
                return self.emit(f"select {', '.join(map(self.typed, args))}")
            case "last":
                return self.name(args[0])
            case "bitcast":
                return self.emit(f"bitcast {self.typed(args[0])} to {result}")
            case "convert" if node.kind == "float":
                return self.emit(f"sitofp {self.typed(args[0])} to {result}")
            case "convert":
                return self.intrinsic(f"fptosi.sat.{self.suffix('i64')}", result, args)
            case "intrinsic":
                return self.intrinsic(node.detail, result, args)
            case "count_ones":
                function = f"@llvm.ctpop.{self.suffix('i64')}"
                self.declarations[f"declare {result} {function}({result})"] = None
                return self.emit(f"call {result} {function}({self.typed(args[0])})")
            case "library":
                return self.library_call(node)
            case "load":
                return self.load(node)
            case "store":
                return self.store(node)
            case "call":
                return self.call(node)
            case "array":
                return self.address_of(self.array(args))
            case "argument":
                return self.get("%in", self.slots[node.detail], node.kind)
            case "result":
                return self.get(self.name(args[0]), node.detail, node.kind)
            case "lane":
                return self.joined("i64", [str(lane) for lane in range(self.lanes)])
            case "lanes":
                return self.name(self.lanes)
            case "buffers":
                return self.address_of("%in")
            case "constants":
                return self.constants(node.detail)
        raise AssertionError(f"no instruction for {op}")

    def fused_product(self, node: Node) -> Node | None:
        """Return the product that this sum alone uses, if it has one."""
        for arg in node.args if node.kind == "float" else ():
            if not isinstance(arg, Node) or arg.op != "mul":
                continue
            if arg.block is node.block and self.function.uses[arg] == 1:
                return arg
        return None

    def multiply_add(self, node: Node, product: Node) -> str:
        comes_first = node.args[0] is product
        texts = [self.name(x) for x in (*product.args, node.args[comes_first])]
        kind = self.type("float")
        if node.op == "sub":
            negated = 2 if comes_first else 0
            texts[negated] = self.emit(f"fneg {kind} {texts[negated]}")
        function = f"@llvm.fmuladd.{self.suffix('f64')}"
        self.declarations[f"declare {kind} {function}({kind}, {kind}, {kind})"] = None
        return self.emit(f"call {kind} {function}({', '.join(f'{kind} {x}' for x in texts)})")

    def suffix(self, element: str) -> str:
        return element if self.lanes == 1 else f"v{self.lanes}{element}"

    def intrinsic(self, name: str, result: str, args: Sequence[Number]) -> str:
        function = f"@llvm.{name}.{self.suffix('f64')}"
        self.declarations[f"declare {result} {function}({self.type('float')})"] = None
        return self.emit(f"call {result} {function}({self.typed(args[0])})")

    def library_call(self, node: Node) -> str:
        function = f"double @{node.detail}"
        self.declarations[f"declare {function}({', '.join(['double'] * len(node.args))})"] = None
        if self.lanes == 1:
            return self.emit(f"call {function}({', '.join(map(self.typed, node.args))})")
        name, definition = library.in_lanes(node.detail, len(node.args), self.lanes)
        self.declarations[definition] = None
        return self.emit(
            f"call {self.type('float')} {name}({', '.join(map(self.typed, node.args))})"
        )

    def apart(self, element: str, vector: str) -> list[str]:
        if self.lanes == 1:
            return [vector]
        taken = f"extractelement {self.vector(element)} {vector}"
        return [self.emit(f"{taken}, i32 {lane}") for lane in range(self.lanes)]

    def joined(self, element: str, numbers: list[str]) -> str:
        if self.lanes == 1:
            return numbers[0]
        vector, kind = "poison", self.vector(element)
        for lane, number in enumerate(numbers):
            vector = self.emit(f"insertelement {kind} {vector}, {element} {number}, i32 {lane}")
        return vector

    def address_of(self, pointer: str) -> str:
        return self.joined("i64", [self.emit(f"ptrtoint ptr {pointer} to i64")] * self.lanes)

    def constants(self, data: bytes) -> str:
        name, content = self.fresh("@table"), "".join(f"\\{byte:02x}" for byte in data)
        declaration = f'{name} = private constant [{len(data)} x i8] c"{content}", align 8'
        self.declarations[declaration] = None
        return self.address_of(name)

    def places(self, node: Node) -> tuple[str, list[str]]:
        """Return the type in memory, and each lane's pointer, for a load or a store."""
        address, (offset, dtype) = node.args[0], node.detail
        if address not in self.pointers:
            lanes = self.apart("i64", self.name(address))
            self.pointers[address] = [self.emit(f"inttoptr i64 {one} to ptr") for one in lanes]
        moved = [f"getelementptr i8, ptr {one}, i64 {offset}" for one in self.pointers[address]]
        element = "double" if dtype == np.float64 else f"i{8 * dtype.itemsize}"
        return element, [*map(self.emit, moved)] if offset else self.pointers[address]

    def load(self, node: Node) -> str:
        element, places = self.places(node)
        vector = self.joined(element, [self.emit(f"load {element}, ptr {at}") for at in places])
        return self.loaded(vector, element, node)

    def loaded(self, vector: str, element: str, node: Node) -> str:
        widening = "zext" if node.detail[1].kind == "u" else "sext"
        return self.resized(vector, element, _TYPES[node.kind], widening)

    def store(self, node: Node) -> str:
        element, places = self.places(node)
        vector = self.to_store(node.args[1], element)
        for number, place in zip(self.apart(element, vector), places, strict=True):
            self.lines.append(f"store {element} {number}, ptr {place}")
        return ""

    def to_store(self, value: Number, element: str) -> str:
        return self.resized(self.name(value), _TYPES[kind_of(value)], element, "zext")

    def resized(self, vector: str, old: str, new: str, widening: str) -> str:
        if old == new:
            return vector
        op = widening if int(new[1:]) > int(old[1:]) else "trunc"
        return self.emit(f"{op} {self.vector(old)} {vector} to {self.vector(new)}")

    def call(self, node: Node) -> str:
        symbol = f"@{self.symbol_of(node.detail)}"
        self.declarations[f"declare void {symbol}(ptr, ptr)"] = None
        given, returned = self.array(node.args), self.slots_for(len(node.detail.results))
        self.lines.append(f"call void {symbol}(ptr {given}, ptr {returned})")
        return returned

    def array(self, numbers: Sequence[Number]) -> str:
        """Put the numbers in slots on the stack, and return the pointer to those."""
        name = self.slots_for(len(numbers))
        for place, number in enumerate(numbers):
            self.put(name, place, number)
        return name

    def slots_for(self, count: int) -> str:
        name = self.fresh()
        self.allocations.append(f"{name} = alloca {self.type('int')}, i32 {max(count, 1)}")
        return name

    def slot(self, array: str, place: int, kind: Kind) -> tuple[str, str]:
        """Return a slot's type, in which a truth value is an integer, and its pointer."""
        pointer = self.emit(f"getelementptr {self.type('int')}, ptr {array}, i64 {place}")
        return "double" if kind == "float" else "i64", pointer

    def put(self, array: str, place: int, number: Number) -> None:
        element, pointer = self.slot(array, place, kind_of(number))
        vector = self.resized(self.name(number), _TYPES[kind_of(number)], element, "sext")
        self.lines.append(f"store {self.vector(element)} {vector}, ptr {pointer}, align 8")

    def get(self, array: str, place: int, kind: Kind) -> str:
        element, pointer = self.slot(array, place, kind)
        vector = self.emit(f"load {self.vector(element)}, ptr {pointer}, align 8")
        return self.resized(vector, element, _TYPES[kind], "sext")

"""Sparse elimination as a short loop over a table, for a system too large to write out.

Factorising a matrix and solving with its factors are both sequences of one kind of `Pass`. So one
loop does either, and its code does not grow with the system. All SIMD lanes share the table.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from debjax.numerics.llvm.assembly import NAME
from debjax.numerics.llvm.graph import Graph, Node, Number

INVERT = -1
"""As the `factor` of a pass, this replaces its source by one over it."""
KEEP = -2
"""As the `factor` of a pass, this leaves its source as it is."""


class Pass(NamedTuple):
    """Scales one of the working numbers, and takes multiples of it from others.

    Attributes:
        source: The place of that number.
        factor: The place of the coefficient that scales it, or else `INVERT` or `KEEP`.
        updates: The place of each other number, with that of the coefficient of its multiple.
    """

    source: int
    factor: int
    updates: tuple[tuple[int, int], ...] = ()


def written_out(
    g: Graph, passes: Sequence[Pass], work: list[Number], coefficients: list[Number] | None
) -> list[Number]:
    """Return the `work` after the passes, with a node for each operation.

    Without `coefficients`, the working numbers are their own.
    """
    work = list(work)
    known = work if coefficients is None else coefficients
    for source, factor, updates in passes:
        if factor == INVERT:
            work[source] = g.divide(1.0, work[source])
        elif factor != KEEP:
            work[source] = g.multiply(work[source], known[factor])
        for target, coefficient in updates:
            work[target] = g.subtract(work[target], g.multiply(known[coefficient], work[source]))
    return work


def in_a_loop(
    g: Graph, passes: tuple[Pass, ...], work: list[Number], coefficients: list[Number] | None
) -> list[Number]:
    """Return what `written_out` does, by one call of the loop."""
    args = _floats(work)
    if coefficients is not None:
        args.append(g.pure("array", "int", *_floats(coefficients)))
    loop = _loop(passes, len(work), has_coefficients=coefficients is not None)
    call = g.pure("call", "bool", *args, detail=loop)
    return [g.pure("result", "float", call, detail=slot) for slot in range(len(work))]


def _floats(numbers: list[Number]) -> list[Number]:
    return [one if isinstance(one, Node) else float(one) for one in numbers]


class _Loop:
    """Stands in a graph for the function that makes some passes.

    Its arguments are the working numbers, and then the address of any coefficients.
    """

    size = 0

    def __init__(self, passes: tuple[Pass, ...], count: int, has_coefficients: bool):
        self.results, self.symbols = range(count), {}
        self._passes, self._has_coefficients = passes, has_coefficients

    def text(self, lanes: int, _: Any) -> str:
        """Return the function's module."""
        ends = np.cumsum([len(one.updates) for one in self._passes]).tolist()
        heads = [(one.source, one.factor, end) for one, end in zip(self._passes, ends, strict=True)]
        updates = [update for one in self._passes for update in one.updates]
        number = "double" if lanes == 1 else f"<{lanes} x double>"
        fused = "@llvm.fmuladd.f64" if lanes == 1 else f"@llvm.fmuladd.v{lanes}f64"
        one = "1.0" if lanes == 1 else "splat (double 1.0)"
        size = 8 * lanes * len(self.results)
        coefficients = "getelementptr i8, ptr %out, i64 0"
        if self._has_coefficients:
            coefficients = "load ptr, ptr %after"
        return f"""
{_table("@heads", heads)}
{_table("@updates", updates)}
declare {number} {fused}({number}, {number}, {number})
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
define void {NAME}(ptr %in, ptr %out) nounwind {{
start:
call void @llvm.memcpy.p0.p0.i64(ptr %out, ptr %in, i64 {size}, i1 false)
%after = getelementptr i8, ptr %in, i64 {size}
%known = {coefficients}
br label %pass
pass:
%index = phi i64 [0, %start], [%following, %passed]
%first = phi i64 [0, %start], [%end, %passed]
{_row("@heads", "%index", ("%source", "%factor", "%end"))}
{_load("%old", number, "%out", "%source")}
%is.scaled = icmp sge i64 %factor, 0
br i1 %is.scaled, label %scale, label %other
scale:
{_load("%by", number, "%known", "%factor")}
%scaled = fmul {number} %old, %by
br label %ready
other:
%is.kept = icmp eq i64 %factor, {KEEP}
br i1 %is.kept, label %ready, label %invert
invert:
%inverse = fdiv {number} {one}, %old
br label %ready
ready:
%new = phi {number} [%scaled, %scale], [%old, %other], [%inverse, %invert]
store {number} %new, ptr %old.at, align 8
%negated = fneg {number} %new
%has.updates = icmp slt i64 %first, %end
br i1 %has.updates, label %update, label %passed
update:
%place = phi i64 [%first, %ready], [%next, %update]
{_row("@updates", "%place", ("%target", "%coefficient"))}
{_load("%before", number, "%out", "%target")}
{_load("%share", number, "%known", "%coefficient")}
%updated = call {number} {fused}({number} %share, {number} %negated, {number} %before)
store {number} %updated, ptr %before.at, align 8
%next = add i64 %place, 1
%has.more = icmp slt i64 %next, %end
br i1 %has.more, label %update, label %passed
passed:
%following = add i64 %index, 1
%goes.on = icmp slt i64 %following, {len(heads)}
br i1 %goes.on, label %pass, label %done
done:
ret void
}}"""


# Equal passes are one object, so that a graph makes equal calls only once.
_loop = functools.lru_cache(64)(_Loop)


def _table(name: str, rows: Sequence[Sequence[int]]) -> str:
    data = np.array(rows, np.int32).tobytes()
    content = "".join(f"\\{byte:02x}" for byte in data)
    return f'{name} = private constant [{len(data)} x i8] c"{content}", align 8'


def _row(table: str, index: str, names: Sequence[str]) -> str:
    """Return the IR that gives these `names` to the whole numbers in one row of a table."""
    lines, row = [], f"[{len(names)} x i32]"
    for column, name in enumerate(names):
        lines += [
            f"{name}.at = getelementptr {row}, ptr {table}, i64 {index}, i64 {column}",
            f"{name}.short = load i32, ptr {name}.at",
            f"{name} = sext i32 {name}.short to i64",
        ]
    return "\n".join(lines)


def _load(name: str, number: str, array: str, index: str) -> str:
    """Return the IR that loads one slot of an array. Its address is called `name.at`."""
    place = f"{name}.at = getelementptr {number}, ptr {array}, i64 {index}"
    return f"{place}\n{name} = load {number}, ptr {name}.at, align 8"

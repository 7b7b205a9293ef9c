"""Compiles loops over small arrays to scalar machine code, with LLVM in place of XLA.

XLA treats one step of a five-state model as hundreds of tiny arrays, which is slow to compile and
to run. Here a traced function is rewritten on its single numbers, in these stages:

1. `interpreter` walks the jaxpr, with the rules in `elementwise`, `shapes`, `indexing` and
   `sparse`, and builds a `graph` of scalar operations. Zeros fold away, so sparsity costs nothing.
   A large inner `jit` becomes one of the `subroutines`, which `hints` can make quicker.
2. `assembly` prints the graph as LLVM IR, for one run or for several side by side in SIMD lanes.
3. `kernel` adds the loop over a batch, `engine` compiles it, and `ffi` lets XLA call it.
4. `primitive` makes the whole a JAX operation, and `host` a NumPy function.

The package `arrays` lowers what surrounds a solve, on the same graph. `simd` rewrites its loops
for the solve of a grid, whose arrays are too long to unroll.
Derivatives are taken by JAX before any of this, so custom rules hold.
"""

from debjax.numerics.llvm.arrays.program import BoundProgram, WholeProgram
from debjax.numerics.llvm.hints import usually
from debjax.numerics.llvm.host import host_function
from debjax.numerics.llvm.kernel import LANES
from debjax.numerics.llvm.primitive import lowered, machine_obstacle, obstacle

__all__ = [
    "LANES",
    "BoundProgram",
    "WholeProgram",
    "host_function",
    "lowered",
    "machine_obstacle",
    "obstacle",
    "usually",
]

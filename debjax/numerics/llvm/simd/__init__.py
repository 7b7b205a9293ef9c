"""Compiles a loop over long arrays, such as the solve of a grid, to SIMD code.

The package `arrays` turns each operation into a loop over single numbers. That graph is then
rewritten in these stages:

1. `accesses` finds which memory each node reads and writes.
2. `fusion` orders the nodes of a block, so that loops of equal length become one loop.
3. `widening` writes each fused loop for several elements at a time. What it both stores and loads
   stays in a register.
4. `scratch` drops the stores that nothing loads any more, and lays out the arrays that are left.
5. `vectors` has the graph of such wide numbers, and prints it.
"""

"""Lowers a whole program, whose arrays may be long, to plain loops around the solver's kernels.

What surrounds a solve, such as the likelihood of each measurement, is simple arithmetic. XLA takes
seconds to compile it all the same, since it optimises each small loop on its own. Here the code
grows with the number of operations and not with the arrays' lengths, and compiles in a fraction of
that time.
"""

"""Linear solves for the stages of a Rosenbrock step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

# XLA fuses a step loop into one kernel only if it holds no LAPACK call, which makes small systems
# several times faster. The unrolled elimination compiles slowly, so large systems use LAPACK.
LARGEST_UNROLLED = 16


def factorise(matrix: Float[Array, "n n"]) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
    """Return the function that takes `b` to the solution of `matrix @ x = b`.

    Small matrices are not pivoted, so the caller must check a solution by its residual.
    """
    if len(matrix) > LARGEST_UNROLLED:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return lambda b: jax.scipy.linalg.lu_solve(factors, b)
    inverted = _inverse(matrix)
    return lambda b: _solve(matrix, inverted, b)


@jax.custom_jvp
def _solve(matrix: Array, inverted: Array, b: Float[Array, " n"]) -> Float[Array, " n"]:
    return inverted @ b


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # From the matrix's change and not the inverse's, which first derivatives then never form.
    solution = _solve(*primals)
    return solution, primals[1] @ (tangents[2] - tangents[0] @ solution)


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination in place, in plain array operations."""
    index = jnp.arange(len(matrix))
    for k in range(len(matrix)):
        pivot_row = jnp.where(index == k, 1.0, matrix[k]) / matrix[k, k]
        eliminated = jnp.where(index == k, 0.0, matrix) - matrix[:, k, None] * pivot_row
        matrix = jnp.where(index[:, None] == k, pivot_row, eliminated)
    return matrix


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = _inverse(primals[0])
    return inverted, -_product(_product(inverted, tangents[0]), inverted)


def _product(left: Float[Array, "n n"], right: Float[Array, "n n"]) -> Float[Array, "n n"]:
    # A product of two matrices by `@` is a library call, which would split the fused loop.
    return (left[:, :, None] * right[None]).sum(axis=1)

"""Linear solves for the stages of a Rosenbrock step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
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
    """Gauss-Jordan elimination in place. Masks that multiply vectorise, where `where` does not."""
    for k, own in enumerate(np.eye(len(matrix))):
        rest = 1 - own
        pivot_row = (matrix[k] * rest + own) / matrix[k, k]
        matrix = matrix * np.outer(rest, rest) + (own - matrix[:, k] * rest)[:, None] * pivot_row
    return matrix


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = _inverse(primals[0])
    return inverted, -product(product(inverted, tangents[0]), inverted)


def product(left: Float[Array, "n n"], right: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """As `@`, which is a library call and would split the fused loop."""
    return (left[:, :, None] * right[None]).sum(axis=1)


def pivoted(matrix: Float[Array, "n n"]) -> tuple[Callable[[Array], Array], Float[Array, ""]]:
    """As `factorise`, but for any regular matrix; and the sign of its determinant."""
    index = jnp.arange(len(matrix))
    if len(matrix) > LARGEST_UNROLLED:
        factors = jax.scipy.linalg.lu_factor(matrix)
        sign = jnp.prod(jnp.sign(jnp.diag(factors[0])) * jnp.where(factors[1] == index, 1, -1))
        return lambda b: jax.scipy.linalg.lu_solve(factors, b), sign

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sign = carry
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1.0))
        pivot_row = rows[best]
        rows = jnp.where(index[:, None] == best, rows[k], rows)
        scaled = pivot_row / pivot_row[k]
        rows = jnp.where(index[:, None] == k, scaled, rows - rows[:, k, None] * scaled)
        return rows, sign * jnp.sign(pivot_row[k]) * jnp.where(best == k, 1.0, -1.0)

    start = jnp.concatenate([matrix, jnp.eye(len(matrix))], axis=1), jnp.ones(())
    rows, sign = jax.lax.fori_loop(0, len(matrix), eliminate, start)
    return lambda b: rows[:, len(matrix) :] @ b, sign


def leading_eigenvalue(matrix: Float[Array, "n n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The real part and the frequency of the rightmost eigenvalue, with no derivative."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) == 1:
        return matrix[0, 0], jnp.zeros(())
    if len(matrix) == 2:
        gap = ((matrix[0, 0] - matrix[1, 1]) / 2) ** 2 + matrix[0, 1] * matrix[1, 0]
        return jnp.trace(matrix) / 2 + jnp.sqrt(jnp.maximum(gap, 0)), jnp.sqrt(jnp.maximum(-gap, 0))
    finite = jnp.isfinite(matrix).all()
    values = jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0))
    leading = jnp.where(finite, values[values.real.argmax()], jnp.nan)
    return leading.real, jnp.abs(leading.imag)

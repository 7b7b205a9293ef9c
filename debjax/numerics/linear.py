"""Linear solves and eigenvalues for small matrices, in forms that suit a compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from debjax.jax_internals.primitives import (
    array_type,
    batch_axis_first,
    define_primitive,
    instantiate_zeros,
    is_symbolic_zero,
)

# XLA fuses a step loop into one kernel only if it holds no LAPACK call, which makes small systems
# several times faster. The unrolled elimination compiles slowly, so large systems use LAPACK.
LARGEST_UNROLLED = 16
# A power of 2^52 shows the least growth that a double can hold.
_SQUARINGS = 52


def factorise(matrix: Float[Array, "n n"]) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
    """Return the function that takes `b` to the solution of `matrix @ x = b`.

    The matrix may not be pivoted, so the caller must check a solution by its residual. Both steps
    are primitives, so that each lowering has its own method: dense in XLA, and sparse in LLVM.
    """
    factors = _factorise(jax.lax.stop_gradient(matrix))
    return lambda b: _substitute(matrix, factors, b, transposed=False)


@partial(jnp.vectorize, signature="(n,n)->(m,n)")
def _dense_factors(matrix: Float[Array, "n n"]) -> Float[Array, "n+1 n"]:
    """Return LAPACK's LU factors above a row of pivots, or a small matrix's inverse above zeros."""
    if len(matrix) > LARGEST_UNROLLED:
        return jnp.vstack(jax.scipy.linalg.lu_factor(matrix))
    # Gauss-Jordan elimination in place. Masks that multiply vectorise, where `where` does not.
    for k, own in enumerate(np.eye(len(matrix))):
        others = 1 - own
        pivot_row = (matrix[k] * others + own) / matrix[k, k]
        matrix = (
            matrix * np.outer(others, others) + (own - matrix[:, k] * others)[:, None] * pivot_row
        )
    return jnp.pad(matrix, ((0, 1), (0, 0)))


def _dense_solution(_: Array, factors: Array, b: Array, transposed: bool) -> Array:
    def solve(factors: Float[Array, "n+1 n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
        if len(b) > LARGEST_UNROLLED:
            pair = factors[:-1], factors[-1].astype(jnp.int32)
            return jax.scipy.linalg.lu_solve(pair, b, trans=int(transposed))
        return b @ factors[:-1] if transposed else factors[:-1] @ b

    return jnp.vectorize(solve, signature="(m,n),(n)->(n)")(factors, b)


def _substitute_jvp(primals: Any, tangents: Any, transposed: bool) -> tuple[Array, Array]:
    # This uses the matrix's tangent, so the factorisation itself is never differentiated.
    matrix, factors, b = primals
    change, _, shift = tangents
    solution = _substitute(matrix, factors, b, transposed=transposed)
    shift = instantiate_zeros(shift)
    if not is_symbolic_zero(change):
        batch = tuple(range(b.ndim - 1))
        summed = b.ndim - 1 if transposed else b.ndim
        shift -= jax.lax.dot_general(change, solution, (([summed], [b.ndim - 1]), (batch, batch)))
    return solution, _substitute(matrix, factors, shift, transposed=transposed)


def _substitute_transpose(
    cotangent: Any, matrix: Array, factors: Array, _: Any, transposed: bool
) -> list[Array | None]:
    cotangent = instantiate_zeros(cotangent)
    return [None, None, _substitute(matrix, factors, cotangent, transposed=not transposed)]


def _batched_primitive(
    name: str, dense: Callable[..., Array], result_shape: Callable[..., Any], **rules: Any
) -> Callable[..., Array]:
    """Define a primitive whose operands may all have the same leading batch axes."""

    def batch(size: int, args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
        moved = (batch_axis_first(x, axis, size) for x, axis in zip(args, axes, strict=True))
        return bind(*moved, **params), 0

    bind = define_primitive(
        name,
        evaluate=dense,
        result_types=lambda *args, **_: array_type(result_shape(*args), args[0].dtype),
        batch=batch,
        multiple_results=False,
        **rules,
    )
    return bind


_factorise = _batched_primitive(
    "debjax_factorise", _dense_factors, lambda a: (*a.shape[:-2], a.shape[-1] + 1, a.shape[-1])
)
_substitute = _batched_primitive(
    "debjax_substitute",
    _dense_solution,
    lambda matrix, factors, b: b.shape,
    jvp=_substitute_jvp,
    transpose=_substitute_transpose,
)


def product(left: Float[Array, "n n"], right: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return `left @ right` without the library call, which would split a fused loop."""
    return (left[:, :, None] * right[None]).sum(axis=1)


def pivoted(matrix: Float[Array, "n n"]) -> tuple[Callable[[Array], Array], Float[Array, ""]]:
    """Factorise any regular matrix, with row pivoting.

    Return the function that solves `matrix @ x = b`, and the sign of the determinant.
    """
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


def pivoted_unrolled(
    matrix: Float[Array, "n n"],
) -> tuple[Callable[[Array], Array], Float[Array, ""]]:
    """Return what `pivoted` does, by LU factors with each column written out.

    That is a third of the arithmetic once it is lowered, but XLA would be slow to compile it.
    """

    def swapped(rows: Array, best: Array) -> tuple[Array, Array]:
        """Return the row at `best`, and the others once the first has taken its place."""
        taken = (jnp.arange(1, len(rows)) == best).reshape(-1, *[1] * (rows.ndim - 1))
        return rows[best], jnp.where(taken, rows[0], rows[1:])

    columns = []
    sign = jnp.ones(())
    while len(matrix):
        best = jnp.argmax(jnp.abs(matrix[:, 0]))
        pivot_row, others = swapped(matrix, best)
        reciprocal = 1 / pivot_row[0]
        columns.append((best, others[:, 0] * reciprocal, pivot_row[1:], reciprocal))
        matrix = others[:, 1:] - jnp.outer(columns[-1][1], pivot_row[1:])
        sign *= jnp.sign(reciprocal) * jnp.where(best == 0, 1.0, -1.0)

    @jax.jit  # traced once for several right sides
    def solve(b: Array) -> Array:
        firsts = []
        for best, shares, _, _ in columns:
            first, others = swapped(b, best)
            firsts.append(first)
            b = others - jnp.tensordot(shares, first, 0)
        for first, (_, _, row, reciprocal) in zip(firsts[::-1], columns[::-1], strict=True):
            b = jnp.concatenate([((first - row @ b) * reciprocal)[None], b])
        return b

    return solve, sign


def leading_eigenvalue(matrix: Float[Array, "n n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the real part and the frequency of the rightmost eigenvalue, with no derivative."""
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


def growth_estimate(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Estimate the largest real part of an eigenvalue: its sign, and its size to a factor of 2.

    It needs no LAPACK, so it can be lowered. The Cayley transform takes the stable eigenvalues
    inside the unit circle, and the spectral radius is the rate at which its powers grow.
    """
    size = len(matrix)
    shift = jnp.abs(matrix).sum(axis=1).max() * 2 + 1e-290
    transformed = pivoted(jnp.eye(size) - matrix / shift)[0](jnp.eye(size) + matrix / shift)

    def square(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, log_radius, weight = carry
        norm = jnp.abs(power).max()
        scaled = power * (1 / norm)
        return scaled @ scaled, log_radius + weight * jnp.log(norm), weight / 2

    first = transformed, jnp.zeros(()), jnp.ones(())
    return jax.lax.fori_loop(0, _SQUARINGS, square, first)[1] * shift / 2

"""Periodic orbits by orthogonal collocation at the Radau points, on an adaptive mesh.

An orbit is a polynomial on each piece of the mesh. Radau collocation damps stiff modes as the
equations do, so their Floquet multipliers come out near 0.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from numpy.polynomial import legendre, polynomial

DEGREE = 5
_POINTS = (1 + np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)) / 2
_POINTS[-1] = 1.0
# These map the values at a piece's start and points to its coefficients, and to its derivatives.
_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(np.append(0.0, _POINTS), DEGREE))
_DIFFERENTIATION = polynomial.polyval(_POINTS, polynomial.polyder(_COEFFICIENTS)).T
_QUADRATURE = np.linalg.inv(_DIFFERENTIATION[:, 1:])[-1]
# A piece's error has the shape of this polynomial. Its size shows in the corner at the start.
_ERROR_SHAPE = polynomial.Polynomial.fromroots(_POINTS).integ()
_ERROR_BY_CORNER = np.abs(_ERROR_SHAPE(_POINTS)).max() / abs(_ERROR_SHAPE.deriv()(0.0))
_FEWEST = 12  # pieces in a mesh

type Values = Float[np.ndarray, "pieces DEGREE n"]


class Condensed(NamedTuple):
    """The Newton equations after condensation, which eliminates the interior of each piece.

    The change of a piece's values is `free`, plus `by_start` times the change at its start, plus
    `by_extras` times the changes of the logarithm of the period and of the parameters.
    """

    free: Values
    by_start: Float[np.ndarray, "pieces DEGREE n n"]
    by_extras: Float[np.ndarray, "pieces DEGREE n extras"]

    def solve(self, rows: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Solve by sparse LU, with the further equations `rows @ change = sides`.

        `sides` has two columns, and the result a row for each. The first gives the Newton step. The
        second gives a change that leaves the collocation residuals alone, such as a tangent.
        """
        pieces, _, n, extras = self.by_extras.shape
        size, on_values = pieces * n, rows[:, :-extras].reshape(extras, pieces, DEGREE, n)
        starts = np.roll(np.arange(size).reshape(pieces, n), 1, axis=0)
        blocks = [
            np.ones(size),
            -self.by_start[:, -1],
            -self.by_extras[:, -1],
            np.einsum("rpmi,pmij->rpj", on_values, self.by_start),
            rows[:, -extras:] + np.einsum("rpmi,pmie->re", on_values, self.by_extras),
        ]
        entries = np.concatenate([block.ravel() for block in blocks])
        known = np.vstack([np.outer(self.free[:, -1], [1.0, 0.0]), sides])
        known[size:, 0] -= np.einsum("rpmi,pmi->r", on_values, self.free)
        try:
            matrix = scipy.sparse.csc_array((entries, _pattern(pieces, n, extras)))
            # The default ordering fills the factors in, from the few rows that are dense.
            solved = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A").solve(known)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        changes = self.by_start @ solved[starts][:, None] + self.by_extras @ solved[size:]
        changes[..., 0] += self.free
        return np.vstack([changes.reshape(-1, 2), solved[size:]]).T


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """A division of one period into pieces, whose `edges` run from 0 to 1."""

    edges: Float[np.ndarray, " pieces_and_1"]

    @classmethod
    def even(cls, pieces: int = _FEWEST) -> Self:
        """Return a mesh whose pieces all have the same width."""
        return cls(np.linspace(0, 1, pieces + 1))

    @functools.cached_property
    def widths(self) -> Float[np.ndarray, " pieces"]:
        """The width of each piece, as a fraction of the period."""
        return np.diff(self.edges)

    @property
    def times(self) -> Float[np.ndarray, "pieces DEGREE"]:
        """The collocation points of each piece, as fractions of the period."""
        return self.edges[:-1, None] + self.widths[:, None] * _POINTS

    @property
    def weights(self) -> Float[np.ndarray, "pieces DEGREE 1"]:
        """The quadrature weight of each collocation point in a mean over the period."""
        return (self.widths[:, None] * _QUADRATURE)[..., None]

    def slopes(self, values: Values) -> Values:
        """Return the derivatives at the collocation points, with time in units of the period."""
        return _DIFFERENTIATION @ _with_starts(values) / self.widths[:, None, None]

    def at(self, values: Values, times: np.ndarray) -> np.ndarray:
        """Interpolate the periodic curve at any times, given as fractions of the period."""
        times = times % 1.0
        piece = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.widths) - 1)
        powers = polynomial.polyvander((times - self.edges[piece]) / self.widths[piece], DEGREE)
        return ((powers @ _COEFFICIENTS)[..., None] * _with_starts(values)[piece]).sum(axis=-2)

    def condensed(
        self, values: Values, period: float, velocity: Values, jacobian: np.ndarray
    ) -> Condensed:
        """Linearise the collocation equations, and solve them within each piece.

        `velocity` and `jacobian` are the vector field and its Jacobian at the `values`. The
        Jacobian has a column for each state, and then one for each parameter.
        """
        pieces, _, n = values.shape
        steps = (period * self.widths)[:, None, None]
        matrix = np.tile(np.kron(_DIFFERENTIATION[:, 1:], np.eye(n)), (pieces, 1, 1))
        for i in range(DEGREE):
            block = slice(i * n, (i + 1) * n)
            matrix[:, block, block] -= steps * jacobian[:, i, :, :n]
        sides = [
            (steps * velocity - _DIFFERENTIATION @ _with_starts(values))[..., None],
            np.broadcast_to(-_DIFFERENTIATION[:, :1, None] * np.eye(n), (pieces, DEGREE, n, n)),
            (steps * velocity)[..., None],
            steps[..., None] * jacobian[..., n:],
        ]
        solved = np.linalg.solve(matrix, np.concatenate(sides, -1).reshape(pieces, DEGREE * n, -1))
        solved = solved.reshape(pieces, DEGREE, n, -1)
        return Condensed(solved[..., 0], solved[..., 1 : n + 1], solved[..., n + 1 :])

    def needs(self, values: Values, tolerance: float, least: np.ndarray) -> np.ndarray:
        """Return into how many parts each piece should be cut to meet the `tolerance`.

        The error is estimated from the jump in the derivative at the start of each piece. The
        numbers need not be whole, and are no less than `least`.
        """
        leaving = _COEFFICIENTS[1] @ _with_starts(values)
        arriving = self.widths[:, None] * np.roll(self.slopes(values)[:, -1], 1, axis=0)
        errors = _ERROR_BY_CORNER * np.abs(leaving - arriving).max(axis=1)
        roots = (errors / tolerance) ** (1 / (DEGREE + 1))
        # An estimate may be near 0 by chance, so the neighbours count too.
        around = np.minimum(np.roll(roots, 1), np.roll(roots, -1))
        return np.max([roots, around, self.widths * _FEWEST, least], axis=0)

    def recut(self, needs: np.ndarray) -> "Mesh":
        """Return a mesh that equidistributes the `needs`, with a quarter more pieces to spare.

        The spare pieces let it serve for some way along a branch.
        """
        counts = np.append(0.0, np.cumsum(needs))
        wanted = np.linspace(0, counts[-1], math.ceil(1.25 * counts[-1]) + 1)
        return Mesh(np.interp(wanted, counts, self.edges))


def multipliers(transfers: np.ndarray, flows: np.ndarray | None = None) -> np.ndarray:
    """Return the Floquet multipliers: the eigenvalues of the product of the pieces' `transfers`.

    They are in no particular order. If the vector field at the end of each piece is given as
    `flows`, the trivial multiplier is left out. Projecting out the direction of the flow piece by
    piece keeps the others accurate on a long cycle.
    """
    if flows is not None:
        across = np.linalg.qr(flows[..., None], mode="complete")[0][..., 1:]
        transfers = across.mT @ transfers @ np.roll(across, 1, axis=0)
    product, log_size = np.eye(transfers.shape[-1]), 0.0
    for transfer in transfers if product.size else ():
        product = transfer @ product
        size = np.abs(product).max() + 1e-300
        product, log_size = product / size, log_size + math.log(size)
    return np.linalg.eigvals(product).astype(complex) * math.exp(min(log_size, 690.0))


@functools.lru_cache(maxsize=8)
def _pattern(pieces: int, n: int, extras: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each entry of the blocks in `Condensed.solve`."""
    ends = np.arange(pieces * n).reshape(pieces, n)
    starts, last = np.roll(ends, 1, axis=0), pieces * n + np.arange(extras)
    blocks = [
        np.broadcast_arrays(ends, ends),
        np.broadcast_arrays(ends[:, :, None], starts[:, None]),
        np.broadcast_arrays(ends[:, :, None], last),
        np.broadcast_arrays(last[:, None, None], starts),
        np.broadcast_arrays(last[:, None], last),
    ]
    rows, columns = (np.concatenate([block[i].ravel() for block in blocks]) for i in (0, 1))
    return rows, columns


def _with_starts(values: Values) -> np.ndarray:
    """Prepend to each piece its starting value, which is the last value of the piece before."""
    return np.concatenate([values[np.arange(-1, len(values) - 1), -1:], values], axis=1)

"""Combinations of states that are conserved, or that relax on their own.

They are found from the model's rates at random states: a combination whose rate of change is the
same affine function of itself at all of them is taken to be so everywhere.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.numerics.linear import pivoted
from debjax.numerics.nonlinear.pseudo_transient import Field, Vector

type Term = tuple[str, ...]
"""The name of an amount, or the two names of a product such as structure times reserve density."""

_NULL, _NEGLIGIBLE = 1e-10, 1e-8
_SPREAD = 1.5
_MOST_PAIRED = 24
_REFINEMENTS = 6


@dataclasses.dataclass(frozen=True)
class ConservationLaw:
    """A sum `S` of `coefficients` times `terms`, with `dS/dt = inflow - rate S`.

    The numbers are those at the parameters for which it was found; `coefficients_in` gives those
    at others. The first coefficient is 1.

    Attributes:
        typical: for each free state, a size near which it was sampled.
    """

    terms: tuple[Term, ...]
    coefficients: tuple[float, ...]
    rate: float
    inflow: float
    typical: tuple[float, ...] = dataclasses.field(repr=False)

    @property
    def is_linear(self) -> bool:
        """Whether it has no products."""
        return all(len(term) == 1 for term in self.terms)

    def formula(self) -> str:
        """The sum, as text."""
        parts = [
            f"{'+' if value > 0 else '-'} {f'{abs(value):.6g} '.removeprefix('1 ')}{' '.join(term)}"
            for value, term in zip(self.coefficients, self.terms, strict=True)
        ]
        return " ".join(parts).removeprefix("+ ")

    def total(self, amounts: Mapping[str, Array], coefficients: Array) -> Array:
        """`S`."""
        return _terms(self.terms, amounts) @ coefficients

    def coefficients_in(self, flat: AutonomousSystem) -> Float[Array, " terms"]:
        """Differentiably in the parameters of `flat`; NaN if there is no such balance there."""
        found = jnp.array(self.coefficients)
        count = 2 * len(self.terms) + 6
        values, changes = _sampled(flat, self.terms, self.typical, count)
        sound = jnp.isfinite(changes).all(axis=1, keepdims=True)
        values, changes = (jnp.where(sound, part, 0.0) for part in (values, changes))
        weights = jax.lax.stop_gradient(1 / (jnp.abs(changes) @ jnp.abs(found) + 1e-300))

        def misses(unknown: Array) -> Array:
            rate, inflow = unknown[-2:] if self.rate else (0.0, 0.0)
            every = jnp.append(1.0, unknown[: len(found) - 1])
            return jnp.where(sound[:, 0], weights * ((changes + rate * values) @ every - inflow), 0)

        def refine(unknown: Array, _: None) -> tuple[Array, None]:
            return unknown - _least_squares(jax.jacfwd(misses)(unknown), misses(unknown)), None

        unknown = jnp.append(found[1:], jnp.array([self.rate, self.inflow] if self.rate else []))
        if len(unknown):
            unknown = jax.lax.scan(refine, unknown, length=_REFINEMENTS if self.rate else 1)[0]
        holds = jnp.abs(misses(unknown)).max() < 1e-6
        return jnp.append(1.0, unknown[: len(found) - 1]) * jnp.where(holds, 1.0, jnp.nan)


def find_balances(flat: AutonomousSystem) -> tuple[ConservationLaw, ...]:
    """Independent balances: the conserved ones, which may hold products, then those that relax."""
    names = list(eqx.filter_eval_shape(lambda flat: _Ordered(flat.amounts(flat.start)), flat).names)
    plain = [name for name in names if name.isidentifier() and name not in flat.system.grids]
    terms: list[Term] = [(name,) for name in names]
    terms += itertools.combinations(plain, 2) if len(plain) <= _MOST_PAIRED else []
    typical = tuple(np.asarray(_typical(flat)).tolist())
    values, changes = map(np.asarray, _compiled(flat, tuple(terms), typical, 4 * len(terms) + 60))
    sound = np.isfinite(changes).all(axis=1)
    values, changes, linear = values[sound], changes[sound], len(names)
    if len(values) < len(terms) + 10:
        return ()

    def candidates() -> Iterator[ConservationLaw]:
        for width in (linear, len(terms)):
            for row in _relations(changes[:, :width]):
                yield _balance(terms, row, 0.0, 0.0, typical)
        for rate in _rates(values[:, :linear], changes[:, :linear]):
            drift = changes[:, :linear] + rate * values[:, :linear]
            size = np.abs(changes[:, :linear]) + rate * np.abs(values[:, :linear])
            ones = np.ones((len(values), 1))
            for row in _relations(np.hstack([drift, -ones]), np.hstack([size, ones])):
                yield _balance(terms, row[:-1], rate, row[-1], typical)

    found, gradients, point = [], [], dict(zip(names, values[0], strict=False))
    for balance in candidates():
        gradient = _gradient(balance, point)
        if np.linalg.matrix_rank(np.array([*gradients, gradient]), _NEGLIGIBLE) > len(found):
            found.append(balance)
            gradients.append(gradient)
    return tuple(found)


def conserved(balances: Sequence[ConservationLaw]) -> tuple[ConservationLaw, ...]:
    """Those that never change."""
    return tuple(balance for balance in balances if not balance.rate)


def stabilised(
    flat: AutonomousSystem, balances: Sequence[ConservationLaw], pull: Array, holding: bool = False
) -> Field:
    """The rates, with each conserved quantity drawn back to its start at the rate `pull`.

    The steady states are the model's own for those totals, and are isolated. Each zero eigenvalue
    becomes `-pull`, and the others stay as they are. `holding` says that the coefficients are
    known to be those that were found, which saves most of the work.
    """
    if not balances:
        return flat.rates
    coefficients = [
        jnp.array(b.coefficients) if holding else b.coefficients_in(flat) for b in balances
    ]
    positive, scale = np.array(flat.layout.positive), flat.scale

    def totals(x: Vector) -> Array:
        amounts = flat.amounts(x)
        return jnp.stack([b.total(amounts, c) for b, c in zip(balances, coefficients, strict=True)])

    wanted = totals(flat.start)

    def rates(x: Vector) -> Vector:
        # Each state is moved in proportion to itself, so that an absent one stays absent.
        gradients = jax.jacrev(totals)(x)
        moves = gradients * jnp.where(positive, x, scale)
        system = moves @ gradients.T
        system += np.eye(len(system)) * (system == 0)
        return flat.rates(x) - pull * pivoted(system)[0](totals(x) - wanted) @ moves

    return rates


def pace(flat: AutonomousSystem) -> Array:
    """A rate that is typical of the states' changes near the start, with no derivative."""
    x = _spread_out(flat, jnp.abs(flat.start)) * jnp.linspace(0.7, 1.4, len(flat.start))
    relative = jnp.abs(flat.layout.totals(flat.rates(x)) / flat.layout.sizes(x, flat.scale))
    logs = jnp.where(relative > 0, jnp.log(relative), jnp.nan)
    return jax.lax.stop_gradient(jnp.nan_to_num(jnp.exp(jnp.nanmean(logs)), nan=1.0))


class _Ordered(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)


def _spread_out(flat: AutonomousSystem, x: Vector) -> Vector:
    """With something in every entry."""
    widths = flat.layout.totals(jnp.ones_like(x))
    return flat.layout.sizes(x, flat.scale) / widths


@eqx.filter_jit
def _typical(flat: AutonomousSystem) -> Array:
    """Each state's start, or what it soon gains if that is far more."""
    x = _spread_out(flat, jnp.abs(flat.start))
    gain = jnp.nan_to_num(jnp.abs(flat.layout.totals(flat.rates(x))), posinf=0.0)
    sizes = flat.layout.totals(x)
    slowest = jnp.nanquantile(jnp.where(gain > 0, gain / sizes, jnp.nan), 0.4, method="lower")
    sizes = jnp.fmax(sizes, 0.01 * gain / slowest)
    return jnp.stack([sizes[own.start] for own in flat.slices.values()])


def _sampled(
    flat: AutonomousSystem, terms: Sequence[Term], typical: Sequence[float], count: int
) -> tuple[Array, Array]:
    """The terms and their rates of change, at the same random states in every call."""
    rng, columns = np.random.default_rng(0), []
    for size, own in zip(typical, flat.slices.values(), strict=True):
        cells = own.stop - own.start
        spread = _SPREAD * rng.standard_normal((count, 1)) + 0.5 * rng.standard_normal(
            (count, cells)
        )
        columns.append(size / cells * np.exp(spread))

    def at(x: Vector) -> tuple[Array, Array]:
        values, change = jax.linearize(lambda x: _terms(terms, flat.amounts(x)), x)
        net, gross = change(rates := flat.rates(x)), change(jnp.abs(rates))
        # What is left of the flows between a population's cells is round-off.
        return values, jnp.where(jnp.abs(net) < 1e-13 * jnp.abs(gross), 0.0, net)

    return jax.lax.map(at, jnp.asarray(np.hstack(columns)))


_compiled = eqx.filter_jit(_sampled)


def _terms(terms: Sequence[Term], amounts: Mapping[str, Array]) -> Array:
    names = sorted({name for term in terms for name in term})
    values = jnp.stack([*(amounts[name] for name in names), jnp.ones(())])
    first, second = (
        np.array([names.index(term[i]) if i < len(term) else -1 for term in terms]) for i in (0, 1)
    )
    return values[first] * values[second]


def _least_squares(matrix: Array, side: Array) -> Array:
    """By the modified Gram-Schmidt process, since a call of LAPACK could not be lowered.

    The side is swept as one more column, which makes this as accurate as Householder's QR.
    """
    later = jnp.asarray(np.triu(np.ones((matrix.shape[1], matrix.shape[1] + 1)), 1))

    def sweep(columns: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        own = columns[step[0]]
        shares = step[1] * (columns @ own) / (own @ own)
        return columns - shares[:, None] * own, shares

    def substitute(solution: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return solution.at[step[0]].set(step[1][-1] - step[1][:-1] @ solution), None

    order = jnp.arange(len(later))
    upper = jax.lax.scan(sweep, jnp.vstack([matrix.T, side]), (order, later))[1]
    return jax.lax.scan(substitute, jnp.zeros(len(later)), (order, upper), reverse=True)[0]


def _null_space(matrix: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that `matrix` takes to 0 beside terms of these `sizes`, in the columns' own units."""
    columns = np.median(sizes, axis=0)
    columns = np.where(columns > 0, columns, sizes.max(axis=0))
    columns[columns == 0] = 1.0
    rows = (sizes / columns).max(axis=1, keepdims=True) + 1e-300
    _, strengths, axes = np.linalg.svd(matrix / columns / rows, full_matrices=False)
    return axes[strengths < _NULL * math.sqrt(len(matrix))], columns


def _relations(matrix: np.ndarray, sizes: np.ndarray | None = None) -> list[np.ndarray]:
    """The null space in echelon form, which makes each relation as short as it can be."""
    rows, units = _null_space(matrix, np.abs(matrix) if sizes is None else sizes)
    done = 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        best = done + np.abs(rows[done:, column]).argmax()
        if abs(rows[best, column]) > 1e2 * _NEGLIGIBLE:
            pivot = rows[best] / rows[best, column]
            rows[best] = rows[done]
            rows -= np.outer(rows[:, column], pivot)
            rows[done], done = pivot, done + 1
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
    return list(np.where(np.abs(rows) > _NEGLIGIBLE * largest, rows, 0.0) / units)


def _rates(values: np.ndarray, changes: np.ndarray) -> list[float]:
    """The decay rates within the largest set of combinations whose changes stay in that set."""
    units = np.abs(values).mean(axis=0)
    weights = 1 / np.maximum(np.abs(values / units).max(axis=1, keepdims=True), 1.0)
    values, changes = values / units * weights, changes / units * weights
    basis = np.eye(values.shape[1])
    while basis.shape[1]:
        known = np.hstack([values @ basis, weights])
        fitted = np.linalg.lstsq(known, changes @ basis)[0]
        sizes = np.abs(changes) @ np.abs(basis) + np.abs(known) @ np.abs(fitted)
        kept, columns = _null_space(changes @ basis - known @ fitted, sizes)
        if len(kept) == basis.shape[1]:
            roots = np.linalg.eigvals(fitted[:-1])
            least = _NEGLIGIBLE * np.median(np.abs(changes) / np.abs(values))
            return sorted(
                -r.real for r in roots if abs(r.imag) < 1e-6 * -r.real and -r.real > least
            )
        basis = np.linalg.qr(basis @ (kept / columns).T)[0]
    return []


def _balance(
    terms: Sequence[Term], row: np.ndarray, rate: float, inflow: float, typical: tuple[float, ...]
) -> ConservationLaw:
    used = np.flatnonzero(row).tolist()
    first = row[used[0]]
    coefficients = tuple((row[used] / first).tolist())
    return ConservationLaw(
        tuple(terms[i] for i in used), coefficients, float(rate), float(inflow / first), typical
    )


def _gradient(balance: ConservationLaw, point: Mapping[str, float]) -> np.ndarray:
    """The direction in which it rises, by the logarithms of the amounts."""
    slopes = dict.fromkeys(point, 0.0)
    for coefficient, term in zip(balance.coefficients, balance.terms, strict=True):
        for name in term:
            slopes[name] += coefficient * math.prod(point[k] for k in term)
    gradient = np.array(list(slopes.values()))
    return gradient / np.linalg.norm(gradient)

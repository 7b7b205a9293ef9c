"""Conservation laws: combinations of states that are constant, or that relax on their own.

They are found from the null space of the model's rates at random states: a combination whose rate
of change is the same affine function of itself at all of them is taken to be so everywhere.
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
from debjax.numerics.null_spaces import NEGLIGIBLE, exact_relations, null_space, relations

type Term = tuple[str, ...]
"""The name of an amount, or the two names of a product such as structure times reserve density."""

_SPREAD = 1.5  # the standard deviation of the logarithm of each sampled state's size
_MOST_PAIRED = 24  # with more scalar states than this, products of two are not tried
_REFINEMENTS = 6  # Gauss-Newton steps for the coefficients of a law that relaxes


@dataclasses.dataclass(frozen=True)
class ConservationLaw:
    """A weighted sum `S` of terms that obeys `dS/dt = inflow - rate S`.

    The numbers are those at the parameters for which the law was found; `coefficients_in` gives the
    coefficients at others.

    Attributes:
        terms: The amounts, or products of two amounts, that are summed.
        coefficients: The weight of each term. The first is 1.
        rate: The rate at which `S` relaxes, which is 0 if it is conserved.
        inflow: The constant gain of `S` per unit of time.
        typical: For each free state, a size near which it was sampled.
    """

    terms: tuple[Term, ...]
    coefficients: tuple[float, ...]
    rate: float
    inflow: float
    typical: tuple[float, ...] = dataclasses.field(repr=False)

    @property
    def is_linear(self) -> bool:
        """Whether the law has no products of amounts."""
        return all(len(term) == 1 for term in self.terms)

    def formula(self) -> str:
        """Return the sum as text, for display."""
        parts = []
        for value, term in zip(self.coefficients, self.terms, strict=True):
            sign = "+" if value > 0 else "-"
            factor = f"{abs(value):.6g} ".removeprefix("1 ")
            parts.append(f"{sign} {factor}{' '.join(term)}")
        return " ".join(parts).removeprefix("+ ")

    def total(self, amounts: Mapping[str, Array], coefficients: Array) -> Array:
        """Return the sum `S` of these amounts with these coefficients."""
        return _terms(self.terms, amounts) @ coefficients

    def coefficients_in(self, autonomous: AutonomousSystem) -> Float[Array, " terms"]:
        """Refit the coefficients to another system, by Gauss-Newton steps on sampled states.

        They can be differentiated with respect to that system's parameters, and are NaN if the law
        does not hold there.
        """
        found = jnp.array(self.coefficients)
        count = 2 * len(self.terms) + 6
        values, changes = _sampled(autonomous, self.terms, self.typical, count)
        finite = jnp.isfinite(changes).all(axis=1, keepdims=True)
        values, changes = (jnp.where(finite, part, 0.0) for part in (values, changes))
        weights = jax.lax.stop_gradient(1 / (jnp.abs(changes) @ jnp.abs(found) + 1e-300))

        def residuals(estimate: Array) -> Array:
            rate, inflow = estimate[-2:] if self.rate else (0.0, 0.0)
            coefficients = jnp.append(1.0, estimate[: len(found) - 1])
            return jnp.where(
                finite[:, 0], weights * ((changes + rate * values) @ coefficients - inflow), 0
            )

        def refine(estimate: Array, _: None) -> tuple[Array, None]:
            return estimate - _least_squares(
                jax.jacfwd(residuals)(estimate), residuals(estimate)
            ), None

        estimate = jnp.append(found[1:], jnp.array([self.rate, self.inflow] if self.rate else []))
        if len(estimate):
            estimate = jax.lax.scan(refine, estimate, length=_REFINEMENTS if self.rate else 1)[0]
        holds = jnp.abs(residuals(estimate)).max() < 1e-6
        return jnp.append(1.0, estimate[: len(found) - 1]) * jnp.where(holds, 1.0, jnp.nan)


def find_conservation_laws(autonomous: AutonomousSystem) -> tuple[ConservationLaw, ...]:
    """Find independent conservation laws: first the conserved sums, then those that relax.

    Only the conserved sums may contain products of two states.
    """
    names = list(
        eqx.filter_eval_shape(
            lambda autonomous: _Ordered(autonomous.amounts(autonomous.start)), autonomous
        ).names
    )
    scalars = [
        name for name in names if name.isidentifier() and name not in autonomous.system.grids
    ]
    terms: list[Term] = [(name,) for name in names]
    if len(scalars) <= _MOST_PAIRED:
        terms += itertools.combinations(scalars, 2)
    # The signed states of a reaction network are in no grid, and their sums are exact.
    is_network = not any(autonomous.layout.positive)
    sizes = _like_sizes(autonomous) if is_network else _typical(autonomous)
    typical = tuple(np.asarray(sizes).tolist())
    values, changes = map(
        np.asarray, _jitted_sampled(autonomous, tuple(terms), typical, 4 * len(terms) + 60)
    )
    finite = np.isfinite(changes).all(axis=1)
    values, changes = values[finite], changes[finite]
    linear_terms = len(names)
    if len(values) < len(terms) + 10:
        return ()

    def candidates() -> Iterator[ConservationLaw]:
        for width in (linear_terms, len(terms)):
            rows = (exact_relations if is_network else relations)(changes[:, :width])
            yield from (law_of(terms, row, typical=typical) for row in rows)
            if is_network and rows:  # with products, round-off would give a stiff sum a twin
                break
        for rate in _decay_rates(values[:, :linear_terms], changes[:, :linear_terms]):
            drift = changes[:, :linear_terms] + rate * values[:, :linear_terms]
            size = np.abs(changes[:, :linear_terms]) + rate * np.abs(values[:, :linear_terms])
            ones = np.ones((len(values), 1))
            for row in relations(np.hstack([drift, -ones]), np.hstack([size, ones])):
                yield law_of(terms, row[:-1], rate=rate, inflow=row[-1], typical=typical)

    found, gradients = [], []
    point = dict(zip(names, values[0], strict=False))
    for law in candidates():
        gradient = _gradient(law, point)
        if np.linalg.matrix_rank(np.array([*gradients, gradient]), NEGLIGIBLE) > len(found):
            found.append(law)
            gradients.append(gradient)
    return tuple(found)


def conserved(laws: Sequence[ConservationLaw]) -> tuple[ConservationLaw, ...]:
    """Return the laws whose totals never change."""
    return tuple(law for law in laws if not law.rate)


def stabilised(
    autonomous: AutonomousSystem,
    laws: Sequence[ConservationLaw],
    relaxation_rate: Array,
    holding: bool = False,
) -> Field:
    """Return the vector field with Baumgarte stabilisation of the conserved totals.

    Each total is drawn back to its starting value at the `relaxation_rate`. The steady states are
    the model's own for those totals, and are isolated. Each zero eigenvalue of a law becomes minus
    that rate, and the others stay as they are. `holding` says that the laws' stored coefficients
    are known to apply, which saves most of the work.
    """
    if not laws:
        return autonomous.rates
    coefficients = [
        jnp.array(law.coefficients) if holding else law.coefficients_in(autonomous) for law in laws
    ]
    positive = np.array(autonomous.layout.positive)
    scale = autonomous.scale

    def totals(x: Vector) -> Array:
        amounts = autonomous.amounts(x)
        return jnp.stack([law.total(amounts, c) for law, c in zip(laws, coefficients, strict=True)])

    targets = totals(autonomous.start)

    def rates(x: Vector) -> Vector:
        # Each state is moved in proportion to itself, so that an absent one stays absent.
        gradients = jax.jacrev(totals)(x)
        moves = gradients * jnp.where(positive, x, scale)
        gram = moves @ gradients.T
        gram += np.eye(len(gram)) * (gram == 0)
        return autonomous.rates(x) - relaxation_rate * pivoted(gram)[0](totals(x) - targets) @ moves

    return rates


def typical_rate(autonomous: AutonomousSystem) -> Array:
    """Return a typical relative rate of change near the start, with no derivative.

    It is the geometric mean of those that are not 0.
    """
    x = _spread_out(autonomous, jnp.abs(autonomous.start)) * jnp.linspace(
        0.7, 1.4, len(autonomous.start)
    )
    relative = jnp.abs(
        autonomous.layout.totals(autonomous.rates(x)) / autonomous.layout.sizes(x, autonomous.scale)
    )
    logs = jnp.where(relative > 0, jnp.log(relative), jnp.nan)
    return jax.lax.stop_gradient(jnp.nan_to_num(jnp.exp(jnp.nanmean(logs)), nan=1.0))


class _Ordered(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)


def _spread_out(autonomous: AutonomousSystem, x: Vector) -> Vector:
    """Spread each population evenly over its cells, and give each empty state its scale."""
    widths = autonomous.layout.totals(jnp.ones_like(x))
    return autonomous.layout.sizes(x, autonomous.scale) / widths


@eqx.filter_jit
def _typical(autonomous: AutonomousSystem) -> Array:
    """Return each state's typical size: its start, or what it soon gains if that is far more."""
    x = _spread_out(autonomous, jnp.abs(autonomous.start))
    gain = jnp.nan_to_num(jnp.abs(autonomous.layout.totals(autonomous.rates(x))), posinf=0.0)
    sizes = autonomous.layout.totals(x)
    slowest = jnp.nanquantile(jnp.where(gain > 0, gain / sizes, jnp.nan), 0.4, method="lower")
    sizes = jnp.fmax(sizes, 0.01 * gain / slowest)
    return jnp.stack([sizes[span.start] for span in autonomous.slices.values()])


def _like_sizes(autonomous: AutonomousSystem) -> np.ndarray:
    """Return each state's start, or the median one if that is more, so that no flow is hidden."""
    starts = np.array([np.abs(autonomous.start)[span].max() for span in autonomous.slices.values()])
    return np.maximum(starts, np.median(starts[starts > 0]) if starts.any() else 1.0)


def _sampled(
    autonomous: AutonomousSystem, terms: Sequence[Term], typical: Sequence[float], count: int
) -> tuple[Array, Array]:
    """Return the terms and their rates of change, at the same random states in every call."""
    rng = np.random.default_rng(0)
    columns = []
    for size, span in zip(typical, autonomous.slices.values(), strict=True):
        cells = span.stop - span.start
        spread = _SPREAD * rng.standard_normal((count, 1))
        spread = spread + 0.5 * rng.standard_normal((count, cells))
        columns.append(size / cells * np.exp(spread))

    def at(x: Vector) -> tuple[Array, Array]:
        values, change = jax.linearize(lambda x: _terms(terms, autonomous.amounts(x)), x)
        rates = autonomous.rates(x)
        net, gross = change(rates), change(jnp.abs(rates))
        # What is left of the flows between a population's cells is round-off.
        return values, jnp.where(jnp.abs(net) < 1e-13 * jnp.abs(gross), 0.0, net)

    return jax.lax.map(at, jnp.asarray(np.hstack(columns)))


_jitted_sampled = eqx.filter_jit(_sampled)


def _terms(terms: Sequence[Term], amounts: Mapping[str, Array]) -> Array:
    names = sorted({name for term in terms for name in term})
    values = jnp.stack([*(amounts[name] for name in names), jnp.ones(())])
    first, second = (
        np.array([names.index(term[i]) if i < len(term) else -1 for term in terms]) for i in (0, 1)
    )
    return values[first] * values[second]


def _least_squares(matrix: Array, side: Array) -> Array:
    """Solve a linear least-squares problem by the modified Gram-Schmidt process.

    A call of LAPACK could not be lowered. The right-hand side is swept as one more column, which
    makes this as accurate as Householder's QR.
    """
    later = jnp.asarray(np.triu(np.ones((matrix.shape[1], matrix.shape[1] + 1)), 1))

    def sweep(columns: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        column = columns[step[0]]
        projections = step[1] * (columns @ column) / (column @ column)
        return columns - projections[:, None] * column, projections

    def substitute(solution: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return solution.at[step[0]].set(step[1][-1] - step[1][:-1] @ solution), None

    order = jnp.arange(len(later))
    upper = jax.lax.scan(sweep, jnp.vstack([matrix.T, side]), (order, later))[1]
    return jax.lax.scan(substitute, jnp.zeros(len(later)), (order, upper), reverse=True)[0]


def _decay_rates(values: np.ndarray, changes: np.ndarray) -> list[float]:
    """Return the real decay rates of the largest subspace of sums whose dynamics is closed.

    The subspace is closed if the rates of change of its sums are affine functions of those sums.
    """
    units = np.abs(values).mean(axis=0)
    weights = 1 / np.maximum(np.abs(values / units).max(axis=1, keepdims=True), 1.0)
    values, changes = values / units * weights, changes / units * weights
    basis = np.eye(values.shape[1])
    while basis.shape[1]:
        known = np.hstack([values @ basis, weights])
        fitted = np.linalg.lstsq(known, changes @ basis)[0]
        sizes = np.abs(changes) @ np.abs(basis) + np.abs(known) @ np.abs(fitted)
        kept, columns = null_space(changes @ basis - known @ fitted, sizes)
        if len(kept) == basis.shape[1]:
            roots = np.linalg.eigvals(fitted[:-1])
            least = NEGLIGIBLE * np.median(np.abs(changes) / np.abs(values))
            return sorted(
                -r.real for r in roots if abs(r.imag) < 1e-6 * -r.real and -r.real > least
            )
        basis = np.linalg.qr(basis @ (kept / columns).T)[0]
    return []


def law_of(
    terms: Sequence[Term],
    row: np.ndarray,
    rate: float = 0.0,
    inflow: float = 0.0,
    typical: tuple[float, ...] = (),
) -> ConservationLaw:
    """Return the law whose `terms` have the weights in `row`, scaled so that the first is 1."""
    used = np.flatnonzero(row).tolist()
    first = row[used[0]]
    coefficients = tuple((row[used] / first).tolist())
    return ConservationLaw(
        tuple(terms[i] for i in used), coefficients, float(rate), float(inflow / first), typical
    )


def _gradient(law: ConservationLaw, point: Mapping[str, float]) -> np.ndarray:
    """Return the unit gradient of a law's sum with respect to the logarithms of the amounts."""
    derivatives = dict.fromkeys(point, 0.0)
    for coefficient, term in zip(law.coefficients, law.terms, strict=True):
        for name in term:
            derivatives[name] += coefficient * math.prod(point[k] for k in term)
    gradient = np.array(list(derivatives.values()))
    return gradient / np.linalg.norm(gradient)

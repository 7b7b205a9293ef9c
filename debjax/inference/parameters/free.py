"""The estimated parameters, and the scale on which they are estimated."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.errors import InputError, require_known
from debjax.inference.parameters.numpyro_priors import NumpyroDensity, NumpyroPrior
from debjax.inference.parameters.priors import FAMILIES, LOG_LAPLACE, Prior

type Vector = Float[Array, " parameters"] | Float[np.ndarray, " parameters"]
"""The values of all the free parameters, as logarithms where they are positive."""


class WholeArray(NamedTuple):
    """The name in results and the shape of an array, all of whose elements are estimated."""

    name: str
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class FreeParameter:
    """An estimated parameter. `start` and the bounds are on its natural scale.

    A `latent` one is a coefficient of a smooth function or an experiment's offset, and means
    nothing by itself. An offset's `pool` names its typical value and spread, if both are estimated.
    An element of an array that is estimated whole names that `array`. The bounds can be no wider
    than `widest`, which the model and the prior set. A fit finds a `measured_scale` if the start
    is too small to give one.

    `log` says whether it is estimated as a logarithm, if the study states that. Without its
    `jacobian`, a fit takes the prior's density of the value itself, even so. A `nominal` value,
    which may be outside the bounds, stands in for the start wherever nothing is searched.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | NumpyroPrior | None = None
    latent: bool = False
    pool: tuple[str, str] | None = None
    array: WholeArray | None = None
    widest: tuple[float, float] = (-math.inf, math.inf)
    measured_scale: float | None = None
    log: bool | None = None
    jacobian: bool = True
    nominal: float | None = None

    @property
    def logged(self) -> bool:
        """Whether it is estimated as a logarithm."""
        return self.lower >= 0 and self.start > 0 and self.log is not False

    @property
    def omits_jacobian(self) -> bool:
        """Whether its prior's term is a density of the value, and not of the vector's element."""
        return self.logged and self.prior is not None and not self.jacobian

    @property
    def is_nominal_outside(self) -> bool:
        """Whether it has a nominal value from which no search can start."""
        return self.nominal not in (None, self.start)

    def for_sampling(self) -> "FreeParameter":
        """Return it with a density of the vector. A stated scale with bounds is a uniform prior."""
        prior, is_flat_in_log = self.prior, self.logged and self.jacobian
        is_bounded = math.isfinite(self.upper - self.lower) and (self.lower or not is_flat_in_log)
        if prior is None and self.log is not None and is_bounded:
            prior = Prior("loguniform" if is_flat_in_log else "uniform", (self.lower, self.upper))
        return dataclasses.replace(self, prior=prior, jacobian=True)

    def to_vector(self, value: Any) -> Any:
        """Return natural values on the scale of the vector."""
        with np.errstate(divide="ignore"):
            return np.log(value) if self.logged else value

    def prior_quantile(self, share: Any) -> Any:
        """Return quantiles of the truncated prior, on the scale of the vector."""
        assert self.prior is not None
        return self.to_vector(self.prior.quantile(share, self.lower, self.upper))

    @functools.cached_property
    def prior_sd(self) -> float:
        """The prior's spread on the scale of the vector, from its middle 68%."""
        return float(np.ptp(self.prior_quantile(np.array([0.1587, 0.8413])))) / 2

    @property
    def scale(self) -> float:
        """The size of a noticeable change in its element of the vector."""
        if self.logged:
            return 1.0
        if self.prior is not None:
            return self.prior_sd
        if self.measured_scale is not None:
            return self.measured_scale
        width = self.upper - self.lower
        return abs(self.start) or (width / 4 if math.isfinite(width) else 1.0)


def untransform(vectors: Any, logged: Any) -> Any:
    """Undo the logarithm of the elements that are `logged`. NumPy arrays stay in NumPy."""
    xp = np if isinstance(vectors, np.ndarray) and isinstance(logged, np.ndarray) else jnp
    with np.errstate(over="ignore"):
        return xp.where(logged, xp.exp(xp.where(logged, vectors, 0.0)), vectors)


class _PriorTerms(eqx.Module):
    """All the priors of one family, with the index of each in the vector."""

    family: str = eqx.field(static=True)
    places: Int[np.ndarray, " members"]
    settings: Float[np.ndarray, "settings members"]

    def __call__(self, values: Float[Array, " members"]) -> Float[Array, " members"]:
        return FAMILIES[self.family].log_density(values, *self.settings)


class _NumpyroTerms(eqx.Module):
    """All the priors that come from one numpyro distribution, which may be a batch.

    Attributes:
        density: the distribution.
        places: the index of each member in the vector.
        rows: each member's row in the table of values at which the batch is evaluated.
        elements: each member's element of the batch, which is its column in that table.
        medians: that table, holding allowed values for any cells that no member fills.
    """

    density: NumpyroDensity = eqx.field(static=True)
    places: Int[np.ndarray, " members"]
    rows: Int[np.ndarray, " members"]
    elements: Int[np.ndarray, " members"]
    medians: Float[np.ndarray, "rows elements"]

    @classmethod
    def of(cls, density: NumpyroDensity, elements: Mapping[int, int]) -> "_NumpyroTerms":
        """Return the terms of the free parameters that have these `elements`, by their index."""
        columns = list(elements.values())
        rows = [columns[:i].count(column) for i, column in enumerate(columns)]
        medians = [NumpyroPrior(density, element).median for element in range(density.size)]
        table = np.tile(medians, (max(rows) + 1, 1))
        return cls(density, np.array([*elements]), np.array(rows), np.array(columns), table)

    def __call__(self, values: Float[Array, " members"]) -> Float[Array, " members"]:
        cells = self.rows, self.elements
        return self.density(jnp.asarray(self.medians).at[cells].set(values))[cells]


class LogPrior(eqx.Module):
    """The priors and bounds as arrays, so that compiled code does not depend on their numbers."""

    logged: Bool[np.ndarray, " parameters"]
    jacobians: Bool[np.ndarray, " parameters"]
    bounds: Float[np.ndarray, "2 parameters"]
    terms: tuple[_PriorTerms | _NumpyroTerms, ...]

    def __call__(self, vector: Vector) -> Float[Array, " parameters"]:
        """Return each log prior on the scale of the vector, which is 0 for bounds alone."""
        vector = jnp.asarray(vector)
        values = untransform(vector, self.logged)
        log_jacobians = jnp.where(self.jacobians, vector, 0.0)
        densities = jnp.zeros_like(vector)
        for one in self.terms:
            own = one(values[one.places])
            densities = densities.at[one.places].set(
                own + log_jacobians[one.places], unique_indices=True
            )
        inside = (vector >= self.bounds[0]) & (vector <= self.bounds[1])
        return jnp.where(inside, densities, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class FreeParameters:
    """All the estimated parameters of a problem, in order."""

    members: tuple[FreeParameter, ...]

    def __iter__(self) -> Iterator[FreeParameter]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> list[str]:
        """The name of each free parameter."""
        return [parameter.name for parameter in self]

    @property
    def start(self) -> Float[np.ndarray, " parameters"]:
        """The starting vector."""
        return np.array([parameter.to_vector(parameter.start) for parameter in self], float)

    @property
    def nominal(self) -> Float[np.ndarray, " parameters"]:
        """The starting vector, with any nominal values in the place of their starts."""
        values = (one.start if one.nominal is None else one.nominal for one in self)
        return np.array([one.to_vector(x) for one, x in zip(self, values, strict=True)], float)

    def for_sampling(self) -> "FreeParameters":
        """Return the parameters with the priors that a sampler needs."""
        return FreeParameters(tuple(parameter.for_sampling() for parameter in self))

    @property
    def bounds(self) -> Float[np.ndarray, "2 parameters"]:
        """The lowest and highest vectors."""
        pairs = [
            parameter.to_vector(np.array([parameter.lower, parameter.upper])) for parameter in self
        ]
        return np.array(pairs, float).reshape(-1, 2).T

    @property
    def scales(self) -> Float[np.ndarray, " parameters"]:
        """The `scale` of each free parameter."""
        return np.array([parameter.scale for parameter in self])

    @property
    def logged(self) -> np.ndarray:
        """Whether each free parameter is estimated as its logarithm."""
        return np.array([parameter.logged for parameter in self], bool)

    @property
    def latent(self) -> np.ndarray:
        """Whether each free parameter is latent, and so is left out of results."""
        return np.array([parameter.latent for parameter in self], bool)

    def untransform(self, vectors: Any) -> Any:
        """Return vectors on the natural scale. NumPy arrays stay in NumPy."""
        return untransform(vectors, self.logged)

    def to_dict(self, vector: Any) -> dict[str, Array]:
        """Return the natural values of a vector by name. This is a pure JAX function.

        Args:
            vector: an array of the shape `(*batch, len(self))`, on the scale of `start`.

        Returns:
            An array of the shape `batch` for each name. An array that is estimated whole comes
            under its own name, with the shape `(*batch, *shape)`.
        """
        vector = jnp.asarray(vector, float)
        if vector.shape[-1:] != (len(self),):
            raise InputError(
                f"The vector has the shape {vector.shape}, and its last axis needs one number for "
                f"each of {self.names}."
            )
        values = self.untransform(vector)
        return {name: values[..., indices] for name, indices in self._indices_by_name().items()}

    def to_vector(self, values: Mapping[str, Any]) -> Float[Array, "*batch parameters"]:
        """Return the vector of natural `values`, which are named and shaped as by `to_dict`.

        This is a pure JAX function. The leading batch axes of the values must broadcast together.
        An array may also be given by its elements, as a numpyro model of the study names them.
        """
        indices_by_name = self._indices_by_name(by_element=values)
        for name in values:
            require_known(name, indices_by_name, "estimated parameter")
        if missing := [name for name in indices_by_name if name not in values]:
            raise InputError(f"There is no value for {', '.join(missing)}. Give one for each.")
        if not indices_by_name:
            return jnp.zeros(0)
        columns = {}
        for name, indices in indices_by_name.items():
            value = jnp.asarray(values[name], float)
            batch_axes = max(value.ndim - indices.ndim, 0)
            if value.shape[batch_axes:] != indices.shape:
                raise InputError(f"{name} must have the shape {indices.shape}, not {value.shape}.")
            columns[name] = value.reshape(*value.shape[:batch_axes], indices.size)
        batches = {name: column.shape[:-1] for name, column in columns.items()}
        try:
            batch = np.broadcast_shapes(*batches.values())
        except ValueError:
            raise InputError(f"The values have different batch shapes: {batches}.") from None
        parts = [jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in columns.values()]
        order = np.argsort(np.concatenate([own.ravel() for own in indices_by_name.values()]))
        natural = jnp.concatenate(parts, axis=-1)[..., order]
        return jnp.where(self.logged, jnp.log(jnp.where(self.logged, natural, 1.0)), natural)

    def _indices_by_name(self, by_element: Collection[str] = ()) -> dict[str, np.ndarray]:
        """Return where each name of `to_dict` is in the vector, in the shape of its value.

        An array is taken apart if any of its elements is named in `by_element`.
        """
        apart = {parameter.array for parameter in self if parameter.name in by_element}
        indices = defaultdict(list)
        for index, parameter in enumerate(self):
            whole = None if parameter.array in apart else parameter.array
            indices[whole or WholeArray(parameter.name, ())].append(index)
        return {name: np.reshape(own, shape) for (name, shape), own in indices.items()}

    def kinks(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `z` of each Laplace prior's term `-|z|`, and its derivative by the vector.

        Both have the shape of `vectors`, and are 0 for any other parameter.
        """
        z, derivatives = np.zeros(vectors.shape), np.zeros(vectors.shape)
        for i, parameter in enumerate(self):
            if isinstance(parameter.prior, Prior) and FAMILIES[parameter.prior.family].kinked:
                median, scale = parameter.prior.settings
                value = np.exp(vectors[..., i]) if parameter.logged else vectors[..., i]
                slope = value if parameter.logged else 1.0
                if parameter.prior.family == LOG_LAPLACE:
                    value, median, slope = np.log(value), math.log(median), slope / value
                z[..., i] = (value - median) / scale
                derivatives[..., i] = slope / scale
        return z, derivatives

    def kink_curvature(self, vectors: np.ndarray) -> np.ndarray:
        """Return a curvature to stand for each Laplace prior's kink, and 0 for any other prior.

        The second derivative misses the kink, so a normal approximation would ignore the prior.
        This is the prior's inverse variance at the kink, and fades with the prior's density.
        """
        z, derivatives = self.kinks(vectors)
        return (derivatives * np.exp(-np.abs(z) / 2)) ** 2 / 2

    def prior_widths(self, vector: Vector | None = None) -> Float[np.ndarray, " parameters"]:
        """Return the standard deviation that each prior alone would give, or NaN without a prior.

        For draws from a posterior that is `prior_sd`. A normal approximation at `vector` sees only
        the curvature there, by which a heavy-tailed prior is far narrower than by its quantiles.
        """
        widths = np.array([math.nan if u.prior is None else u.prior_sd for u in self])
        heavy = np.array([u.prior is not None and u.prior.may_have_heavy_tails for u in self])
        if vector is None or not heavy.any():
            return widths
        curvature = np.maximum(np.asarray(_curvature(self.log_prior, np.asarray(vector))), 0)
        with np.errstate(divide="ignore"):
            return np.where(heavy, np.fmin(widths, curvature**-0.5), widths)

    @functools.cached_property
    def log_prior(self) -> LogPrior:
        """The function that gives each log prior density, on the scale of the vector."""
        by_family = defaultdict(dict)
        by_density = defaultdict(dict)
        for place, parameter in enumerate(self):
            if isinstance(parameter.prior, NumpyroPrior):
                by_density[parameter.prior.density][place] = parameter.prior.element
            elif parameter.prior is not None:
                by_family[parameter.prior.family][place] = parameter.prior.settings
        terms: list[Any] = [_NumpyroTerms.of(density, own) for density, own in by_density.items()]
        for family, own in sorted(by_family.items()):
            terms.append(_PriorTerms(family, np.array([*own]), np.array([*own.values()], float).T))
        slack = 1e-13 * self.scales  # a bound stays inside after a round trip through exp and log
        jacobians = self.logged & np.array([parameter.jacobian for parameter in self], bool)
        return LogPrior(
            self.logged, jacobians, self.bounds + np.outer([-1, 1], slack), tuple(terms)
        )

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` vectors drawn from the priors. Every parameter must have one."""
        return np.stack([u.prior_quantile(rng.uniform(size=count)) for u in self], axis=1)


@eqx.filter_jit
def _curvature(log_prior: LogPrior, vector: Vector) -> Array:
    """Return minus the second derivative of each term, which depends on its own element alone."""
    ones = jnp.ones_like(vector)
    return -jax.jvp(lambda x: jax.jvp(log_prior, (x,), (ones,))[1], (vector,), (ones,))[1]

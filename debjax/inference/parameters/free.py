"""The estimated parameters, and the scale on which they are estimated."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.inference.parameters.priors import FAMILIES, Prior

type Vector = Float[Array, " unknowns"] | Float[np.ndarray, " unknowns"]
"""Values of all the unknowns, as logarithms where they are positive."""


@dataclasses.dataclass(frozen=True)
class FreeParameter:
    """An estimated parameter. `start` and the bounds are on its natural scale.

    A `latent` one is a coefficient of a smooth function or an experiment's offset, and means
    nothing by itself. An offset's `pool` names its typical value and spread, if both are unknown.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | None = None
    latent: bool = False
    pool: tuple[str, str] | None = None

    @property
    def logged(self) -> bool:
        """Whether it is estimated as a logarithm."""
        return self.lower >= 0 and self.start > 0

    def to_vector(self, value: Any) -> Any:
        """Natural values on the scale of the vector."""
        with np.errstate(divide="ignore"):
            return np.log(value) if self.logged else value

    def prior_quantile(self, share: Any) -> Any:
        """Quantiles of the prior, on the scale of the vector."""
        assert self.prior is not None
        return self.to_vector(self.prior.quantile(share, self.lower, self.upper))

    @functools.cached_property
    def prior_sd(self) -> float:
        """The prior's spread on the scale of the vector, from its middle 68%."""
        return float(np.ptp(self.prior_quantile(np.array([0.1587, 0.8413])))) / 2

    @property
    def scale(self) -> float:
        """A change of the vector that is worth noticing."""
        if self.logged:
            return 1.0
        if self.prior is not None:
            return self.prior_sd
        width = self.upper - self.lower
        return abs(self.start) or (width / 4 if math.isfinite(width) else 1.0)


def untransform(vectors: Any, logged: Any) -> Any:
    """Undo the logarithm of the elements that are `logged`. NumPy arrays stay in NumPy."""
    xp = np if isinstance(vectors, np.ndarray) and isinstance(logged, np.ndarray) else jnp
    with np.errstate(over="ignore"):
        return xp.where(logged, xp.exp(xp.where(logged, vectors, 0.0)), vectors)


class _PriorTerms(eqx.Module):
    """All the priors of one family."""

    family: str = eqx.field(static=True)
    places: Int[np.ndarray, " members"]
    settings: Float[np.ndarray, "settings members"]


class LogPrior(eqx.Module):
    """The priors and bounds as arrays, so that compiled code does not depend on their numbers."""

    logged: Bool[np.ndarray, " unknowns"]
    bounds: Float[np.ndarray, "2 unknowns"]
    terms: tuple[_PriorTerms, ...]

    def __call__(self, vector: Vector) -> Float[Array, " unknowns"]:
        """Each unknown's log density on the scale of the vector: 0 within bounds alone."""
        vector = jnp.asarray(vector)
        values, jacobians = untransform(vector, self.logged), jnp.where(self.logged, vector, 0.0)
        densities = jnp.zeros_like(vector)
        for one in self.terms:
            own = FAMILIES[one.family].log_density(values[one.places], *one.settings)
            densities = densities.at[one.places].set(
                own + jacobians[one.places], unique_indices=True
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
        """Their names."""
        return [parameter.name for parameter in self]

    @property
    def start(self) -> Float[np.ndarray, " unknowns"]:
        """The starting vector."""
        return np.array([parameter.to_vector(parameter.start) for parameter in self], float)

    @property
    def bounds(self) -> Float[np.ndarray, "2 unknowns"]:
        """The lowest and highest vectors."""
        pairs = [
            parameter.to_vector(np.array([parameter.lower, parameter.upper])) for parameter in self
        ]
        return np.array(pairs, float).reshape(-1, 2).T

    @property
    def scales(self) -> Float[np.ndarray, " unknowns"]:
        """Each one's `scale`."""
        return np.array([parameter.scale for parameter in self])

    @property
    def logged(self) -> np.ndarray:
        """Which are estimated as logarithms."""
        return np.array([parameter.logged for parameter in self], bool)

    @property
    def latent(self) -> np.ndarray:
        """Which mean nothing by themselves."""
        return np.array([parameter.latent for parameter in self], bool)

    def untransform(self, vectors: Any) -> Any:
        """Vectors on the natural scale, as NumPy arrays if they were."""
        return untransform(vectors, self.logged)

    @functools.cached_property
    def log_prior(self) -> LogPrior:
        """The function that gives each one's log prior density, on the scale of the vector."""
        by_family, terms = defaultdict(dict), []
        for place, parameter in enumerate(self):
            if parameter.prior is not None:
                by_family[parameter.prior.family][place] = parameter.prior.settings
        for family, own in sorted(by_family.items()):
            terms.append(_PriorTerms(family, np.array([*own]), np.array([*own.values()], float).T))
        slack = 1e-13 * self.scales  # a bound stays inside after a round trip through exp and log
        return LogPrior(self.logged, self.bounds + np.outer([-1, 1], slack), tuple(terms))

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Vectors drawn from the priors, which all must have."""
        return np.stack([u.prior_quantile(rng.uniform(size=count)) for u in self], axis=1)

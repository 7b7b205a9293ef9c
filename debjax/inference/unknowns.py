"""The estimated parameters, and the scale on which they are estimated."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.inference.priors import Prior

type Vector = Float[Array, " unknowns"] | Float[np.ndarray, " unknowns"]
"""Values of all the unknowns, as logarithms where they are positive."""


@dataclasses.dataclass(frozen=True)
class Unknown:
    """An estimated parameter. `start` and the bounds are on its natural scale.

    A `hidden` one is a coefficient of a smooth function or an experiment's offset, and means
    nothing by itself. An offset's `pool` names its typical value and spread, if both are unknown.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | None = None
    hidden: bool = False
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

    @property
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


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """All the estimated parameters of a problem, in order."""

    members: tuple[Unknown, ...]

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [unknown.name for unknown in self]

    @property
    def start(self) -> Float[np.ndarray, " unknowns"]:
        """The starting vector."""
        return np.array([unknown.to_vector(unknown.start) for unknown in self], float)

    @property
    def bounds(self) -> Float[np.ndarray, "2 unknowns"]:
        """The lowest and highest vectors."""
        pairs = [unknown.to_vector(np.array([unknown.lower, unknown.upper])) for unknown in self]
        return np.array(pairs, float).reshape(-1, 2).T

    @property
    def scales(self) -> Float[np.ndarray, " unknowns"]:
        """Each one's `scale`."""
        return np.array([unknown.scale for unknown in self])

    @property
    def logged(self) -> np.ndarray:
        """Which are estimated as logarithms."""
        return np.array([unknown.logged for unknown in self], bool)

    @property
    def hidden(self) -> np.ndarray:
        """Which mean nothing by themselves."""
        return np.array([unknown.hidden for unknown in self], bool)

    def natural(self, vectors: Any) -> Float[Array, "*batch unknowns"]:
        """Vectors on the natural scale."""
        return jnp.where(self.logged, jnp.exp(jnp.where(self.logged, vectors, 0.0)), vectors)

    def log_prior(self, vector: Vector) -> Float[Array, " unknowns"]:
        """Each one's log prior density on the scale of the vector: 0 within bounds alone."""
        values = self.natural(vector)
        terms = [
            0.0 if u.prior is None else u.prior.log_density(values[i]) + u.logged * vector[i]
            for i, u in enumerate(self)
        ]
        lower, upper = self.bounds
        slack = 1e-13 * self.scales  # a bound stays inside after a round trip through exp and log
        inside = (vector >= lower - slack) & (vector <= upper + slack)
        return jnp.where(inside, jnp.array(terms, float), -jnp.inf)

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Vectors drawn from the priors, which all must have."""
        return np.stack([u.prior_quantile(rng.uniform(size=count)) for u in self], axis=1)

"""The forms that a rate can take: a free smooth curve, or a formula with unknown parameters.

Every unknown is a standard normal under its prior.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from debjax.inference.parameters.free import FreeParameter
from debjax.inversion.balance import AtEdges
from debjax.numerics.basis import waves
from debjax.simulation.forcing import Expression
from debjax.simulation.varying import SIZE

_SCORES = np.linspace(-7, 7, 1401)


class SmoothRate(eqx.Module):
    """A positive function whose logarithm is a straight line plus smooth bends.

    Attributes:
        centre: the logarithm's prior mean at each edge.
        line: what the first two unknowns add to it.
        bends: what the others add, at a roughness of 1.
        roughness: their present factor.
        usual: the median of its prior.
    """

    centre: Float[np.ndarray, " edges"]
    line: Float[np.ndarray, "edges 2"]
    bends: Float[np.ndarray, "edges terms"]
    roughness: Float[np.ndarray, ""]
    usual: Float[np.ndarray, ""]

    @classmethod
    def about(
        cls, centre: np.ndarray, places: np.ndarray, sd: float, terms: int, roughness: float
    ) -> "SmoothRate":
        """At `places` from 0 to 1, and with this `sd` at each end."""
        line, factor = sd * np.stack([1 - places, places], axis=1), np.asarray(roughness)
        return cls(centre, line, np.asarray(waves(places, terms)), factor, factor)

    @property
    def unknowns(self) -> int:
        """How many it has."""
        return 2 + self.bends.shape[1]

    def __call__(self, scores: Array) -> AtEdges:
        bent = self.roughness * (self.bends @ scores[2:])
        return jnp.exp(jnp.minimum(self.centre + self.line @ scores[:2] + bent, 100.0))

    def nearest(self, logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The likeliest unknowns, given logarithms that are known to one over `weights`."""
        basis = np.hstack([self.line, self.roughness * self.bends]) * weights[:, None]
        normal = basis.T @ basis + np.eye(self.unknowns)
        return np.linalg.solve(normal, basis.T @ (weights * (logs - self.centre)))


@dataclasses.dataclass(frozen=True)
class Shape:
    """A named form of the hazard of division per unit of log size.

    Attributes:
        text: what it means.
        priors: the log-normal prior of each parameter: its median, which `None` takes from the
            data's typical size at division, and its sigma.
        hazard: a function of the size and then the parameters.
    """

    text: str
    priors: Mapping[str, tuple[float | None, float]]
    hazard: Callable[..., Array]

    @property
    def names(self) -> frozenset[str]:
        """Its parameters, and the size."""
        return frozenset([SIZE, *self.priors])

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        return self.hazard(scope[SIZE], *(scope[name] for name in self.priors))

    def __hash__(self) -> int:
        return hash(self.text)


def _lognormal(x: Any, median: Any, sigma: Any) -> Array:
    score = jnp.log(x / median) / sigma
    return jnp.exp(norm.logpdf(score) - norm.logcdf(-score)) / sigma


SHAPES: Mapping[str, Shape] = {
    "lognormal": Shape(
        "a cell born small divides at a log-normal size, with this median and sigma",
        {"median": (None, 0.5), "sigma": (0.12, 1.0)},
        _lognormal,
    ),
    "power": Shape(
        "b = (V / size) power (size / scale)^power",
        {"scale": (None, 0.5), "power": (8.0, 1.0)},
        lambda x, scale, power: power * jnp.exp(jnp.minimum(power * jnp.log(x / scale), 100.0)),
    ),
    "sigmoid": Shape(
        "b = (V / size) top / (1 + (half / size)^power)",
        {"top": (10.0, 1.0), "half": (None, 0.5), "power": (15.0, 1.0)},
        lambda x, top, half, power: top * jax.nn.sigmoid(power * jnp.log(x / half)),
    ),
}


class Law(eqx.Module):
    """A rate as a formula of the size and of named parameters."""

    formula: Expression = eqx.field(static=True)

    @property
    def unknowns(self) -> int:
        """None of its own: it shares the named ones."""
        return 0


class Named(eqx.Module):
    """The named parameters.

    Attributes:
        fixed: those that are given.
        estimated: the others' names, in order.
        quantiles: for each of those, its prior's quantiles at even normal scores.
    """

    fixed: dict[str, Float[np.ndarray, ""]]
    estimated: tuple[str, ...] = eqx.field(static=True)
    quantiles: Float[np.ndarray, "estimated scores"]

    def __init__(self, fixed: Mapping[str, float], unknowns: list[FreeParameter]):
        self.fixed = {name: np.asarray(value, float) for name, value in fixed.items()}
        self.estimated = tuple(unknown.name for unknown in unknowns)
        shares = scipy.special.ndtr(_SCORES)
        rows = [u.prior.quantile(shares, u.lower, u.upper) for u in unknowns if u.prior]
        self.quantiles = np.array(rows, float).reshape(len(unknowns), len(_SCORES))

    def __call__(self, scores: Array) -> dict[str, Any]:
        rows = zip(self.estimated, scores, self.quantiles, strict=True)
        return self.fixed | {name: jnp.interp(score, _SCORES, row) for name, score, row in rows}

    def scores(self, values: list[float]) -> np.ndarray:
        """The unknowns that give the estimated parameters these values."""
        pairs = zip(values, self.quantiles, strict=True)
        return np.array([np.interp(value, row, _SCORES) for value, row in pairs]).clip(-4, 4)

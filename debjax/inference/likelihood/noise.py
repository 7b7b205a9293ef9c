"""How a measurement scatters about the model's prediction."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import jax.scipy.stats
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri, ndtri_exp, stdtrit

from debjax.inference.parameters.priors import laplace_quantile


@dataclasses.dataclass(frozen=True)
class Noise(abc.ABC):
    """A noise model with the scale `sd`. Every method works element by element.

    The prediction is the median of the measurements. A subclass must be symmetric about it, on
    the scale of its `residual`, because the Fisher information has no term between the prediction
    and `sd`. It sets `relative`, and it overrides `log_share_below` and `normal_scores` unless its
    residuals are normal.
    """

    relative: ClassVar[bool]
    """Whether `sd` is a pure number, and measurements must be above 0."""

    @abc.abstractmethod
    def residual(self, observed: Any, predicted: Any) -> Array:
        """Return the difference from the prediction, on the scale that `sd` refers to."""

    @abc.abstractmethod
    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        """Return the log density of a measurement."""

    @abc.abstractmethod
    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return the value that this `share` of measurements would fall below."""

    @abc.abstractmethod
    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        """Return the square roots of the Fisher information on the prediction and on `sd`."""

    def log_share_below(self, limit: Any, predicted: Any, sd: Any) -> Array:
        """Return the log probability that a measurement is below the `limit`."""
        return jax.scipy.special.log_ndtr(self.residual(limit, predicted) / sd)

    def normal_scores(self, misses: Any) -> np.ndarray:
        """Transform residuals that have been divided by `sd` into standard normal scores."""
        return np.asarray(misses)

    def draw(self, rng: np.random.Generator, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return random measurements about the predictions."""
        return self.quantile(rng.uniform(size=predicted.shape), predicted, sd)


class Normal(Noise):
    """Normal errors of the same size whatever the value. `sd` is their standard deviation."""

    relative = False

    def residual(self, observed: Any, predicted: Any) -> Array:
        return observed - predicted

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return -0.5 * ((observed - predicted) / sd) ** 2 - jnp.log(sd * math.sqrt(2 * math.pi))

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return predicted + sd * ndtri(share)

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return 1 / sd, math.sqrt(2) / sd


class LogNormal(Noise):
    """Normal errors of the logarithm, with the deviation `sd`. The prediction is the median."""

    relative = True

    def residual(self, observed: Any, predicted: Any) -> Array:
        if isinstance(observed, jax.Array) or isinstance(predicted, jax.Array):
            return jnp.log(observed) - _log(predicted)
        with np.errstate(all="ignore"):  # JAX would compile each operation for each length
            return np.log(observed) - _log(predicted, np)

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return Normal().log_density(jnp.log(observed), _log(predicted), sd) - jnp.log(observed)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return predicted * np.exp(sd * ndtri(share))

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return 1 / (sd * np.maximum(predicted, _TINY)), math.sqrt(2) / sd


@dataclasses.dataclass(frozen=True)
class StudentT(Normal):
    """Student's t errors, whose heavy tails give an outlier little weight. `sd` is the scale."""

    freedom: float = 4.0

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return jax.scipy.stats.t.logpdf((observed - predicted) / sd, self.freedom) - jnp.log(sd)

    def log_share_below(self, limit: Any, predicted: Any, sd: Any) -> Array:
        return _log_t_share(self.freedom, self.residual(limit, predicted) / sd)

    def normal_scores(self, misses: Any) -> np.ndarray:
        return -np.sign(misses) * ndtri_exp(_log_t_share(self.freedom, -np.abs(misses)))

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return predicted + sd * stdtrit(self.freedom, share)

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        shares = np.array([self.freedom + 1, 2 * self.freedom]) / (self.freedom + 3)
        return math.sqrt(shares[0]) / sd, math.sqrt(shares[1]) / sd


class LogStudentT(StudentT):
    """Student's t errors of the logarithm. The prediction is the median, and `sd` the scale."""

    relative = True

    def residual(self, observed: Any, predicted: Any) -> Array:
        return LogNormal().residual(observed, predicted)

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return super().log_density(jnp.log(observed), _log(predicted), sd) - jnp.log(observed)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return predicted * np.exp(sd * stdtrit(self.freedom, share))

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        on_logarithm, on_sd = super().root_information(predicted, sd)
        return on_logarithm / np.maximum(predicted, _TINY), on_sd


class Laplace(Normal):
    """Errors with the density `exp(-|error| / sd) / (2 sd)`, which gives least absolute deviations.

    `sd` is the scale, which is the mean absolute error. The standard deviation is `sqrt(2) sd`.
    """

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return -jnp.abs(observed - predicted) / sd - jnp.log(2 * sd)

    def log_share_below(self, limit: Any, predicted: Any, sd: Any) -> Array:
        z = self.residual(limit, predicted) / sd
        above = jnp.where(z < 0, 0.0, z)  # keeps the unused branch and its derivative finite
        return jnp.where(z < 0, z - math.log(2), jnp.log1p(-jnp.exp(-above) / 2))

    def normal_scores(self, misses: Any) -> np.ndarray:
        return -np.sign(misses) * ndtri_exp(-np.abs(misses) - math.log(2))

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return predicted + sd * laplace_quantile(share)

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return 1 / sd, 1 / sd


class LogLaplace(Laplace):
    """Laplace errors of the logarithm. The prediction is the median, and `sd` is the scale."""

    relative = True

    def residual(self, observed: Any, predicted: Any) -> Array:
        return LogNormal().residual(observed, predicted)

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return super().log_density(jnp.log(observed), _log(predicted), sd) - jnp.log(observed)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return predicted * np.exp(sd * laplace_quantile(share))

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return 1 / (sd * np.maximum(predicted, _TINY)), 1 / sd


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_t_share(freedom: float, z: Any) -> Array:
    tail = jax.scipy.special.betainc(freedom / 2, 0.5, freedom / (freedom + z**2)) / 2
    return jnp.where(z < 0, jnp.log(jnp.maximum(tail, _TINY)), jnp.log1p(-tail))


@_log_t_share.defjvp
def _log_t_share_jvp(freedom: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Written out, since the chain rule through the square is 0 times infinity at z = 0.
    share = _log_t_share(freedom, primals[0])
    return share, jnp.exp(jax.scipy.stats.t.logpdf(primals[0], freedom) - share) * tangents[0]


_TINY = 1e-300


def _log(predicted: Any, xp: Any = jnp) -> Array:
    """Return a logarithm that is finite after an underflow, so that a search can still leave it."""
    return xp.log(xp.where((predicted >= 0) & (predicted < _TINY), _TINY, predicted))


NOISES: Mapping[str, Noise] = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "student-t": StudentT(),
    "log-student-t": LogStudentT(),
    "laplace": Laplace(),
    "log-laplace": LogLaplace(),
}

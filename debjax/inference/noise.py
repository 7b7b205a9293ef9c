"""How a measurement scatters about the model's prediction."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri


@dataclasses.dataclass(frozen=True)
class Noise(abc.ABC):
    """A noise model with the scale `sd`. Every method works element by element."""

    relative: ClassVar[bool]
    """Whether `sd` is a pure number, and measurements must be above 0."""

    @abc.abstractmethod
    def residual(self, observed: Any, predicted: Any) -> Array:
        """The miss, on the scale of `sd`."""

    @abc.abstractmethod
    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        """The log density of a measurement."""

    @abc.abstractmethod
    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The value that this `share` of measurements would fall below."""

    @abc.abstractmethod
    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        """Square roots of a measurement's Fisher information on the prediction and on `sd`."""

    def draw(self, rng: np.random.Generator, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Measurements that could have been made."""
        return self.quantile(rng.uniform(size=predicted.shape), predicted, sd)


class Normal(Noise):
    """An error of the same size whatever the value."""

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
    """An error in proportion to the value: the prediction is the median, `sd` that of the log."""

    relative = True

    def residual(self, observed: Any, predicted: Any) -> Array:
        return jnp.log(observed) - _log(predicted)

    def log_density(self, observed: Any, predicted: Any, sd: Any) -> Array:
        return Normal().log_density(jnp.log(observed), _log(predicted), sd) - jnp.log(observed)

    def quantile(self, share: np.ndarray, predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return predicted * np.exp(sd * ndtri(share))

    def root_information(self, predicted: np.ndarray, sd: np.ndarray) -> tuple[Any, Any]:
        return 1 / (sd * np.maximum(predicted, _TINY)), math.sqrt(2) / sd


_TINY = 1e-300


def _log(predicted: Any) -> Array:
    """Finite for a prediction that has underflowed, so that a search can still leave it."""
    return jnp.log(jnp.where((predicted >= 0) & (predicted < _TINY), _TINY, predicted))


NOISES: Mapping[str, Noise] = {"normal": Normal(), "lognormal": LogNormal()}

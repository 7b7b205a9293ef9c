"""A problem written as a numpyro model. numpyro is slow to import, so import this only on use."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, ImproperUniform, constraints
from scipy import special

from debjax.inference.parameters.free import FreeParameter, FreeParameters, untransform
from debjax.inference.pointwise import finite_or_impossible, log_likelihood_by_point
from debjax.inference.problem import Problem

# Stands in for 0 where a logarithm is taken, so that a prior has its limiting density there.
_NEARLY_ZERO = 1e-300
# The normal scores at which a prior's quantiles are tabulated. They leave 1e-12 in each tail.
_SCORES = np.linspace(-7.0, 7.0, 4097)
# A prior is integrated between these quantiles. They avoid the median, where some have a corner.
_SLICE = np.array([0.40, 0.41])
# The number of Gauss-Legendre nodes in that integral.
_NODES = 16


def sample_sites(problem: Problem) -> Float[Array, " parameters"]:
    """Declare a numpyro site for each parameter and each series, and return the sampled vector."""
    elements = []
    for parameter in problem.free_parameters:
        value: Any = numpyro.sample(parameter.name, _prior_of(parameter))
        value = jnp.asarray(value, float)
        elements.append(jnp.log(value) if parameter.logged else value)
    vector = jnp.stack(elements) if elements else jnp.zeros(0)
    for name, terms in log_likelihood_by_point(problem, vector).items():
        numpyro.factor(f"log_likelihood.{name}", terms)
    return vector


class TruncatedPrior(Distribution):
    """A parameter's prior on its natural scale, cut to its bounds and normalised within them."""

    pytree_aux_fields = ("parameter",)

    def __init__(self, parameter: FreeParameter):
        self.parameter = parameter
        super().__init__()

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The values that the parameter's bounds allow."""
        return _support_of(self.parameter)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the log density at each value, which is minus infinity outside the bounds."""
        value = jnp.asarray(value, float)
        if self.parameter.logged:
            logarithm = jnp.log(jnp.where(value == 0, _NEARLY_ZERO, value))
            log_density = _log_prior(self.parameter, logarithm) - logarithm
        else:
            log_density = _log_prior(self.parameter, value)
        return finite_or_impossible(log_density - _log_mass(self.parameter))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw values by interpolating in a table of quantiles, which JAX cannot compute itself."""
        scores = jax.random.normal(key, sample_shape)
        elements = jnp.interp(scores, _SCORES, _quantile_table(self.parameter))
        values = untransform(elements, self.parameter.logged)
        return jnp.clip(values, self.parameter.lower, self.parameter.upper)


def _prior_of(parameter: FreeParameter) -> Distribution:
    if parameter.prior is None:
        return ImproperUniform(_support_of(parameter), batch_shape=(), event_shape=())
    return TruncatedPrior(parameter)


def _support_of(parameter: FreeParameter) -> constraints.Constraint:
    lower, upper = parameter.lower, parameter.upper
    if math.isfinite(lower) and math.isfinite(upper):
        return constraints.interval(lower, upper)
    if math.isfinite(lower):
        return constraints.greater_than_eq(lower)
    if math.isfinite(upper):
        return constraints.less_than_eq(upper)
    return constraints.real


def _log_prior(parameter: FreeParameter, elements: Array) -> Array:
    """Return the log prior density on the scale of the vector, not normalised for the bounds."""
    log_prior = FreeParameters((parameter,)).log_prior
    return jax.vmap(log_prior)(elements.reshape(-1, 1)).reshape(elements.shape)


@functools.lru_cache(1024)
def _log_mass(parameter: FreeParameter) -> float:
    """Return the logarithm of the probability that the uncut prior gives to the bounds' range.

    Two quantiles of the cut prior enclose a known share of that probability. So a short integral
    of the density between them gives the whole, for a prior of any family.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    with jax.ensure_compile_time_eval():
        first, last = np.asarray(parameter.prior_quantile(_SLICE))
        half_width = (last - first) / 2
        elements = jnp.asarray(first + half_width * (nodes + 1))
        log_densities = np.asarray(_log_prior(parameter, elements))
    weights = weights * half_width / (_SLICE[1] - _SLICE[0])
    return float(np.logaddexp.reduce(log_densities + np.log(weights)))


@functools.lru_cache(1024)
def _quantile_table(parameter: FreeParameter) -> Float[np.ndarray, " scores"]:
    """Return the cut prior's quantiles at `_SCORES`, on the scale of the vector."""
    with jax.ensure_compile_time_eval():
        quantiles = np.asarray(parameter.prior_quantile(special.ndtr(_SCORES)))
    # The lowest quantiles of a very skewed prior round to 0, whose logarithm is not finite.
    return np.maximum(quantiles, math.log(_NEARLY_ZERO)) if parameter.logged else quantiles

"""A mixture of Student-t distributions, fitted to draws, for independence proposals."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from debjax.inference.sampling.target import Points

_DEGREES_OF_FREEDOM = 7.0
# A mixture that is soon replaced is fitted in few iterations, and to few draws.
_ROUGH_ITERATIONS = 15
_ROUGH_DRAWS = 3000
# The last mixture gets more of both.
_THOROUGH_ITERATIONS = 40
_THOROUGH_DRAWS = 12_000
# One wide component over all the draws gives every point some chance of being proposed.
_WIDE_SHARE = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """A mixture of multivariate Student-t distributions.

    Attributes:
        log_weights: The logarithm of each component's weight.
        centres: Each component's location.
        roots: The lower Cholesky factor of each component's scale matrix.
        inverse_roots: The inverses of those factors.
    """

    log_weights: Float[np.ndarray, " components"]
    centres: Float[np.ndarray, "components n"]
    roots: Float[np.ndarray, "components n n"]
    inverse_roots: Float[np.ndarray, "components n n"]

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """Make `count` independent draws."""
        components = np.argmax(
            self.log_weights + rng.gumbel(size=(count, len(self.centres))), axis=1
        )
        offsets = np.matvec(
            self.roots[components], rng.standard_normal((count, self.centres.shape[1]))
        )
        tails = rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM
        return self.centres[components] + offsets / np.sqrt(tails)

    def narrowed(self, share: float) -> "Mixture":
        """Return this mixture with each component this share as wide."""
        return Mixture(
            self.log_weights, self.centres, self.roots * share, self.inverse_roots / share
        )

    def log_components(self, points: Points) -> Float[np.ndarray, "*batch components"]:
        """Return the log of each component's weight times its density, up to one constant."""
        matrix, origins, at_centres = self._whitening
        whitened = (points @ matrix).reshape(*points.shape[:-1], *origins.shape) - origins
        exponent = (_DEGREES_OF_FREEDOM + points.shape[-1]) / 2
        return at_centres - exponent * np.log1p(
            np.einsum("...i,...i", whitened, whitened) / _DEGREES_OF_FREEDOM
        )

    @functools.cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse roots as one matrix, the whitened centres, and each log density there."""
        matrix = self.inverse_roots.reshape(-1, self.centres.shape[1]).T.copy()
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return matrix, np.matvec(self.inverse_roots, self.centres), self.log_weights - log_volumes


def uniform_mixture(covariance: Float[np.ndarray, "n n"], components: int) -> Mixture:
    """Make a mixture of the size that `fit_mixture` gives, with one shape for all components."""
    roots = np.tile(np.linalg.cholesky(covariance), (components + 1, 1, 1))
    return Mixture(np.zeros(components + 1), np.zeros(roots.shape[:2]), roots, np.linalg.inv(roots))


def fit_mixture(
    draws: Float[np.ndarray, "draws n"],
    local: Float[np.ndarray, "n n"],
    components: int,
    rng: np.random.Generator,
    thorough: bool = True,
) -> Mixture:
    """Fit normal components by expectation-maximisation, then give them heavy tails.

    Args:
        draws: Draws from anywhere in the posterior.
        local: The covariance within one mode, which sets the metric and steadies small components.
        components: The number of components, besides the wide one.
        rng: Picks the components' first centres.
        thorough: Whether to take about ten times as long, for a better fit.
    """
    iterations = _THOROUGH_ITERATIONS if thorough else _ROUGH_ITERATIONS
    most = _THOROUGH_DRAWS if thorough else _ROUGH_DRAWS
    root = np.linalg.cholesky(local)
    middle = draws.mean(axis=0)
    x = np.linalg.solve(root, (draws[:: 1 + len(draws) // most] - middle).T).T
    count, size = x.shape
    seeds = x[rng.choice(count, components)]
    shares = np.eye(components)[((x[None] - seeds[:, None]) ** 2).sum(axis=2).argmin(axis=0)].T
    weights, centres, roots = _maximisation_step(x, shares)
    for _ in range(iterations):
        whitened = (x[None] - centres[:, None]) @ np.linalg.inv(roots).transpose(0, 2, 1)
        log_densities = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        shares = softmax(
            log_densities[:, None] - np.einsum("...i,...i", whitened, whitened) / 2, axis=0
        )
        weights, centres, roots = _maximisation_step(x, shares)

    wide = np.linalg.cholesky(2 * x.T @ x / count + np.eye(size) / 10)
    # To propose a small component too often costs little, but too seldom makes a chain stick.
    weights = np.sqrt(weights) / np.sqrt(weights).sum()
    weights = np.append(weights * (1 - _WIDE_SHARE), _WIDE_SHARE)
    centres = np.concatenate([centres, np.zeros((1, size))]) @ root.T + middle
    roots = root @ np.concatenate([roots, wide[None]])
    return Mixture(np.log(weights), centres, roots, np.linalg.inv(roots))


def _maximisation_step(
    x: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Update the weights, centres and roots. Each covariance shrinks towards their average."""
    sizes = shares.sum(axis=1) + 1e-9
    centres = shares @ x / sizes[:, None]
    offsets = x[None] - centres[:, None]
    scatters = (offsets * shares[:, :, None]).transpose(0, 2, 1) @ offsets
    average = scatters.sum(axis=0) / len(x) + 1e-6 * np.eye(x.shape[1])
    strength = 5 * x.shape[1]
    covariances = (scatters + strength * average) / (sizes + strength)[:, None, None]
    return sizes / sizes.sum(), centres, np.linalg.cholesky(covariances)

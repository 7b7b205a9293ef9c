"""A mixture of Student-t distributions, fitted to draws, from which to propose jumps."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from debjax.inference.sampling.target import Points

_FREEDOM = 7.0
# How many iterations, and on how many draws: for a mixture that is soon replaced, and for the last.
_ROUGH, _THOROUGH = (15, 3000), (40, 12_000)
# One wide part over all the draws gives every place some chance of being proposed.
_WIDE_SHARE = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """`roots` are lower Cholesky factors of the parts' scale matrices."""

    log_weights: Float[np.ndarray, " parts"]
    centres: Float[np.ndarray, "parts n"]
    roots: Float[np.ndarray, "parts n n"]
    inverse_roots: Float[np.ndarray, "parts n n"]

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """Independent draws."""
        components = np.argmax(
            self.log_weights + rng.gumbel(size=(count, len(self.centres))), axis=1
        )
        offsets = np.matvec(
            self.roots[components], rng.standard_normal((count, self.centres.shape[1]))
        )
        tails = rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        return self.centres[components] + offsets / np.sqrt(tails)

    def narrowed(self, share: float) -> "Mixture":
        """The same with each part this share as wide."""
        return Mixture(
            self.log_weights, self.centres, self.roots * share, self.inverse_roots / share
        )

    def log_components(self, points: Points) -> Float[np.ndarray, "*batch parts"]:
        """The log of each part's weight times its density, up to one constant."""
        matrix, origins, modes = self._whitening
        whitened = (points @ matrix).reshape(*points.shape[:-1], *origins.shape) - origins
        inverse_temperature = (_FREEDOM + points.shape[-1]) / 2
        return modes - inverse_temperature * np.log1p(
            np.einsum("...i,...i", whitened, whitened) / _FREEDOM
        )

    @functools.cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All the inverse roots as one matrix, the centres after it, and each part's height."""
        matrix = self.inverse_roots.reshape(-1, self.centres.shape[1]).T.copy()
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return matrix, np.matvec(self.inverse_roots, self.centres), self.log_weights - log_volumes


def uniform_mixture(covariance: Float[np.ndarray, "n n"], components: int) -> Mixture:
    """A mixture as large as `fit_mixture` makes, which gives every stride the same shape."""
    roots = np.tile(np.linalg.cholesky(covariance), (components + 1, 1, 1))
    return Mixture(np.zeros(components + 1), np.zeros(roots.shape[:2]), roots, np.linalg.inv(roots))


def fit_mixture(
    draws: Float[np.ndarray, "draws n"],
    local: Float[np.ndarray, "n n"],
    components: int,
    rng: np.random.Generator,
    thorough: bool = True,
) -> Mixture:
    """Fit normal parts by expectation-maximisation, then give them heavy tails.

    Args:
        draws: from anywhere in the posterior.
        local: the covariance within one peak, which sets the metric and steadies small parts.
        components: how many parts, besides the wide one.
        rng: picks the parts' first centres.
        thorough: whether to take ten times as long over it.
    """
    iterations, most = _THOROUGH if thorough else _ROUGH
    root, middle = np.linalg.cholesky(local), draws.mean(axis=0)
    x = np.linalg.solve(root, (draws[:: 1 + len(draws) // most] - middle).T).T
    count, size = x.shape
    seeds = x[rng.choice(count, components)]
    shares = np.eye(components)[((x[None] - seeds[:, None]) ** 2).sum(axis=2).argmin(axis=0)].T
    weights, centres, roots = _maximise(x, shares)
    for _ in range(iterations):
        whitened = (x[None] - centres[:, None]) @ np.linalg.inv(roots).transpose(0, 2, 1)
        log_densities = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        shares = softmax(
            log_densities[:, None] - np.einsum("...i,...i", whitened, whitened) / 2, axis=0
        )
        weights, centres, roots = _maximise(x, shares)

    wide = np.linalg.cholesky(2 * x.T @ x / count + np.eye(size) / 10)
    # Proposing a small part too often costs little; proposing it too seldom makes a chain stick.
    weights = np.sqrt(weights) / np.sqrt(weights).sum()
    weights = np.append(weights * (1 - _WIDE_SHARE), _WIDE_SHARE)
    centres = np.concatenate([centres, np.zeros((1, size))]) @ root.T + middle
    roots = root @ np.concatenate([roots, wide[None]])
    return Mixture(np.log(weights), centres, roots, np.linalg.inv(roots))


def _maximise(x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, centres and roots. Each covariance is drawn a little towards their average."""
    sizes = shares.sum(axis=1) + 1e-9
    centres = shares @ x / sizes[:, None]
    offsets = x[None] - centres[:, None]
    scatters = (offsets * shares[:, :, None]).transpose(0, 2, 1) @ offsets
    average = scatters.sum(axis=0) / len(x) + 1e-6 * np.eye(x.shape[1])
    strength = 5 * x.shape[1]
    covariances = (scatters + strength * average) / (sizes + strength)[:, None, None]
    return sizes / sizes.sum(), centres, np.linalg.cholesky(covariances)

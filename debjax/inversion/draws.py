"""Draws from an inversion's posterior, by numpyro's NUTS in coordinates that the mode whitens."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.infer.hmc import hmc

from debjax.inference.sampling.convergence import Convergence, convergence
from debjax.inversion.mode import Mode, log_density
from debjax.inversion.problem import Inversion
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

CHAINS, LEAST_ESS = 4, 400
_WARM_UP, _BATCH, _MOST_BATCHES = 250, 250, 12
_ACCEPTANCE, _MOST_DOUBLINGS = 0.96, 7


@dataclasses.dataclass(frozen=True)
class Chains:
    """The draws after warm-up, and how well the watched quantities have converged."""

    scores: Float[np.ndarray, "chains draws unknowns"]
    diverging: Bool[np.ndarray, "chains draws"]
    convergence: Convergence


def draw(
    mode: Mode, watch: Callable[[np.ndarray], np.ndarray], seed: int, progress: Progress
) -> Chains:
    """Sample until the quantities that `watch` gives for rows of unknowns have converged."""
    sizes, axes = np.linalg.eigh(mode.information)
    target = jax.device_put((mode.inversion, mode.scores, axes / np.sqrt(sizes)))
    rng = np.random.default_rng(seed)
    starts = [_start(mode, np.asarray(target[2]), rng) for _ in range(CHAINS)]
    progress("Sampling", 0, "compiling")
    states = [_begin(target, z, jax.random.key(rng.integers(2**31))) for z in starts]
    states = [
        _advance(target, states[0])[0],
        *in_parallel(lambda s: _advance(target, s)[0], states[1:]),
    ]
    scores, diverging, watched = [], [], []
    while True:
        states, rows, flags = zip(*in_parallel(lambda s: _advance(target, s), states), strict=True)
        scores.append(np.array(rows))
        diverging.append(np.array(flags))
        watched.append(watch(np.concatenate(rows)).reshape(CHAINS, _BATCH, -1))
        found = convergence(np.concatenate(watched, axis=1))
        done = len(scores) > 1 and not found.lagging(LEAST_ESS).any()
        if done or len(scores) == _MOST_BATCHES:
            return Chains(np.concatenate(scores, 1), np.concatenate(diverging, 1), found)
        share = min(found.least_ess / LEAST_ESS, 0.95)
        progress("Sampling", share, f"{len(scores) * _BATCH} draws in each chain")


def _start(mode: Mode, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point from the normal approximation, drawn in until it is plausible."""
    point, top = rng.standard_normal(len(root)), log_density(mode.inversion, mode.scores)
    while point.any() and not log_density(
        mode.inversion, mode.scores + root @ point
    ) > top - 5 - len(root):
        point = np.where(np.abs(point) < 1e-9, 0.0, 0.7 * point)
    return point


def _sampler(target: Any, point: Array, key: Array) -> tuple[Any, Callable[[Any], Any]]:
    inversion: Inversion = target[0]
    begin, move = hmc(lambda z: -inversion.log_density(target[1] + target[2] @ z), algo="NUTS")
    settings = {"target_accept_prob": _ACCEPTANCE, "max_tree_depth": _MOST_DOUBLINGS}
    return begin(point, _WARM_UP, step_size=0.2, rng_key=key, **settings), move


@eqx.filter_jit
def _begin(target: Any, point: Any, key: Array) -> Any:
    return _sampler(target, point, key)[0]


@eqx.filter_jit
def _advance(target: Any, state: Any) -> tuple[Any, Array, Array]:
    move = _sampler(target, state.z, state.rng_key)[1]

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = move(state)
        return state, (state.z, state.diverging)

    state, (points, diverging) = jax.lax.scan(step, state, length=_BATCH)
    return state, target[1] + points @ jnp.transpose(target[2]), diverging

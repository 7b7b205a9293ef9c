"""Metropolis-Hastings steps, which need no gradient: a random walk, and jumps from a mixture."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import Point, Target


class Path(NamedTuple):
    """Where each step ended, and what happened to its proposal."""

    points: Float[Array, "steps unknowns"]
    accepted: Bool[Array, " steps"]
    failed: Bool[Array, " steps"]


@eqx.filter_jit
def metropolis(
    target: Target,
    start: Point,
    key: PRNGKeyArray,
    stride: Float[Array, "unknowns unknowns"],
    mixture: Mixture,
    jumping: Bool[Array, " steps"],
) -> Path:
    """One step for each of `jumping`: a draw from `mixture` if true, else `stride` times a normal.

    Each leaves the target exactly invariant, however poor the mixture or the stride.
    """
    # Step 0 proposes the start itself, so that the solver is compiled in one place only.
    steps = len(jumping) + 1
    walk_key, jump_key, accept_key = jax.random.split(key, 3)
    strides = (jax.random.normal(walk_key, (steps, len(start))) @ stride.T).at[0].set(0.0)
    thresholds = jnp.log(jax.random.uniform(accept_key, (steps,)))

    def step(state: tuple[Point, Array], move: tuple[Array, ...]) -> tuple[tuple, Path]:
        (point, height), (jump, landing, offset, threshold) = state, move
        proposal = jnp.where(jump, landing, point + offset)
        proposed, failed = target(proposal)
        bias = jnp.where(jump, mixture.log_density(proposal) - mixture.log_density(point), 0.0)
        accepted = threshold < proposed - height - bias
        point = jnp.where(accepted, proposal, point)
        return (point, jnp.where(accepted, proposed, height)), Path(point, accepted, failed)

    moves = jnp.append(False, jumping), mixture.draw(jump_key, steps), strides, thresholds
    _, path = jax.lax.scan(step, (start, jnp.asarray(-jnp.inf)), moves)
    return Path(*(column[1:] for column in path))

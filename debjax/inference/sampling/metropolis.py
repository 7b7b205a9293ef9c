"""Metropolis-Hastings steps, which need no gradient: a random walk, and jumps from a mixture."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import Key, Point, Target


def alternating(steps: int) -> Bool[np.ndarray, " steps"]:
    """Strides and jumps in turn, for one compiled call."""
    return np.arange(steps) % 2 == 1


class Moves(NamedTuple):
    """How to propose.

    Attributes:
        mixture: jumps are drawn from it, and a stride takes the shape of a part nearby.
        reach: a long stride's length, as a share of that part's spread.
        jumping: which steps are jumps.
        power: the target's density is raised to it.
    """

    mixture: Mixture
    reach: Float[np.ndarray, ""]
    jumping: Bool[np.ndarray, " steps"]
    power: Float[np.ndarray, ""]


class Path(NamedTuple):
    """Where each step ended, and what happened to its proposal."""

    points: Float[Array, "steps unknowns"]
    accepted: Bool[Array, " steps"]
    failed: Bool[Array, " steps"]


@eqx.filter_jit
def metropolis(target: Target, start: Point, key: Key, moves: Moves) -> Path:
    """Take the steps. Each leaves the powered target exactly invariant, whatever the mixture."""
    mixture, roots = moves.mixture, jnp.asarray(moves.mixture.roots)
    # Step 0 proposes the start itself, so that the solver is compiled in one place only.
    steps = len(moves.jumping) + 1
    stride_key, length_key, part_key, jump_key, accept_key = jax.random.split(key, 5)
    # Some strides are much shorter, for where the posterior is thinner than any part.
    lengths = moves.reach * 2 ** jax.random.uniform(length_key, (steps, 1), minval=-2.5, maxval=1)
    plan: Any = (
        jnp.append(False, moves.jumping),
        mixture.draw(jump_key, steps),
        lengths * jax.random.normal(stride_key, (steps, len(start))).at[0].set(0.0),
        jax.random.gumbel(part_key, (steps, len(roots))),
        jnp.log(jax.random.uniform(accept_key, (steps,))),
    )

    def step(state: tuple[Point, Array], planned: tuple[Array, ...]) -> tuple[tuple, Path]:
        (point, height), (jump, landing, stride, gumbels, threshold) = state, planned
        here = mixture.log_parts(point)
        part = jnp.argmax(here + gumbels)
        proposal = jnp.where(jump, landing, point + roots[part] @ stride)
        proposed, failed = target(proposal)
        there = mixture.log_parts(proposal)
        # A jump back has the mixture's density; a stride back must first choose the same part.
        back = jax.nn.logsumexp(here) - jax.nn.logsumexp(there)
        back += jnp.where(jump, 0.0, there[part] - here[part])
        accepted = threshold < moves.power * (proposed - height) + back
        point = jnp.where(accepted, proposal, point)
        return (point, jnp.where(accepted, proposed, height)), Path(point, accepted, failed)

    _, path = jax.lax.scan(step, (start, jnp.asarray(-jnp.inf)), plan)
    return Path(*(column[1:] for column in path))

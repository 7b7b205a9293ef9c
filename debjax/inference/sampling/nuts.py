"""One transition of numpyro's NUTS, in a form that can be saved and carried on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from debjax.inference.curvature import Matrix
from debjax.inference.sampling.target import Key, Point, Target

WARM_UP = 75
"""Transitions in which a chain adapts its step size."""

# On a grid each gradient is costly, so the steps are longer.
_ACCEPTANCE, _ACCEPTANCE_ON_A_GRID = 0.9, 0.8
# Jumps cross a posterior of few unknowns more cheaply than long trajectories do.
_MOST_DOUBLINGS, _DOUBLINGS_BESIDE_JUMPS, _FEW_UNKNOWNS = 8, 5, 16


class Chain(NamedTuple):
    """A chain between transitions. `adaptation` is numpyro's state of dual averaging."""

    point: Point
    transitions: Int[Array, ""]
    adaptation: Any


class Transition(NamedTuple):
    """A transition's statistics, under ArviZ's names where it has them."""

    lp: Float[Array, ""]
    diverging: Array
    n_steps: Int[Array, ""]
    acceptance_rate: Float[Array, ""]
    energy: Float[Array, ""]
    step_size: Float[Array, ""]
    failed_solves: Int[Array, ""]

    @classmethod
    def none(cls, chains: int) -> "Transition":
        """No transitions yet of each chain, in a type that any later ones will promote."""
        columns: Any = [np.zeros((chains, 0), bool)] * len(cls._fields)
        return cls(*columns)


def start_chain(point: Point, covariance: Matrix) -> Chain:
    """A chain at `point`, whose inverse mass matrix is `covariance`."""
    state, _ = _begin(lambda z: z.sum(), point, jnp.zeros(()), point, covariance, jax.random.key(0))
    return Chain(jnp.asarray(point), state.i, state.adapt_state._replace(rng_key=None))


@eqx.filter_jit
def nuts(target: Target, chain: Chain, key: Key, jumps: bool) -> tuple[Chain, Transition]:
    """Move `chain` once. A failed solve ends the trajectory, as a divergence does."""
    failures = jax.new_ref(jnp.zeros((), int))

    def potential(point: Point) -> Array:
        height, failed = target(point)
        failures[...] += failed
        return -height

    # The point may have jumped since the last transition, so its energy is computed afresh.
    energy, gradient = jax.value_and_grad(potential)(chain.point)
    covariance = chain.adaptation.inverse_mass_matrix
    acceptance = _ACCEPTANCE_ON_A_GRID if target.problem.has_grid else _ACCEPTANCE
    short = jumps and len(chain.point) <= _FEW_UNKNOWNS
    depth = _DOUBLINGS_BESIDE_JUMPS if short else _MOST_DOUBLINGS
    state, move = _begin(
        potential, chain.point, energy, gradient, covariance, key, acceptance, depth
    )
    adaptation = chain.adaptation._replace(rng_key=state.adapt_state.rng_key)
    state = move(state._replace(i=chain.transitions, adapt_state=adaptation))
    return Chain(state.z, state.i, state.adapt_state._replace(rng_key=None)), Transition(
        -state.potential_energy,
        state.diverging,
        state.num_steps,
        state.accept_prob,
        state.energy,
        chain.adaptation.step_size,
        failures[...],
    )


def _begin(
    potential: Any,
    point: Point,
    energy: Array,
    gradient: Point,
    covariance: Any,
    key: Key,
    acceptance: float = _ACCEPTANCE,
    depth: int = _MOST_DOUBLINGS,
) -> tuple[Any, Any]:
    begin, move = hmc(potential, algo="NUTS")
    state = begin(
        ParamInfo(point, energy, gradient),
        WARM_UP,
        step_size=0.1,
        inverse_mass_matrix=covariance,
        adapt_mass_matrix=False,
        dense_mass=True,
        target_accept_prob=acceptance,
        max_tree_depth=depth,
        rng_key=key,
    )
    return state, move

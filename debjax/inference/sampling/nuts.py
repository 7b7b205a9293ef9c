"""One transition of numpyro's NUTS for some chains, in a form that can be saved and carried on."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.bounds import CentredBox
from debjax.inference.curvature import Matrix
from debjax.inference.density import Density
from debjax.inference.sampling.target import Point, Target
from debjax.numerics.batching import map_rows

WARM_UP = 75
"""Transitions in which a chain adapts its step size."""

_FIRST_STEP = 0.1
# On a grid each gradient is costly, so the steps are longer.
_ACCEPTANCE, _ACCEPTANCE_ON_A_GRID = 0.9, 0.8
# Jumps cross a posterior of few unknowns more cheaply than long trajectories do.
_MOST_DOUBLINGS, _DOUBLINGS_BESIDE_JUMPS, _FEW_UNKNOWNS = 8, 5, 16


class Chain(NamedTuple):
    """A chain between transitions, or several along a leading axis.

    Attributes:
        root: the lower Cholesky factor of the inverse mass matrix.
        averaging: numpyro's state of dual averaging, which adapts the logarithm of the step size.
    """

    point: Point
    root: Matrix
    step_size: Any
    averaging: tuple[Any, ...]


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


def start_chains(points: Float[np.ndarray, "chains unknowns"], covariance: Matrix) -> Chain:
    """A chain at each of the `points`, whose inverse mass matrix is the `covariance`."""
    zeros, roots = (
        np.zeros(len(points)),
        np.tile(np.linalg.cholesky(covariance), (len(points), 1, 1)),
    )
    # As in Stan, the averaging is drawn towards a step ten times the first.
    averaging = zeros, zeros, zeros, zeros.astype(int), zeros + math.log(10 * _FIRST_STEP)
    return Chain(points, roots, zeros + _FIRST_STEP, averaging)


class Nuts:
    """Moves a batch of chains, whose gradients share SIMD lanes."""

    def __init__(self, target: Target, jumps: bool):
        problem, self.target = target.problem, target
        short = jumps and len(problem.unknowns) <= _FEW_UNKNOWNS
        acceptance = _ACCEPTANCE_ON_A_GRID if problem.has_grid else _ACCEPTANCE
        depth = _DOUBLINGS_BESIDE_JUMPS if short else _MOST_DOUBLINGS
        arrays, static = eqx.partition((problem.density, target.box), eqx.is_array)
        self._fixed = *eqx.combine(jax.device_put(arrays), static), acceptance, depth

    def __call__(
        self, chains: Chain, keys: Int[np.ndarray, "chains 2"]
    ) -> tuple[Chain, Transition]:
        """Move each chain once. A failed solve ends a trajectory, as a divergence does."""
        chains, transition, ends = jax.device_get(_transitions(*self._fixed, chains, keys))
        failed = np.zeros(len(keys), int)
        if transition.diverging.any():
            failed = self.target(ends)[1].any(axis=1).astype(int)
        return chains, transition._replace(failed_solves=failed)


@eqx.filter_jit
def _transitions(
    density: Density, box: CentredBox, acceptance: float, depth: int, chains: Chain, keys: Any
) -> tuple[Chain, Transition, Float[Array, "chains 2 unknowns"]]:
    """Also returns both ends of each trajectory, at one of which any failure lies."""
    from numpyro.infer import hmc_util  # slow to import, and only sampling needs it

    @jax.jit  # traced once for the start and for the steps
    def potential(point: Array) -> Array:
        return -density(box.inside(point)).log_density - box.log_volume(point)

    def move(row: tuple[Chain, Array]) -> tuple[Chain, Transition, Array]:
        chain, (momentum_key, tree_key) = row[0], jax.random.split(row[1])
        # In whitened coordinates about the chain's point, the mass matrix is the identity.
        mass, origin = jnp.ones(len(chain.point)), jnp.zeros(len(chain.point))

        def point_at(z: Array) -> Array:
            return chain.point + chain.root @ z

        kinetic = hmc_util.euclidean_kinetic_energy
        begin, leapfrog = hmc_util.velocity_verlet(lambda z: potential(point_at(z)), kinetic)
        # The point may have jumped since the last transition, so its energy is computed afresh.
        state = begin(origin, jax.random.normal(momentum_key, origin.shape))
        tree: Any = hmc_util.build_tree(
            leapfrog, kinetic, state, mass, chain.step_size, tree_key, max_tree_depth=depth
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        averaging = hmc_util.dual_averaging()[1](acceptance - accepted, chain.averaging)
        latest, average, _, count, _ = averaging
        adapted = jnp.exp(jnp.where(count < WARM_UP, latest, average))
        step_size = jnp.where(count <= WARM_UP, adapted, chain.step_size)
        transition = Transition(
            lp=-tree.z_proposal_pe,
            diverging=tree.diverging,
            n_steps=tree.num_proposals,
            acceptance_rate=accepted,
            energy=tree.z_proposal_energy,
            step_size=chain.step_size,
            failed_solves=jnp.zeros((), int),
        )
        moved = Chain(point_at(tree.z_proposal), chain.root, step_size, averaging)
        return moved, transition, jnp.stack([point_at(tree.z_left), point_at(tree.z_right)])

    return map_rows(move, (chains, keys), density.lanes)

"""One transition of numpyro's NUTS for some chains, in a form that can be saved and carried on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from debjax.inference.density import Density
from debjax.inference.parameters.transforms import CentredBijector
from debjax.inference.programs import Program
from debjax.inference.sampling.target import UnconstrainedPosterior
from debjax.inference.uncertainty.fisher import Matrix

WARM_UP = 75
"""Transitions in which a chain adapts its step size."""

_FIRST_STEP = 0.1
# On a grid each gradient is costly, so the steps are longer.
_ACCEPTANCE, _ACCEPTANCE_ON_A_GRID = 0.9, 0.8
# Jumps cross a posterior of few unknowns more cheaply than long trajectories do.
_MAX_TREE_DEPTH, _TREE_DEPTH_WITH_JUMPS, _FEW_UNKNOWNS = 8, 4, 16


class ChainState(NamedTuple):
    """Some chains between transitions, along a leading axis.

    Attributes:
        averaging: numpyro's state of dual averaging, which adapts the logarithm of the step size.
    """

    point: Float[np.ndarray, "chains unknowns"]
    step_size: Float[np.ndarray, " chains"]
    averaging: Float[np.ndarray, "chains 5"]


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


def start_chains(points: Float[np.ndarray, "chains unknowns"]) -> ChainState:
    """A chain at each of the `points`."""
    # As in Stan, the averaging is drawn towards a step ten times the first.
    averaging = np.tile([0, 0, 0, 0, math.log(10 * _FIRST_STEP)], (len(points), 1))
    return ChainState(points, np.full(len(points), _FIRST_STEP), averaging)


class Nuts:
    """Moves chains, whose inverse mass matrix is the `covariance`. They share SIMD lanes."""

    def __init__(self, target: UnconstrainedPosterior, covariance: Matrix, jumps: bool):
        problem, self.target = target.problem, target
        short = jumps and len(problem.free_parameters) <= _FEW_UNKNOWNS
        acceptance = _ACCEPTANCE_ON_A_GRID if problem.has_grid else _ACCEPTANCE
        depth = _TREE_DEPTH_WITH_JUMPS if short else _MAX_TREE_DEPTH
        shared = (
            problem.density,
            target.transform,
            np.linalg.cholesky(covariance),
            acceptance,
            depth,
        )
        self._program = Program(_transition, shared, target.batch_size)

    def __call__(
        self, chains: ChainState, noise: Float[np.ndarray, "chains _"]
    ) -> tuple[ChainState, Transition]:
        """Move each chain once. A failed solve ends a trajectory, as a divergence does."""
        chains, transition, ends = self._program(np.column_stack([*chains, noise]), threads=False)
        failed = np.zeros(len(noise), int)
        if transition.diverging.any():
            failed = self.target(ends)[1].any(axis=1).astype(int)
        return chains, transition._replace(failed_solves=failed)


def draw_noise(rng: np.random.Generator, size: int) -> Float[np.ndarray, " _"]:
    """All that is random in one transition: a momentum, and the two words of a JAX key."""
    return np.append(rng.standard_normal(size), rng.integers(2**32, size=2))


def _transition(
    shared: tuple[Density, CentredBijector, Array, float, int], row: Float[Array, " _"]
) -> tuple[Any, Transition, Float[Array, "2 unknowns"]]:
    """The `row` is a chain and then its noise. Any failure is at one of the two ends returned."""
    from numpyro.infer import hmc_util  # slow to import, and only sampling needs it

    density, transform, root, acceptance, depth = shared
    point, (step,), averaging, momentum, key = jnp.split(
        row, np.cumsum([len(root), 1, 5, len(root)])
    )

    # In whitened coordinates about the chain's point, the mass matrix is the identity.
    def point_at(z: Array) -> Array:
        return point + root @ z

    def energy(point: Array) -> Array:
        return -density(transform.forward(point)).log_density - transform.log_det_jacobian(point)

    # The gradient is traced once, for the start and for the steps.
    with_slope = jax.jit(jax.value_and_grad(energy))
    potential = jax.custom_vjp(lambda point: with_slope(point)[0])
    potential.defvjp(with_slope, lambda slope, weight: (weight * slope,))
    kinetic, mass = hmc_util.euclidean_kinetic_energy, jnp.ones_like(point)
    begin, leapfrog = hmc_util.velocity_verlet(lambda z: potential(point_at(z)), kinetic)
    # The point may have jumped since the last transition, so its energy is computed afresh.
    start, key = begin(jnp.zeros_like(point), momentum), key.astype(jnp.uint32)
    tree: Any = hmc_util.build_tree(leapfrog, kinetic, start, mass, step, key, max_tree_depth=depth)

    accepted = tree.sum_accept_probs / tree.num_proposals
    averaging = hmc_util.dual_averaging()[1](acceptance - accepted, tuple(averaging))
    latest, average, _, count, _ = averaging
    adapted = jnp.exp(jnp.where(count < WARM_UP, latest, average))
    step_size = jnp.where(count <= WARM_UP, adapted, step)
    moved: Any = point_at(tree.z_proposal), step_size, jnp.stack(averaging)
    transition = Transition(
        lp=-tree.z_proposal_pe,
        diverging=tree.diverging,
        n_steps=tree.num_proposals,
        acceptance_rate=accepted,
        energy=tree.z_proposal_energy,
        step_size=step,
        failed_solves=jnp.zeros((), int),
    )
    ends = jnp.stack([point_at(tree.z_left), point_at(tree.z_right)])
    return ChainState(*moved), transition, ends

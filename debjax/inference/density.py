"""A problem's log density as a pytree of arrays, which is all that its compiled programs see."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from debjax.inference.block import Block, Outcome, Values
from debjax.inference.parameters.free import LogPrior, Vector, untransform
from debjax.inference.stacking import Stack
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.support.trees import take


class Outcomes(NamedTuple):
    """The model against all the data. `log_density` is minus infinity where a solve failed."""

    log_density: Float[Array, ""]
    status: Int[Array, ""]
    log_prior: Float[Array, " parameters"]
    stacks: list[Outcome]


class Derivatives(NamedTuple):
    """Forward derivatives of `Outcomes`. A stack's are by each block's own parameters.

    Attributes:
        points: of each stack's predictions and `sd`.
        totals: of each stack's log likelihoods.
        prior: the first and the second derivative of each parameter's log prior.
    """

    points: list[Float[Array, "blocks 2 points own"]]
    totals: list[Float[Array, "blocks own"]]
    prior: Float[Array, "2 parameters"]


class Density(eqx.Module):
    """The log density of a problem's vector.

    Attributes:
        stacks: the experiments and their data.
        prior: the priors and bounds.
        integrator: the solver and its tolerance.
        vectorised: whether a stack's solves run under `vmap`, which pays if LLVM lowers them.
    """

    stacks: tuple[Stack, ...]
    prior: LogPrior
    integrator: Integrator
    vectorised: bool = eqx.field(static=True)

    def __call__(self, vector: Vector) -> Outcomes:
        """Solve every experiment, and compare it with the data."""
        return self._summed(vector, self.over_blocks(Block.outcome, vector))

    def with_jacobians(self, vector: Vector) -> tuple[Outcomes, Derivatives]:
        """Evaluate with forward derivatives, which cost a solve for each parameter of a run."""

        def of_block(block: Block, own: Array, logged: Array) -> Any:
            return _with_jacobians(block, own, logged, self.integrator)

        def first(vector: Array) -> Array:
            # Each term of the prior depends on its own parameter alone.
            return jax.jvp(self.prior, (vector,), (jnp.ones_like(vector),))[1]

        pairs = [stack.map(of_block, jnp.asarray(vector), self.vectorised) for stack in self.stacks]
        prior = jnp.stack(jax.jvp(first, (vector,), (jnp.ones_like(vector),)))
        derivatives = Derivatives([one[0][0] for one in pairs], [one[0][1] for one in pairs], prior)
        return self._summed(vector, [one[1] for one in pairs]), derivatives

    def over_blocks(
        self, function: Callable[[Block, Values, Integrator], Any], vector: Vector
    ) -> list[Any]:
        """Apply a function to each block. The results are stacked, in a list of the stacks."""

        def of_block(block: Block, own: Array, logged: Array) -> Any:
            return function(block, untransform(own, logged), self.integrator)

        return [stack.map(of_block, jnp.asarray(vector), self.vectorised) for stack in self.stacks]

    def forward_only(self) -> Self:
        """Copy the density for programs that take no derivative in reverse mode."""
        return dataclasses.replace(self, integrator=self.integrator.forward_only())

    def _summed(self, vector: Vector, outcomes: list[Outcome]) -> Outcomes:
        log_prior = self.prior(vector)
        total = log_prior.sum() + sum(one.total.sum() for one in outcomes)
        status = jnp.array([one.status.max() for one in outcomes]).max()
        sound = jnp.isfinite(total) & (status == Status.OK)
        return Outcomes(jnp.where(sound, total, -jnp.inf), status, log_prior, outcomes)


def _with_jacobians(
    block: Block, own: Array, logged: Array, integrator: Integrator
) -> tuple[tuple[Array, Array], Outcome]:
    """Differentiate a block's predictions and total by its `own` part of the vector."""
    count = block.numbers.solved

    def at(of_solve: Array, of_series: Array) -> tuple[tuple[Array, Array], Outcome]:
        parts = untransform(of_solve, logged[:count]), untransform(of_series, logged[count:])
        outcome = block.outcome_by_parts(*parts, integrator)
        return (outcome.points[:2], outcome.total), outcome

    def with_jacobians_by_solve(of_series: Array) -> Any:
        derivatives, outcome = jax.jacfwd(at, has_aux=True)(own[:count], of_series)
        return (outcome.points[:2], outcome.total), (derivatives, outcome)

    if count == len(own):
        return with_jacobians_by_solve(own[count:])[1]
    if count == 0:
        return jax.jacfwd(at, 1, has_aux=True)(own[:0], own)
    # One derivative is taken inside the other, so that they share the solve of the values.
    by_series, (by_solve, outcome) = jax.jacfwd(with_jacobians_by_solve, has_aux=True)(own[count:])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), by_solve, by_series), outcome


def obstacle_to_lowering(stacks: tuple[Stack, ...], integrator: Integrator) -> str | None:
    """Return why XLA runs the solves of these stacks, or `None` if LLVM does."""
    return integrator.obstacle or eqx.filter_eval_shape(_obstacle, stacks, integrator)


@eqx.filter_jit  # which remembers the answer for each kind of problem
def _obstacle(stacks: tuple[Stack, ...], integrator: Integrator) -> str | None:
    for stack in stacks:
        arrays, static = eqx.partition(stack.blocks, eqx.is_array)
        block = eqx.combine(take(arrays, 0), static)
        if reason := block.obstacle(jnp.ones(stack.places.shape[1]), integrator):
            return reason
    return None

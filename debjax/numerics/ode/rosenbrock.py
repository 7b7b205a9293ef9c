"""Rodas4, a Rosenbrock method for stiff systems, as a diffrax solver."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from debjax.numerics.linear import factorise

# The method RODAS of Hairer and Wanner, Solving Ordinary Differential Equations II.
_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
# fmt: off
_STATE_WEIGHTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLING_WEIGHTS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)
_DENSE_WEIGHTS = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)
# fmt: on


class _CubicInterpolation(diffrax.AbstractLocalInterpolation):
    """The dense output of one step: the chord between its ends, plus a cubic correction."""

    t0: Any
    t1: Any
    y0: PyTree
    y1: PyTree
    bends: tuple[PyTree, PyTree]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)

        def blend(y0: Array, y1: Array, a: Array, b: Array) -> Array:
            return (1 - s) * y0 + s * (y1 + (1 - s) * (a + s * b))

        return jax.tree.map(blend, self.y0, self.y1, *self.bends)


class Rodas4(diffrax.AbstractAdaptiveSolver):
    r"""A stiffly accurate Rosenbrock method of order 4, with dense output of order 3.

    It is the method RODAS of Hairer and Wanner, *Solving Ordinary Differential Equations II*, as a
    diffrax solver for an `ODETerm`. It takes no arguments. With the Jacobian :math:`J = \partial f
    / \partial y` at the start of a step :math:`h`, each of six stages solves

    .. math::

        (I / (\gamma h) - J)\,k_i = f(t + c_i h,\ y + \sum_j a_{ij} k_j)
        + \sum_j C_{ij} k_j / h + d_i h\,\partial f / \partial t

    There is no Newton iteration, so neither a step nor its derivative can raise. Use it with an
    adaptive step size controller: its error estimate also guards the linear solves.

    Examples:
        >>> solution = diffrax.diffeqsolve(
        ...     diffrax.ODETerm(lambda t, y, args: -1e6 * (y - jnp.cos(t))),
        ...     Rodas4(), t0=0.0, t1=1.0, dt0=None, y0=0.0,
        ...     stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
        ... )
        >>> round(float(solution.ys[0]), 4)
        0.5403
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _CubicInterpolation]] = _CubicInterpolation

    def order(self, terms: Any) -> int:
        """Return the order of convergence, which is 4 for any `terms`."""
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        """Return `None` for the solver's state, since nothing is carried between steps."""

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        """Return the vector field of `terms` at the time `t0` and state `y0`, shaped as `y0`."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        """Take one step. diffrax calls this method.

        Args:
            terms: The `diffrax.ODETerm` that holds the vector field.
            t0: The time at the start of the step.
            t1: The time at its end.
            y0: The state at `t0`, as any pytree of arrays.
            args: The last argument of the vector field.
            solver_state: Not used.
            made_jump: Not used.

        Returns:
            The state at `t1` and an estimate of its absolute error, both shaped as `y0`; the data
            for dense output; `None` for the solver's state; and `diffrax.RESULTS.successful`.
        """
        start, unravel = ravel_pytree(y0)
        inverse_step = 1 / terms.contr(t0, t1)  # signed, for solves that run backwards in time

        @jax.jit  # traced once for all stages
        def field(t: Array, y: Float[Array, " n"]) -> Float[Array, " n"]:
            return ravel_pytree(terms.vf(t, unravel(y), args))[0]

        t0, duration = jnp.asarray(t0, float), t1 - t0
        jacobian = jax.jacfwd(field, argnums=1)(t0, start)
        time_term = duration * jax.jacfwd(field, argnums=0)(t0, start)
        matrix = jnp.eye(len(start)) * (inverse_step / _GAMMA) - jacobian
        solve = factorise(matrix)

        stages: list[Array] = []
        right_sides: list[Array] = []
        point = start
        for node, state_weights, coupling, time_weight in zip(
            _NODES, _STATE_WEIGHTS, _COUPLING_WEIGHTS, _TIME_WEIGHTS, strict=True
        ):
            point = start + _combine(state_weights, stages)
            right_side = (
                field(t0 + node * duration, point) + _combine(coupling, stages) * inverse_step
            )
            right_sides.append(right_side + time_weight * time_term if time_weight else right_side)
            stages.append(solve(right_sides[-1]))

        # In place of pivoting, the linear solve's own error counts as the step's. A small pivot
        # then rejects the step, and a shorter one has a heavier diagonal.
        residual = jnp.abs(solve(right_sides[0] - matrix @ stages[0]))
        error = stages[-1] + jnp.where(stages[-1] < 0, -residual, residual)

        y1 = unravel(point + stages[-1])
        bends = tuple(unravel(_combine(weights, stages[:-1])) for weights in _DENSE_WEIGHTS)
        dense = {"y0": y0, "y1": y1, "bends": bends}
        return y1, unravel(error), dense, None, diffrax.RESULTS.successful


def _combine(weights: Sequence[float], stages: Sequence[Array]) -> Any:
    return sum(weight * stage for weight, stage in zip(weights, stages, strict=True))

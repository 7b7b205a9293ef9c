"""The choice of solver, tolerance and step limit."""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import numpy as np
import optimistix as optx

from debjax.errors import InputError
from debjax.numerics.llvm import machine_obstacle
from debjax.numerics.ode.cfl import CflSolver
from debjax.numerics.ode.rosenbrock import Rodas4

TIGHTEST_TOLERANCE = 1e-12
MOST_STEPS = 2**21


class Integrator(eqx.Module):
    """The settings of a solve: the method, its tolerance and its step limit.

    Attributes:
        solver: An adaptive diffrax solver. One without an error estimate gets it by step doubling.
        tolerance: The relative error allowed in one step.
        max_steps: The number of steps that may be attempted, beyond one for each stop time. It is
            at least a default that grows as the tolerance tightens, and at most `MOST_STEPS`.
        refinements: The number of times that each cell of the model's grids is cut in two.
        obstacle: The reason why no loop may be lowered with LLVM, or `None` if any may be.
        reversible: Whether solves can be differentiated in reverse mode. Without that, forward
            derivatives compile sooner and need no memory for a record of the steps.
    """

    solver: diffrax.AbstractSolver
    tolerance: Any
    max_steps: Any
    refinements: int = eqx.field(static=True)
    obstacle: str | None = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)

    def __init__(
        self,
        tolerance: float,
        solver: diffrax.AbstractSolver | None = None,
        max_steps: int = 0,
        refinements: int = 0,
        reversible: bool = True,
    ):
        self.refinements = refinements
        self.obstacle = machine_obstacle()
        self.reversible = reversible
        if solver is None:
            solver = Rodas4()
        if not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(
                f"the solver must be a diffrax solver such as Tsit5(), not {solver!r}."
            )
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)  # estimates the error from two half steps
        self.tolerance = np.asarray(tolerance, float)
        self.solver = _prepared(solver, self.tolerance)
        default_limit = 2 ** round(14 + math.log2(1e-6 / min(tolerance, 1e-6)) / 4)
        if not isinstance(self.solver, Rodas4):
            default_limit *= 4 if self.is_explicit else 8
        limit = min(max(max_steps, default_limit), MOST_STEPS)
        # Only a record of the steps has the limit for its shape, and so needs it while compiling.
        self.max_steps = limit if reversible else np.asarray(limit)

    @property
    def is_explicit(self) -> bool:
        """Whether this is the solver of grids and cohorts, whose runs never share SIMD lanes."""
        return isinstance(self.solver, CflSolver)

    def at(self, tolerance: float) -> "Integrator":
        """Return a reversible copy at another tolerance. A looser one needs no new compilation."""
        tolerance = max(tolerance, TIGHTEST_TOLERANCE)
        return Integrator(tolerance, self.solver, self.max_steps, self.refinements)

    def forward_only(self) -> "Integrator":
        """Return a copy for programs that take no derivative in reverse mode."""
        tolerance = float(self.tolerance)
        return Integrator(
            tolerance, self.solver, self.max_steps, self.refinements, reversible=False
        )

    def finer(self) -> "Integrator":
        """Return a reversible copy with each grid cell cut in two, and twice the step limit."""
        return Integrator(
            float(self.tolerance),
            self.solver,
            max_steps=2 * self.max_steps,
            refinements=self.refinements + 1,
        )

    def with_enough_steps[T](
        self, attempt: Callable[["Integrator"], T], near_limit: Callable[[T, int], bool]
    ) -> tuple["Integrator", T]:
        """Repeat `attempt` with eight times the step limit for as long as it is `near_limit`.

        Returns:
            The last integrator and its result. The limit is never raised above `MOST_STEPS`.
        """
        result = attempt(self)
        if self.max_steps >= MOST_STEPS or not near_limit(result, self.max_steps):
            return self, result
        larger = Integrator(
            float(self.tolerance),
            self.solver,
            max_steps=8 * self.max_steps,
            refinements=self.refinements,
        )
        return larger.with_enough_steps(attempt, near_limit)


def require_tolerance(tolerance: float) -> float:
    """Return the `tolerance`, or raise an `InputError` if it is outside the supported range."""
    if not TIGHTEST_TOLERANCE <= tolerance <= 1e-2:
        raise InputError(
            f"the tolerance must be from {TIGHTEST_TOLERANCE:g} to 0.01, not {tolerance:g}."
        )
    return tolerance


def _prepared(solver: Any, tolerance: np.ndarray) -> Any:
    """Fill in the settings that `diffeqsolve` fills in only for a solver that is not wrapped."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_prepared(solver.solver, tolerance))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The only loop over stages that can be differentiated in both modes.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            solver,
            (tolerance, tolerance, optx.max_norm),
        )
    return solver

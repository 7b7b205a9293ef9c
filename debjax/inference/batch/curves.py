"""A curve as a compiled function of its parameters, of some given numbers and of its abscissae."""

import abc
import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.formulas import Formula
from debjax.inference.derived import Quantity, quantity_values
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import Problem
from debjax.inference.programs import Program, Vectors
from debjax.numerics.guards import guarded
from debjax.numerics.llvm import LANES
from debjax.simulation.solve import solve

type Given = Float[Array, " given"]
type Rows = Float[np.ndarray, "count points"]


class BatchCurve(eqx.Module):
    """What a batch fits. Its numbers that differ between data sets, but are known, are *given*."""

    @property
    @abc.abstractmethod
    def free_parameters(self) -> FreeParameters:
        """What each fit estimates, with the bounds and any priors."""

    @property
    def in_lanes(self) -> bool:
        """Whether several evaluations gain by running side by side."""
        return True

    @abc.abstractmethod
    def at(self, vector: Array, given: Given, x: Array) -> Float[Array, " points"]:
        """Compute the curve at `x`, which is in rising order. It is NaN if that fails."""

    def derived(self, vector: Array, given: Given) -> Float[Array, " quantities"]:
        """Compute the quantities that are reported beside the parameters."""
        return jnp.zeros(0)


class TimeCurve(BatchCurve):
    """The one series of a problem that has one experiment, as a function of time.

    Attributes:
        problem: the model, its solver and what is observed. Its own data are not used.
        given_names: the experiment's fixed names that each data set has its own value for.
        quantities: the derived quantities.
    """

    problem: Problem
    given_names: tuple[str, ...] = eqx.field(static=True)
    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    _in_lanes: bool = eqx.field(static=True)

    def __init__(
        self, problem: Problem, given_names: tuple[str, ...], quantities: tuple[Quantity, ...]
    ):
        self.problem = problem.with_integrator(problem.integrator.forward_only())
        self.given_names, self.quantities = given_names, quantities
        self._in_lanes = problem.in_lanes

    @property
    def free_parameters(self) -> FreeParameters:
        return self.problem.free_parameters

    @property
    def in_lanes(self) -> bool:
        return self._in_lanes

    def at(self, vector: Array, given: Given, x: Array) -> Float[Array, " points"]:
        problem = self._with(given)
        (experiment,), (series,) = problem.experiments, problem.observations
        constants = experiment.constants(self.free_parameters.untransform(vector))
        (run,) = solve([experiment.run(constants, problem.integrator)], [x], problem.integrator)
        return jnp.where(run.ok, series.predict(experiment.scope(constants, run))[0], jnp.nan)

    def derived(self, vector: Array, given: Given) -> Float[Array, " quantities"]:
        return quantity_values(self._with(given), vector, self.quantities)

    def _with(self, given: Given) -> Problem:
        (experiment,) = self.problem.experiments
        own = {name: given[i] for i, name in enumerate(self.given_names)}
        experiment = dataclasses.replace(experiment, fixed=experiment.fixed | own)
        return dataclasses.replace(self.problem, experiments=(experiment,))


class FormulaCurve(BatchCurve):
    """A `formula` of the free `parameters` and of the name `along`."""

    formula: Formula = eqx.field(static=True)
    along: str = eqx.field(static=True)
    parameters: FreeParameters = eqx.field(static=True)

    @property
    def free_parameters(self) -> FreeParameters:
        return self.parameters

    def at(self, vector: Array, given: Given, x: Array) -> Float[Array, " points"]:
        return guarded(self.formula)(self.parameters.to_dict(vector) | {self.along: x})


@dataclasses.dataclass(frozen=True)
class CompiledCurve:
    """A curve that takes NumPy arrays with a row for each evaluation.

    The data travel with the parameters in one row, so any number of data sets share the code.

    Attributes:
        curve: the function.
        given: how many given numbers a row has.
    """

    curve: BatchCurve
    given: int
    _programs: dict[Any, Program] = dataclasses.field(default_factory=dict)

    def values(self, vectors: Vectors, given: np.ndarray, x: Rows) -> tuple[Rows, np.ndarray]:
        """Give the curves, and the log prior of each vector."""
        return self._run(_values, 1, vectors, given, x)

    def with_derivatives(
        self, vectors: Vectors, given: np.ndarray, x: Rows
    ) -> tuple[np.ndarray, ...]:
        """Give the curves, their Jacobians, and the first two derivatives of each log prior."""
        return self._run(_with_derivatives, vectors.shape[1], vectors, given, x)

    def derived(self, vectors: Vectors, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the derived quantities and their Jacobians."""
        return self._run(_derived, 1, vectors, given, vectors[:, :0])

    def _run(self, function: Any, solves: int, *parts: np.ndarray) -> Any:
        if function not in self._programs:
            width = LANES // math.gcd(LANES, solves) if self.curve.in_lanes else 1
            self._programs[function] = Program(function, (self.curve, self.given), width)
        return self._programs[function](np.hstack(parts), threads=False)


def _unpacked(shared: tuple[BatchCurve, int], row: Array) -> tuple[BatchCurve, Array, Array, Array]:
    curve, given = shared
    size = len(curve.free_parameters)
    return curve, row[:size], row[size : size + given], row[size + given :]


def _values(shared: tuple[BatchCurve, int], row: Array) -> tuple[Array, Array]:
    curve, vector, given, x = _unpacked(shared, row)
    return curve.at(vector, given, x), curve.free_parameters.log_prior(vector).sum()


def _with_derivatives(
    shared: tuple[BatchCurve, int], row: Array
) -> tuple[Array, Array, Array, Array]:
    curve, vector, given, x = _unpacked(shared, row)
    ones = jnp.ones_like(vector)

    def prior_gradient(vector: Array) -> Array:
        # Each term of the prior depends on its own parameter alone.
        return jax.jvp(curve.free_parameters.log_prior, (vector,), (ones,))[1]

    jacobian, values = jax.jacfwd(lambda v: (curve.at(v, given, x),) * 2, has_aux=True)(vector)
    return values, jacobian, *jax.jvp(prior_gradient, (vector,), (ones,))


def _derived(shared: tuple[BatchCurve, int], row: Array) -> tuple[Array, Array]:
    curve, vector, given, _ = _unpacked(shared, row)
    jacobian, values = jax.jacfwd(lambda v: (curve.derived(v, given),) * 2, has_aux=True)(vector)
    return values, jacobian

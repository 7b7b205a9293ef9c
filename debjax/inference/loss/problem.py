"""A problem's data and pseudo-data, their predictions at any vectors, and the filters' margins."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.formulas import reference
from debjax.inference.block import Block
from debjax.inference.density import Density
from debjax.inference.loss.constraints import Constraints
from debjax.inference.loss.symmetric import DataSets
from debjax.inference.parameters.free import FreeParameters, Vector, untransform
from debjax.inference.problem import Problem
from debjax.inference.programs import Program, Vectors
from debjax.numerics.ode.status import Status


@dataclasses.dataclass(frozen=True)
class PseudoDatum:
    """A usual value of a parameter or a derived quantity, which the loss takes for a trait.

    Attributes:
        name: What results call it.
        experiment: The index of the one that it belongs to.
        local: Its name there.
        value: The usual value.
        weight: Its weight in the loss.
    """

    name: str
    experiment: int
    local: str
    value: float
    weight: float


class LossInputs(NamedTuple):
    """What the loss needs at some vectors. Derivatives have a last axis of parameters.

    Attributes:
        points: The prediction of each datum, and then of each pseudo-datum.
        filters: The margin of each filter, which is negative if it is broken.
        jumps: For each datum whose prediction can jump, a number that changes sign there.
        status: The worst `Status` of the predictions.
    """

    points: Float[np.ndarray, "count points ..."]
    filters: Float[np.ndarray, "count filters ..."]
    jumps: Float[np.ndarray, "count jumps ..."]
    status: Int[np.ndarray, " count"]


class LossProblem:
    """A problem whose data are compared with the model by Add-my-Pet's loss.

    Attributes:
        free_parameters: What is estimated.
        names: Of the data sets, and then of the pseudo-data.
        is_real: Which of those are data.
        sets: Their values and weights.
        filters: Each rule, with the conditions that it must hold under.
        jumps: For each datum whose prediction can jump, the name of its set.
    """

    def __init__(self, problem: Problem, pseudodata: tuple[PseudoDatum, ...]):
        observations = problem.observations
        self.free_parameters: FreeParameters = problem.free_parameters
        self.names = [one.name for one in (*observations, *pseudodata)]
        self.is_real: Bool[np.ndarray, " sets"] = np.arange(len(self.names)) < len(observations)
        self.sets = DataSets.of(
            [*(one.values for one in observations), *([one.value] for one in pseudodata)],
            [*(one.weights for one in observations), *([one.weight] for one in pseudodata)],
        )
        model = problem.experiments[0].model
        constraints = tuple(Constraints.of(problem, i) for i in range(len(problem.experiments)))
        self.filters = [rule for one in constraints for rule in one.rules]
        # The side of a jump is predicted as if it had been measured along with the datum.
        sides = [
            dataclasses.replace(one, observes=reference(threshold))
            for one in observations
            for output, threshold in model.thresholds.items()
            if output in one.observes.names and np.any(np.asarray(one.weights))
        ]
        self.jumps = [one.name for one in sides for _ in one.values]
        self._real_points = problem.points
        self._whole = dataclasses.replace(problem, observations=(*observations, *sides))
        wanted = tuple((one.experiment, one.local) for one in pseudodata)
        self._shared = self._whole.density.forward_only(), constraints, wanted

    def predictions(self, vectors: Vectors) -> LossInputs:
        """Predict at each vector."""
        return self._unstacked(*self._program(vectors, threads=False))

    def predictions_with_jacobians(self, vectors: Vectors) -> tuple[LossInputs, LossInputs]:
        """Predict at each vector, and give the derivatives by the vector too."""
        derivatives, (values, status) = self._program_with_jacobians(vectors, threads=False)
        return self._unstacked(values, status), self._unstacked(derivatives, status)

    def losses(self, vectors: Vectors) -> Float[np.ndarray, " count"]:
        """Return the loss at each vector, which is infinite at one that is rejected."""
        return self.loss_of(self.predictions(vectors))

    def loss_of(self, found: LossInputs) -> Float[np.ndarray, " count"]:
        """Return the loss of some predictions, which is infinite if they are rejected."""
        with np.errstate(all="ignore"):
            losses = (self.sets.residuals(found.points) ** 2).sum(axis=1)
        passes = (found.status == Status.OK) & (found.filters >= 0).all(axis=1)
        return np.where(passes & np.isfinite(losses), losses, np.inf)

    def rejections(self, vectors: Vectors) -> list[str]:
        """Say why each vector is rejected. The text is empty for one that is not."""
        reasons = []
        for points, margins, _, status in zip(*self.predictions(vectors), strict=True):
            # A margin is NaN if an earlier stage of life is missing, which has a rule of its own.
            broken = np.flatnonzero(margins < 0 if (margins < 0).any() else np.isnan(margins))
            lost = np.repeat(self.names, self.sets.lengths)[~np.isfinite(points)]
            if len(broken):
                rule, under = self.filters[broken[0]]
                reasons.append(f"{f'under {under}, ' if under else ''}the model needs {rule}")
            elif status != Status.OK:
                reasons.append(Status(int(status)).reason)
            elif len(lost):
                reasons.append(
                    f"{lost[0]} has no finite prediction, as when it is of a stage that the animal "
                    "never reaches under its conditions"
                )
            else:
                reasons.append("")
        return reasons

    def statuses(self, vectors: Vectors) -> list[str]:
        """Give each vector the name of its `Status`, which is `ok` unless it is rejected."""
        found = self.predictions(vectors)
        is_unexplained = np.isinf(self.loss_of(found)) & (found.status == Status.OK)
        codes = np.where(is_unexplained, Status.INVALID_INPUT, found.status)
        return [Status(int(code)).name.lower() for code in codes]

    @functools.cached_property
    def _program(self) -> Program:
        return Program(_predicted, self._shared, 1)

    @functools.cached_property
    def _program_with_jacobians(self) -> Program:
        return Program(_with_jacobians, self._shared, 1)

    def _unstacked(self, arrays: Any, status: np.ndarray) -> LossInputs:
        """Take each series from its place in the stacks."""
        stacks, pseudodata, filters = arrays
        stacking, parts = self._whole.stacking, []
        for observation, place in zip(self._whole.observations, stacking.series, strict=True):
            stack, member, *_ = stacking.experiments[observation.experiment]
            parts.append(stacks[stack][:, member, place.points])
        real, jumps = np.split(np.concatenate(parts, axis=1), [self._real_points], axis=1)
        return LossInputs(np.concatenate([real, pseudodata], axis=1), filters, jumps, status)


type _Shared = tuple[Density, tuple[Constraints, ...], tuple[tuple[int, str], ...]]
"""The data, each experiment's constraints, and each pseudo-datum's experiment and name."""


def _predicted(shared: _Shared, vector: Vector) -> tuple[Any, Int[Array, ""]]:
    """Return each stack's predictions, those of the pseudo-data and the margins; and the status."""
    density, constraints, wanted = shared
    outcomes = density.over_blocks(Block.outcome, vector)
    values = untransform(vector, density.prior.logged)
    margins, usual = [], {}
    for index, one in enumerate(constraints):
        own, found = one.evaluate(values, [name for of, name in wanted if of == index])
        margins.append(own)
        usual |= {(index, name): value for name, value in found.items()}
    points = [outcome.points[:, 0] for outcome in outcomes]
    pseudodata = jnp.array([usual[key] for key in wanted], float)
    status = jnp.array([outcome.status.max() for outcome in outcomes]).max()
    return (points, pseudodata, jnp.concatenate(margins)), status


def _with_jacobians(shared: _Shared, vector: Vector) -> Any:
    def twice(vector: Vector) -> Any:
        arrays, status = _predicted(shared, vector)
        return arrays, (arrays, status)

    return jax.jacfwd(twice, has_aux=True)(vector)

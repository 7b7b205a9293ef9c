"""The search for the best schedules and sampling times."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.stats import qmc

from debjax.inference.design.covariance import CurrentCovariance, Roots
from debjax.inference.design.schedules import Schedules
from debjax.inference.experiment import Experiment
from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem, map_vectors
from debjax.simulation.solve import solve
from debjax.support.progress import Progress

# The search first tries this many designs, and then goes this many times through the choices.
_FIRST_TRIES = 32
_SWEEPS = 2
# The values that one choice is tried at, while the others are held.
_CHOICES = np.linspace(0, 1, 5)


@dataclasses.dataclass(frozen=True)
class DesignOptimiser:
    """Scores new runs of one experiment, and searches for the best.

    Attributes:
        problem: in which each name that is to be chosen already follows as many steps.
        series: the indices of those that each sample measures.
        vectors: plausible values of the free parameters.
        fresh: the free parameters that a new culture would have anew, such as its starting states.
        current: at each vector, with the `fresh` ones once more at the end.
    """

    problem: Problem
    series: tuple[int, ...]
    vectors: Float[np.ndarray, "draws parameters"]
    fresh: tuple[int, ...]
    current: CurrentCovariance

    def measure(self, schedules: Schedules, times: np.ndarray) -> tuple[Roots, list[np.ndarray]]:
        """Find the information that a sample at each time would give, and what it would measure.

        Returns:
            The roots of the information, which is 0 if a solve fails, and each series' predictions.
        """
        jacobians, values = map_vectors(
            _sensitivities, self.problem, self.vectors, self.series, schedules, times
        )
        rows = []
        for i, pair, derivatives in zip(self.series, values, jacobians, strict=True):
            with np.errstate(all="ignore"):
                weights = self.problem.observations[i].new_root_information(*pair)
                rows += [w[..., None] * d for w, d in zip(weights, derivatives, strict=True)]
        roots = np.nan_to_num(np.stack(rows, axis=2), posinf=0, neginf=0)
        anew = roots[..., list(self.fresh)].copy()
        roots[..., list(self.fresh)] = 0
        return np.concatenate([roots, anew], axis=-1), [pair[0] for pair in values]

    def expected(self, schedules: Schedules, times: np.ndarray) -> list[np.ndarray]:
        """Predict each series at each vector, without the cost of any derivative."""
        pairs = map_vectors(_predictions, self.problem, self.vectors, self.series, schedules, times)
        return [pair[0] for pair in pairs]

    def planned(self, schedules: Schedules) -> Problem:
        """Give the problem in which the new experiment follows these schedules."""
        experiments = list(self.problem.experiments)
        index = self.problem.observations[self.series[0]].experiment
        experiments[index] = _experiment(self.problem, self.series, schedules)
        return dataclasses.replace(self.problem, experiments=tuple(experiments))

    def best(
        self,
        schedules_at: Callable[[np.ndarray], Schedules],
        choices: int,
        times: np.ndarray,
        samples: int,
        rng: np.random.Generator,
        progress: Progress,
    ) -> tuple[Schedules, Int[np.ndarray, " samples"]]:
        """Search the unit cube that `schedules_at` reads: widely, and then one axis at a time."""
        tried: dict[tuple[float, ...], float] = {}
        most = _FIRST_TRIES + _SWEEPS * choices * len(_CHOICES)

        def lowest(points: Any) -> np.ndarray:
            for point in (tuple(point) for point in points if tuple(point) not in tried):
                roots = self.measure(schedules_at(np.array(point)), times)[0]
                tried[point] = self.current.after(roots[:, self._pick(roots, samples)]).cost()
                progress("Designing", len(tried) / most, f"design {len(tried)}")
            return np.array(min(tried, key=tried.__getitem__))

        # The best levels are often at the ends of their ranges.
        spread = qmc.Sobol(choices, rng=rng).random(_FIRST_TRIES) if choices else np.zeros((1, 0))
        point = lowest(np.clip(1.5 * spread - 0.25, 0, 1))
        for axis in list(range(choices)) * _SWEEPS:
            point = lowest(np.where(np.arange(choices) == axis, _CHOICES[:, None], point))
        roots = self.measure(schedules_at(point), times)[0]
        chosen = self._pick(roots, samples)
        for _ in range(2 * samples):  # each sample in turn may move, given the others
            chosen = self._pick(roots, samples, chosen[1:])
        progress("Designing", 1, "")
        return schedules_at(point), np.sort(chosen)

    def _pick(self, roots: Roots, samples: int, kept: Sequence[int] = ()) -> list[int]:
        """Greedily add the most informative time to those `kept`, until there are enough."""
        chosen = list(kept)
        known = self.current.after(roots[:, chosen]) if chosen else self.current
        while len(chosen) < samples:
            costs = known.costs(roots)
            costs[chosen] = np.inf
            chosen.append(int(costs.argmin()))
            known = known.after(roots[:, chosen[-1:]])
        return chosen


def _experiment(problem: Problem, series: tuple[int, ...], schedules: Schedules) -> Experiment:
    """Give the new experiment with these schedules. Its doses, events and start are kept."""
    experiment = problem.experiments[problem.observations[series[0]].experiment]
    own = experiment.schedules
    chosen = {
        name: eqx.tree_at(lambda s: (s.times, s.values), own[name], (schedules.times, levels))
        for name, levels in schedules.levels.items()
    }
    return dataclasses.replace(experiment, schedules=own | chosen)


def _predictions(
    problem: Problem, vector: Vector, series: tuple[int, ...], schedules: Schedules, times: Any
) -> Any:
    experiment = _experiment(problem, series, schedules)
    constants = experiment.constants(problem.free_parameters.untransform(vector))
    (run,) = solve([experiment.run(constants, problem.integrator)], [times], problem.integrator)
    scope = experiment.scope(constants, run)
    return [problem.observations[i].predict(scope) for i in series]


def _sensitivities(problem: Problem, vector: Vector, *args: Any) -> Any:
    return jax.jacfwd(lambda v: (_predictions(problem, v, *args),) * 2, has_aux=True)(vector)

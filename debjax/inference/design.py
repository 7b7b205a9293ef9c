"""Which schedules and sampling times would narrow some estimates the most.

For each of some plausible vectors, the Fisher information of the new measurements is added to that
of the data and the priors there. A design's cost is the mean log variance that is left.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag
from scipy.stats import qmc

from debjax.inference.parameters.free import Vector
from debjax.inference.problem import Problem, map_vectors
from debjax.simulation.solve import solve
from debjax.support.progress import Progress

type Roots = Float[np.ndarray, "draws times rows unknowns"]
"""For the samples of each time, a matrix `R` whose information is `R.T @ R`."""

_FIRST_TRIES, _SWEEPS, _CHOICES = 32, 2, np.linspace(0, 1, 5)


class Schedules(NamedTuple):
    """When each step begins, and each name's level in it."""

    times: Float[np.ndarray, " steps"]
    levels: dict[str, Float[np.ndarray, " steps"]]


class CurrentCovariance(NamedTuple):
    """At each plausible vector: the covariance, and the slopes of what is to be narrowed."""

    covariances: Float[np.ndarray, "draws unknowns unknowns"]
    goals: Float[np.ndarray, "draws goals unknowns"]

    def variances(self) -> Float[np.ndarray, "draws goals"]:
        """Of the goals."""
        return np.maximum(((self.goals @ self.covariances) * self.goals).sum(axis=-1), 1e-300)

    def cost(self) -> float:
        """What a design lowers."""
        return float(np.log(self.variances()).mean())

    def after(self, roots: Roots) -> "CurrentCovariance":
        """Once all these samples are in."""
        lower = np.linalg.cholesky(self.covariances)
        rows = roots.reshape(len(roots), -1, roots.shape[-1]) @ lower
        identity = np.broadcast_to(np.eye(rows.shape[-1]), lower.shape)
        half = lower @ np.linalg.inv(np.linalg.qr(np.concatenate([identity, rows], 1), "r"))
        return CurrentCovariance(half @ half.mT, self.goals)

    def costs(self, roots: Roots) -> Float[np.ndarray, " times"]:
        """The cost that one more sample would leave, for each time."""
        shared, now = roots @ self.covariances[:, None], self.variances()[:, None]
        spread, pull = np.eye(roots.shape[2]) + shared @ roots.mT, shared @ self.goals[:, None].mT
        left = now - (pull * np.linalg.solve(spread, pull)).sum(axis=2)
        return np.log(np.maximum(left, 1e-12 * now)).mean(axis=(0, 2))

    def with_fresh(self, variances: Sequence[float]) -> "CurrentCovariance":
        """With further unknowns, which are independent of the rest and are no goals."""
        wider = [block_diag(one, np.diag(variances)) for one in self.covariances]
        return CurrentCovariance(
            np.array(wider), np.pad(self.goals, ((0, 0), (0, 0), (0, len(variances))))
        )


@dataclasses.dataclass(frozen=True)
class DesignOptimiser:
    """Weighs new runs of one experiment.

    Attributes:
        problem: in which each name that is to be chosen already follows as many steps.
        series: the indices of those that each sample measures.
        vectors: plausible values of the unknowns.
        fresh: the unknowns that a new culture would have anew, such as its starting states.
        knowledge: at each vector, with the `fresh` unknowns once more at the end.
    """

    problem: Problem
    series: tuple[int, ...]
    vectors: Float[np.ndarray, "draws unknowns"]
    fresh: tuple[int, ...]
    knowledge: CurrentCovariance

    def measure(self, schedules: Schedules, times: np.ndarray) -> tuple[Roots, list[np.ndarray]]:
        """The information at each time, none if a solve fails; and each series' predictions."""
        slopes, values = map_vectors(
            _sensitivities, self.problem, self.vectors, self.series, schedules, times
        )
        rows = []
        for i, pair, derivatives in zip(self.series, values, slopes, strict=True):
            with np.errstate(all="ignore"):
                weights = self.problem.observations[i].new_root_information(*pair)
                rows += [w[..., None] * d for w, d in zip(weights, derivatives, strict=True)]
        roots = np.nan_to_num(np.stack(rows, axis=2), posinf=0, neginf=0)
        anew = roots[..., list(self.fresh)].copy()
        roots[..., list(self.fresh)] = 0
        return np.concatenate([roots, anew], axis=-1), [pair[0] for pair in values]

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
                tried[point] = self.knowledge.after(roots[:, self._pick(roots, samples)]).cost()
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
        """Add the most telling time, until there are enough."""
        chosen = list(kept)
        known = self.knowledge.after(roots[:, chosen]) if chosen else self.knowledge
        while len(chosen) < samples:
            costs = known.costs(roots)
            costs[chosen] = np.inf
            chosen.append(int(costs.argmin()))
            known = known.after(roots[:, chosen[-1:]])
        return chosen


def _sensitivities(
    problem: Problem, vector: Vector, series: tuple[int, ...], schedules: Schedules, times: Any
) -> Any:
    index = problem.observations[series[0]].experiment
    own = problem.experiments[index].schedules
    chosen = {
        name: eqx.tree_at(lambda s: (s.times, s.values), own[name], (schedules.times, levels))
        for name, levels in schedules.levels.items()
    }
    experiment = dataclasses.replace(problem.experiments[index], schedules=own | chosen)

    def predictions(vector: Vector) -> Any:
        constants = experiment.constants(problem.free_parameters.untransform(vector))
        (run,) = solve([experiment.run(constants)], [times], problem.integrator)
        scope = experiment.scope(constants, run)
        return ([problem.observations[i].predict(scope) for i in series],) * 2

    return jax.jacfwd(predictions, has_aux=True)(vector)

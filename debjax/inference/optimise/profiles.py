"""The best log density at each value of one quantity, and the interval that it gives."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.inference.diagnostics.identifiability import on_bound
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.problem import Problem, evaluate_one
from debjax.inference.uncertainty.fisher import NORMAL_95, fisher_information

type Point = Float[np.ndarray, " unknowns"]
type Measure = Callable[[Point], tuple[float, Point]]
"""A quantity, on a scale on which 1 is a large change, and its gradient."""

THRESHOLD = NORMAL_95**2 / 2
"""The fall in log density at the ends of a 95% interval."""
FLAT = 0.05
REACH = math.log(1e4)
"""A profile that goes this far without falling enough is open."""
BOUND, FAR, FAILED, CROSSED, BETTER = "bound", "far", "failed", "crossed", "better"
_NUDGE, _BINDING = 0.03, 3.0
_MOST_POINTS, _MOST_ITERATIONS = 60, 60


class Stop(NamedTuple):
    """A point of a profile: the best `vector` among those whose measure has this `value`."""

    value: float
    log_density: float
    vector: Point


class Side(NamedTuple):
    """A profile in one direction from the best fit.

    Attributes:
        end: where it crosses the threshold, if it does.
        why: how it ended.
        limited_by: the unknowns whose bounds alone make it fall.
    """

    stops: list[Stop]
    end: float | None
    why: str
    limited_by: tuple[int, ...] = ()


def without_priors(problem: Problem) -> Problem:
    """The likelihood alone. A prior on a logarithm leaves bounds at `REACH` from its middle."""

    def bare(parameter: FreeParameter) -> FreeParameter:
        if parameter.prior is None or parameter.latent:
            return parameter
        ends = parameter.start * np.exp([-REACH, REACH]) if parameter.logged else (-np.inf, np.inf)
        lower, upper = max(parameter.lower, ends[0]), min(parameter.upper, ends[1])
        return dataclasses.replace(parameter, prior=None, lower=lower, upper=upper)

    return dataclasses.replace(
        problem, free_parameters=FreeParameters(tuple(map(bare, problem.free_parameters)))
    )


def linear_measure(weights: Point) -> Measure:
    """An unknown, or a product or ratio of several."""
    return lambda vector: (float(weights @ vector), weights)


@dataclasses.dataclass(frozen=True)
class Profiler:
    """Walks away from the best of the `optima`.

    Attributes:
        optima: where the searches ended, best first, so that no other valley is overlooked.
        better: a gain over the best that counts as a new optimum.
    """

    problem: Problem
    optima: Sequence[tuple[float, Point]]
    covariance: np.ndarray
    better: float

    def side(self, measure: Measure, sign: int) -> Side:
        """Upwards or downwards."""
        top, vector = self.optima[0]
        best = Stop(measure(vector)[0], top, vector)
        side = self._walk(measure, sign, best, best)
        rivals = [Stop(measure(v)[0], h, v) for h, v in self.optima if h > top - THRESHOLD]
        farthest = max(rivals, key=lambda stop: np.nan_to_num(sign * stop.value, nan=-np.inf))
        if side.end is not None and sign * (farthest.value - side.end) > 0:
            further = self._walk(measure, sign, best, farthest)
            nearer = [stop for stop in side.stops if sign * (farthest.value - stop.value) > 0]
            return further._replace(stops=nearer + further.stops)
        return side

    def _walk(self, measure: Measure, sign: int, best: Stop, start: Stop) -> Side:
        def depth(stop: Stop) -> float:
            """In standard deviations, in which a profile is nearly straight."""
            return math.sqrt(2 * max(best.log_density - stop.log_density, 0.0))

        slope, goal = measure(start.vector)[1], math.sqrt(2 * THRESHOLD)
        variance = float(slope @ self.covariance @ slope)
        heading = self.covariance @ slope / (variance + 1e-300)
        stops, step, outside = [start], min(0.4 * math.sqrt(variance), 0.3), None
        for _ in range(_MOST_POINTS):
            last = stops[-1]
            if outside is not None:
                share = (goal - depth(last)) / (depth(outside) - depth(last))
                step = abs(outside.value - last.value) * float(np.clip(share, 0.05, 0.95))
            found = self._pulled(measure, last, sign * step, heading)
            moved = sign * (found.value - last.value)
            if found.log_density > best.log_density + self.better:
                return Side([*stops, found], None, BETTER)
            if not moved > 0.01 * step:
                if self._is_blocked(measure, sign, last.vector):
                    return Side(stops, None, BOUND)
                if (step := step / 4) < 1e-9 or outside is not None:
                    break
                continue
            if abs(depth(found) - goal) < 0.01:
                return self._closed(measure, [*stops, found], depth)
            if depth(found) > goal:
                # A sudden fall may be a climb that lost its way, so it is approached again.
                sudden = depth(found) - depth(last) > 1.0 and step > 1e-3 * math.sqrt(
                    min(variance, 1)
                )
                outside, step = (None, step / 3) if sudden else (found, step)
                continue
            stops.append(found)
            heading, gain = (
                (found.vector - last.vector) / (sign * moved),
                depth(found) - depth(last),
            )
            if outside is not None and abs(outside.value - found.value) < 1e-3 * abs(
                found.value - best.value
            ):
                outside = None  # the point beyond was no true optimum
            if abs(found.value - best.value) > REACH:
                return Side(stops, None, FAR)
            step = min(moved * float(np.clip(0.45 / (abs(gain) + 1e-9), 0.5, 2.0)), 1.5)
        if outside is not None:
            return self._closed(measure, [*stops, outside], depth)
        return Side(stops, None, FAILED)

    def _closed(self, measure: Measure, stops: list[Stop], depth: Callable[[Stop], float]) -> Side:
        """The last two stops are beside the threshold, unless another's bound made the fall."""
        inside, outside = stops[-2:]
        first, last = (
            on_bound(self.problem.free_parameters, s.vector) for s in (stops[0], outside)
        )
        limited = [
            i
            for i in np.flatnonzero(last).tolist()
            if self._cost_of_bound(measure, outside, i, last[i]) > _BINDING
            and (
                first[i] != last[i]
                or self._cost_of_bound(measure, stops[0], i, last[i]) < _BINDING / 4
            )
        ]
        if limited:
            flat = [stop for stop in stops if depth(stop) ** 2 / 2 < FLAT]
            return Side(flat or stops[:1], None, BOUND, tuple(limited))
        share = (math.sqrt(2 * THRESHOLD) - depth(inside)) / (
            depth(outside) - depth(inside) + 1e-12
        )
        return Side(stops, inside.value + share * (outside.value - inside.value), CROSSED)

    def _cost_of_bound(self, measure: Measure, stop: Stop, index: int, side: int) -> float:
        """What the profile would lose here for each scale by which this bound were tighter."""
        bounds, free_parameters = self.problem.free_parameters.bounds, self.problem.free_parameters
        shift = -side * _NUDGE * min(free_parameters.scales[index], np.ptp(bounds[:, index]))
        bounds[int(side > 0), index] += shift
        # The others start where they would follow to, or the climb might find another valley.
        shape, slope = fisher_information(self.problem, stop.vector), measure(stop.vector)[1]
        following = dataclasses.replace(shape, roots=[*shape.roots, 1e6 * slope[None]]).covariance(
            flat=10
        )
        starts = [stop.vector, stop.vector + shift * following[index] / following[index, index]]
        found = self._climbed(measure, stop.value, 1e6, starts, bounds)
        return (
            (stop.log_density - found.log_density) / _NUDGE
            if abs(found.value - stop.value) < 1e-3
            else 0.0
        )

    def _is_blocked(self, measure: Measure, sign: int, vector: Point) -> bool:
        """Whether the bounds leave no way to move the measure."""
        slope, sides = sign * measure(vector)[1], on_bound(self.problem.free_parameters, vector)
        return bool(np.abs(np.where(sides * slope > 0, 0.0, slope)).max() < 1e-9)

    def _pulled(self, measure: Measure, last: Stop, change: float, heading: Point) -> Stop:
        free_parameters = self.problem.free_parameters
        ahead = (
            change * heading / max(np.abs(change * heading / free_parameters.scales).max() / 2, 1.0)
        )
        starts = [last.vector + ahead, last.vector]
        return self._climbed(
            measure, last.value + change, 400 / change**2, starts, free_parameters.bounds
        )

    def _climbed(
        self, measure: Measure, wanted: float, stiffness: float, starts: list[Point], bounds: Point
    ) -> Stop:
        """Climb with the measure on a stiff spring. Wherever it settles is on the profile."""
        problem, (lower, upper), scales = self.problem, bounds, self.problem.free_parameters.scales

        def at(vector: Point) -> tuple[float, Stop]:
            vector = np.clip(vector, lower, upper)
            stop = Stop(
                measure(vector)[0], float(evaluate_one(problem, vector).log_density), vector
            )
            return np.nan_to_num(
                stop.log_density - stiffness * (stop.value - wanted) ** 2 / 2, nan=-np.inf
            ), stop

        score, here = max(map(at, starts), key=lambda pair: pair[0])
        damping = 0.01
        for _ in range(_MOST_ITERATIONS):
            shape, slope = fisher_information(problem, here.vector), measure(here.vector)[1]
            gradient = np.nan_to_num(shape.gradient - stiffness * (here.value - wanted) * slope)
            root = np.vstack(
                [*shape.roots, np.diag(np.sqrt(shape.prior)), math.sqrt(stiffness) * slope]
            )
            free = ~(
                (here.vector <= lower) & (gradient < 0) | (here.vector >= upper) & (gradient > 0)
            )
            information = ((root * scales).T @ (root * scales))[np.ix_(free, free)]
            gain = 0.0
            for _ in range(8):
                move = np.zeros_like(gradient)
                damped = information + damping * np.eye(len(information))
                move[free] = np.linalg.solve(damped, (gradient * scales)[free]) * scales[free]
                trial = at(here.vector + move)
                if (gain := trial[0] - score) > 0:
                    (score, here), damping = trial, max(damping / 5, 1e-5)
                    break
                damping *= 8
            if not gain > 1e-3:
                break
        return here

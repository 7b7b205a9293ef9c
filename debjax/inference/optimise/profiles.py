"""The best log density at each value of one quantity, and the interval that it gives."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.inference.diagnostics.identifiability import on_bound
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.kinks import has_kinks, maximise_over_kinks
from debjax.inference.optimise.levenberg_marquardt import (
    LIGHT_DAMPING,
    QuadraticModel,
    maximise,
)
from debjax.inference.optimise.near_zero import LinearNearZero
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.inference.problem import Problem
from debjax.inference.uncertainty.fisher import NORMAL_95, fisher_information

type Point = Float[np.ndarray, " parameters"]
type Measure = Callable[[Point], tuple[float, Point]]
"""A function that gives a quantity and its gradient, on a scale where 1 is a large change."""

THRESHOLD = NORMAL_95**2 / 2
"""The fall in log density at the ends of a 95% interval."""
FLAT = 0.05
"""A profile that falls by less than this is flat."""
_FARTHEST = math.log(1e4)
"""A profile that goes this far without falling to the threshold is open."""

CROSSED = "crossed"
"""The profile fell to the threshold."""
BOUND = "bound"
"""A parameter's bound stopped the profile."""
FAR = "far"
"""The profile went very far without falling to the threshold."""
FAILED = "failed"
"""The profile could not be followed any further."""
BETTER = "better"
"""The profile found a better optimum than the fit."""

# To test whether a bound matters, it is tightened by this share of the parameter's scale.
_NUDGE = 0.03
# A bound is binding if tightening it by one scale would cost more log density than this.
_BINDING = 3.0
_MOST_POINTS = 60
# A point of a profile is finished when a step would gain less log density than this.
_LEAST_GAIN = 1e-3


class Stop(NamedTuple):
    """A point of a profile: the best `vector` among those whose measure has this `value`."""

    value: float
    log_density: float
    vector: Point


class Side(NamedTuple):
    """A profile in one direction from the best fit.

    Attributes:
        stops: The points of the profile, from the best fit outwards.
        end: The measure's value where the profile crosses the threshold, if it does.
        why: How it ended: `CROSSED`, `BOUND`, `FAR`, `FAILED` or `BETTER`.
        limited_by: The indices of the parameters whose bounds alone make it fall.
    """

    stops: list[Stop]
    end: float | None
    why: str
    limited_by: tuple[int, ...] = ()


def without_priors(problem: Problem) -> Problem:
    """Remove the priors. One on a logarithm leaves bounds a factor of 10,000 from the start."""

    def bare(parameter: FreeParameter) -> FreeParameter:
        if parameter.prior is None or parameter.latent:
            return parameter
        ends = (
            parameter.start * np.exp([-_FARTHEST, _FARTHEST])
            if parameter.logged
            else (-np.inf, np.inf)
        )
        lower, upper = max(parameter.lower, ends[0]), min(parameter.upper, ends[1])
        return dataclasses.replace(parameter, prior=None, lower=lower, upper=upper)

    return dataclasses.replace(
        problem, free_parameters=FreeParameters(tuple(map(bare, problem.free_parameters)))
    )


def linear_measure(weights: Point) -> Measure:
    """Make the measure of one parameter, or of a product or ratio of logged parameters."""
    return lambda vector: (float(weights @ vector), weights)


@dataclasses.dataclass(frozen=True)
class Profiler:
    """Traces profile likelihoods outwards from the best fit.

    Attributes:
        problem: The problem whose log density is profiled.
        optima: The log density and the vector where each search ended, best first, so that no
            other optimum is overlooked.
        covariance: The covariance at the best fit, which sets the first step.
        better: The gain over the best fit that counts as a new optimum.
        coordinates: Those in which the other parameters are fitted again.
    """

    problem: Problem
    optima: Sequence[tuple[float, Point]]
    covariance: np.ndarray
    better: float
    coordinates: LinearNearZero

    def side(self, measure: Measure, sign: int) -> Side:
        """Trace the profile of the `measure` upwards if `sign` is 1, or downwards if it is -1."""
        top, vector = self.optima[0]
        best = Stop(measure(vector)[0], top, vector)
        side = self._walk(measure, sign, best, best)
        rivals = [
            Stop(measure(other)[0], log_density, other)
            for log_density, other in self.optima
            if log_density > top - THRESHOLD
        ]
        farthest = max(rivals, key=lambda stop: np.nan_to_num(sign * stop.value, nan=-np.inf))
        if side.end is not None and sign * (farthest.value - side.end) > 0:
            further = self._walk(measure, sign, best, farthest)
            nearer = [stop for stop in side.stops if sign * (farthest.value - stop.value) > 0]
            return further._replace(stops=nearer + further.stops)
        return side

    def _walk(self, measure: Measure, sign: int, best: Stop, start: Stop) -> Side:
        """Step outwards from `start` until the profile crosses the threshold or cannot go on."""

        def root_deviance(stop: Stop) -> float:
            """Return the fall in standard deviations, on which scale a profile is near straight."""
            return math.sqrt(2 * max(best.log_density - stop.log_density, 0.0))

        goal = math.sqrt(2 * THRESHOLD)
        gradient = measure(start.vector)[1]
        variance = float(gradient @ self.covariance @ gradient)
        tangent = self.covariance @ gradient / (variance + 1e-300)
        stops = [start]
        # An estimate that has run to 0 or to infinity may be a long way from where it matters.
        to_start = sign * (measure(self.problem.free_parameters.start)[0] - best.value)
        farthest = _FARTHEST + (to_start if to_start > 0 else 0.0)
        step = min(0.4 * math.sqrt(variance), 0.3)
        outside = None  # the nearest point that is known to lie beyond the threshold
        for _ in range(_MOST_POINTS):
            last = stops[-1]
            if outside is not None:
                share = (goal - root_deviance(last)) / (
                    root_deviance(outside) - root_deviance(last)
                )
                step = abs(outside.value - last.value) * float(np.clip(share, 0.05, 0.95))
            found = self._next_stop(measure, last, sign * step, tangent)
            moved = sign * (found.value - last.value)
            if found.log_density > best.log_density + self.better:
                return Side([*stops, found], None, BETTER)
            if not moved > 0.01 * step:
                if self._is_blocked(measure, sign, last.vector):
                    return Side(stops, None, BOUND)
                if (step := step / 4) < 1e-9 or outside is not None:
                    break
                continue
            if abs(root_deviance(found) - goal) < 0.01:
                return self._closed(measure, [*stops, found], root_deviance)
            if root_deviance(found) > goal:
                # A sudden fall may be a failed optimisation, so it is approached again.
                shortest = 1e-3 * math.sqrt(min(variance, 1))
                if root_deviance(found) - root_deviance(last) > 1.0 and step > shortest:
                    outside = None
                    step /= 3
                else:
                    outside = found
                continue
            stops.append(found)
            tangent = (found.vector - last.vector) / (sign * moved)
            fall = root_deviance(found) - root_deviance(last)
            distance = abs(found.value - best.value)
            if outside is not None and abs(outside.value - found.value) < 1e-3 * distance:
                outside = None  # the point beyond was no true optimum
            if distance > farthest:
                return Side(stops, None, FAR)
            step = min(moved * float(np.clip(0.45 / (abs(fall) + 1e-9), 0.5, 2.0)), 1.5)
        if outside is not None:
            return self._closed(measure, [*stops, outside], root_deviance)
        return Side(stops, None, FAILED)

    def _closed(
        self, measure: Measure, stops: list[Stop], root_deviance: Callable[[Stop], float]
    ) -> Side:
        """Interpolate the threshold between the last two stops, unless a bound caused the fall."""
        inside, outside = stops[-2:]
        at_first = on_bound(self.problem.free_parameters, stops[0].vector)
        at_last = on_bound(self.problem.free_parameters, outside.vector)

        def became_binding(index: int) -> bool:
            side = at_last[index]
            if not self._cost_of_bound(measure, outside, index, side) > _BINDING:
                return False
            if at_first[index] != side:
                return True
            return self._cost_of_bound(measure, stops[0], index, side) < _BINDING / 4

        if limited := [i for i in np.flatnonzero(at_last).tolist() if became_binding(i)]:
            level = [stop for stop in stops if root_deviance(stop) ** 2 / 2 < FLAT]
            return Side(level or stops[:1], None, BOUND, tuple(limited))
        remaining = math.sqrt(2 * THRESHOLD) - root_deviance(inside)
        share = remaining / (root_deviance(outside) - root_deviance(inside) + 1e-12)
        return Side(stops, inside.value + share * (outside.value - inside.value), CROSSED)

    def _cost_of_bound(self, measure: Measure, stop: Stop, index: int, side: int) -> float:
        """Return what the profile would lose here for each scale by which a bound were tighter."""
        free_parameters = self.problem.free_parameters
        bounds = free_parameters.bounds
        shift = -side * _NUDGE * min(free_parameters.scales[index], np.ptp(bounds[:, index]))
        bounds[int(side > 0), index] += shift
        # The other parameters start where they would follow to, or they might find another optimum.
        fisher = fisher_information(self.problem, stop.vector)
        gradient = measure(stop.vector)[1]
        held = dataclasses.replace(fisher, roots=[*fisher.roots, 1e6 * gradient[None]])
        following = held.covariance(flat=10)
        starts = [stop.vector, stop.vector + shift * following[index] / following[index, index]]
        found = self._maximise_near(measure, stop.value, 1e6, starts, bounds)
        if abs(found.value - stop.value) < 1e-3:
            return (stop.log_density - found.log_density) / _NUDGE
        return 0.0

    def _is_blocked(self, measure: Measure, sign: int, vector: Point) -> bool:
        """Say whether the bounds leave no way to move the measure."""
        gradient = sign * measure(vector)[1]
        sides = on_bound(self.problem.free_parameters, vector)
        return bool(np.abs(np.where(sides * gradient > 0, 0.0, gradient)).max() < 1e-9)

    def _next_stop(self, measure: Measure, last: Stop, change: float, tangent: Point) -> Stop:
        """Find the point of the profile at which the measure has changed by about `change`."""
        free_parameters = self.problem.free_parameters
        ahead = change * tangent
        ahead = ahead / max(np.abs(ahead / free_parameters.scales).max() / 2, 1.0)
        return self._maximise_near(
            measure,
            wanted=last.value + change,
            stiffness=400 / change**2,
            starts=[last.vector + ahead, last.vector],
            bounds=free_parameters.bounds,
        )

    def _maximise_near(
        self, measure: Measure, wanted: float, stiffness: float, starts: list[Point], bounds: Point
    ) -> Stop:
        """Maximise with a quadratic penalty that holds the measure near the `wanted` value.

        The measure need not reach that value, since wherever it settles is on the profile. Only
        the best of the `starts` is used.
        """
        plain = scoring_objective(self.problem)

        def quadratic_model(vectors: np.ndarray) -> QuadraticModel:
            # The other parameters must go on to their best, or the interval would be too narrow.
            gradient, information = plain.quadratic_model(vectors)
            return QuadraticModel(np.nan_to_num(gradient), information)

        def penalty(vector: Point) -> tuple[float, Point]:
            value, gradient = measure(vector)
            return math.sqrt(stiffness) * (value - wanted), math.sqrt(stiffness) * gradient

        objective = dataclasses.replace(plain, quadratic_model=quadratic_model, bounds=bounds)
        objective = objective.penalised(penalty)
        candidates = np.clip(starts, *bounds)
        start = candidates[objective.log_density(candidates).argmax()]
        ends = maximise(objective, start[None], least_gain=_LEAST_GAIN, first_damping=LIGHT_DAMPING)
        if (self.coordinates.all_but_zero(ends[0]) & (measure(ends[0])[1] == 0)).any():
            ends = self.coordinates.maximise(objective, ends[0], _LEAST_GAIN)[None]
        if has_kinks(self.problem):
            ends = maximise_over_kinks(self.problem, objective, ends, _LEAST_GAIN, penalty)
        return Stop(measure(ends[0])[0], float(plain.log_density(ends)[0]), ends[0])

"""Profile likelihoods of the free parameters and of formulas, and what each says is determined."""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from debjax.errors import InputError
from debjax.formulas import Formula, reference
from debjax.inference.derived import Quantity, quantity_jacobian, quantity_values
from debjax.inference.diagnostics.identifiability import combination_name, identifiable_combinations
from debjax.inference.optimise import profiles
from debjax.inference.optimise.best_fit import BestFit, best_fit
from debjax.inference.optimise.near_zero import LinearNearZero
from debjax.inference.optimise.profiles import Measure, Profiler, Side, linear_measure
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import Problem, map_vectors
from debjax.support.advice import option
from debjax.support.findings import Finding
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress
from debjax.support.trees import take

_MOST_REFITS = 3


class Identifiability(enum.StrEnum):
    """What a profile says of its quantity."""

    DETERMINED = "determined"
    LOWER_LIMIT = "lower-limit"
    UPPER_LIMIT = "upper-limit"
    OPEN = "open"
    FLAT = "flat"
    UNFINISHED = "unfinished"


class ProfiledQuantity(NamedTuple):
    """What is profiled. Its natural value is `unit` times the measure, or else its exponential."""

    name: str
    measure: Measure
    unit: float | None

    def untransform(self, value: Any) -> Any:
        """Turn values of the measure into natural ones."""
        return np.exp(value) if self.unit is None else self.unit * value


class Profile(NamedTuple):
    """The profile of one quantity, downwards and upwards from the best fit."""

    quantity: ProfiledQuantity
    sides: Sequence[Side]

    def identifiability(self, best_log_density: float) -> Identifiability:
        """Classify the profile."""
        if any(side.why in (profiles.FAILED, profiles.BETTER) for side in self.sides):
            return Identifiability.UNFINISHED
        has_lower, has_upper = (side.end is not None for side in self.sides)
        if has_lower and has_upper:
            return Identifiability.DETERMINED
        if has_lower or has_upper:
            return Identifiability.LOWER_LIMIT if has_lower else Identifiability.UPPER_LIMIT
        stops = [stop for side in self.sides for stop in side.stops]
        deepest = max(best_log_density - stop.log_density for stop in stops)
        if deepest < profiles.FLAT and np.ptp([stop.value for stop in stops]) > 1:
            return Identifiability.FLAT
        return Identifiability.OPEN


def profile_likelihoods(
    best: BestFit,
    formulas: Sequence[Formula],
    reported: Sequence[Quantity],
    seed: int,
    progress: Progress,
) -> tuple[BestFit, list[Profile], list[Finding]]:
    """Follow the profiles, and start again from any better fit that one of them passes.

    Args:
        best: the best fit that the search found.
        formulas: what to profile. If there are none, it is every free parameter, the products and
            ratios of those that turn out to be open, and the user's own derived quantities.
        reported: the derived quantities that a formula may read.
        seed: for a refit.
        progress: told of each side that is finished.

    Returns:
        The best fit in the end, the profiles about it, and a warning for each refit.
    """
    findings = []
    while True:
        found = _profile_all(best, formulas, reported, progress)
        sides = [side for profile in found for side in profile.sides]
        better = [side.stops[-1] for side in sides if side.why == profiles.BETTER]
        if not better:
            return best, found, findings
        highest = max(better, key=lambda stop: stop.log_density)
        gain = highest.log_density - best.optima.log_densities[0]
        refitted = len(findings) < _MOST_REFITS
        findings.append(
            Finding("profile-found-better-fit", doubt=not refitted, gain=gain, refitted=refitted)
        )
        if not refitted:
            return best, found, findings
        best = best_fit(best.problem, 1, seed, progress, highest.vector)


def _profile_all(
    best: BestFit, formulas: Sequence[Formula], reported: Sequence[Quantity], progress: Progress
) -> list[Profile]:
    free_parameters = best.problem.free_parameters
    optima = list(zip(best.optima.log_densities, best.optima.vectors, strict=True))
    coordinates = LinearNearZero.about(free_parameters, best.vector, best.fisher)
    profiler = Profiler(best.problem, optima, best.covariance, profiles.FLAT, coordinates)
    finished: list[Side] = []

    def follow(quantities: list[ProfiledQuantity]) -> list[Profile]:
        def follow_side(task: tuple[ProfiledQuantity, int]) -> Side:
            quantity, direction = task
            if any(side.why == profiles.BETTER for side in finished):
                return Side([], None, profiles.FAILED)  # all will be redone from the better fit
            side = profiler.side(quantity.measure, direction)
            finished.append(side)
            progress("Profiling", min(len(finished) / (2 * len(quantities)), 1.0), quantity.name)
            return side

        sides = in_parallel(follow_side, list(itertools.product(quantities, (-1, 1))))
        return [Profile(one, sides[2 * i : 2 * i + 2]) for i, one in enumerate(quantities)]

    if formulas:
        return follow([_of_formula(best, formula, reported) for formula in formulas])
    shown = np.flatnonzero(~free_parameters.latent).tolist()
    found = follow([_of_parameter(free_parameters, i) for i in shown])
    open_ended = [
        i
        for i, profile in zip(shown, found, strict=True)
        if any(side.end is None for side in profile.sides)
    ]
    axes, combinations = np.eye(len(free_parameters)), []
    for i, j, sign in identifiable_combinations(free_parameters, open_ended, best.covariance):
        name = combination_name(free_parameters, i, j, sign)
        combinations.append(ProfiledQuantity(name, linear_measure(axes[i] + sign * axes[j]), None))
    own = tuple(quantity for quantity in reported if quantity.recipe)
    values, slopes = quantity_jacobian(best.problem, best.vector, own)
    moving = [q for q, *row in zip(own, values, slopes, strict=True) if _can_move(*row)]
    derived = [_of_formula(best, reference(quantity.name), reported) for quantity in moving]
    return found + follow([*combinations, *derived])


def _can_move(value: float, gradient: np.ndarray) -> bool:
    return bool(math.isfinite(value) and np.isfinite(gradient).all() and gradient.any())


def _of_parameter(free_parameters: FreeParameters, index: int) -> ProfiledQuantity:
    parameter = free_parameters.members[index]
    measure = linear_measure(np.eye(len(free_parameters))[index] / parameter.scale)
    return ProfiledQuantity(parameter.name, measure, None if parameter.logged else parameter.scale)


def _of_formula(best: BestFit, formula: Formula, reported: Sequence[Quantity]) -> ProfiledQuantity:
    """Set up the profile of a formula, which is of its logarithm if it stays above 0."""
    free_parameters = best.problem.free_parameters
    if formula.text in free_parameters.names:
        return _of_parameter(free_parameters, free_parameters.names.index(formula.text))
    by_name = {quantity.name: quantity for quantity in reported}
    others = sorted(formula.names - {*free_parameters.names})
    quantities = tuple(by_name.get(name, Quantity(name, 0, name)) for name in others)

    def natural(vector: np.ndarray) -> tuple[float, np.ndarray]:
        rows = map_vectors(_gradient_and_value, best.problem, vector[None], formula, quantities)
        gradient, value = take(rows, 0)
        return float(value), gradient

    def logarithm(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = natural(vector)
        return (math.log(value), gradient / value) if value > 0 else (math.nan, gradient)

    value, gradient = natural(best.vector)
    if not _can_move(value, gradient):
        place = option("of", formula.text)
        raise InputError(f"{place}: at the best fit it is {value:g}, and cannot move.")
    signed = any(quantity.recipe and not quantity.positive for quantity in quantities)
    if value > 0 and not (formula.can_be_negative or signed):
        return ProfiledQuantity(formula.text, logarithm, None)
    unit = float(np.abs(gradient) @ free_parameters.scales)

    def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = natural(vector)
        return value / unit, gradient / unit

    return ProfiledQuantity(formula.text, scaled, unit)


def _gradient_and_value(
    problem: Problem, vector: Any, formula: Formula, quantities: tuple[Quantity, ...]
) -> Any:
    free_parameters = problem.free_parameters

    def value_twice(vector: Any) -> Any:
        scope = dict(zip(free_parameters.names, free_parameters.untransform(vector), strict=True))
        derived = zip(quantities, quantity_values(problem, vector, quantities), strict=True)
        value = formula(scope | {quantity.name: x for quantity, x in derived})
        return value, value

    return jax.jacfwd(value_twice, has_aux=True)(vector)

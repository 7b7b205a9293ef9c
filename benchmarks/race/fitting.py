"""The time to reach the Dent experiment's best fit, from the same random starts, in CPU time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from debjax.inference.diagnostics.residuals import sum_of_squares
from debjax.inference.optimise.multistart.search import search
from debjax.inference.problem import evaluate_all
from debjax.study.study import compiled_of
from debjax.support.trees import take
from race.amici_peer import Compiled
from race.problems import Problem

STARTS, AT_BEST, PEER_TOLERANCE = 16, 5.71, 1e-5


def time_to_best(problem: Problem, compiled: Compiled | None) -> dict[str, tuple[float, int]]:
    """For each: the seconds of all the starts over the number that reach it, and that number."""
    own = compiled_of(problem.study).problem
    starts = own.free_parameters.start + np.random.default_rng(0).normal(
        size=(STARTS, len(own.free_parameters))
    )

    def own_search(starts: np.ndarray) -> np.ndarray:
        return search(own, starts, np.random.default_rng(0), lambda *_: None)[1].vectors

    climbers = {"debjax": own_search}
    climbers["debjax"](starts[:1])
    climbers |= _pypesto(compiled, own.free_parameters.bounds) if compiled else {}
    results = {}
    for who, climb in climbers.items():
        began, ends = time.process_time(), climb(starts)
        spent, found = time.process_time() - began, evaluate_all(own, ends)
        reached = sum(sum_of_squares(own, take(found, i)) <= AT_BEST for i in range(STARTS))
        results[who] = spent / reached if reached else np.inf, reached
    return results


def _pypesto(compiled: Compiled, bounds: np.ndarray) -> dict[str, Callable[[np.ndarray], Any]]:
    import pypesto
    import pypesto.optimize as optimize

    solver = compiled.solver(PEER_TOLERANCE, "forward", keep="residuals")
    count = compiled.problem.observed.size

    @functools.lru_cache(maxsize=1)
    def misses(logs: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        found = compiled.run(solver, np.array(logs))
        if found.status:
            return np.full(count, 1e3), np.zeros((count, len(logs)))
        return found.res, found.sres

    def everything(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        res, slopes = misses(tuple(logs))
        return res @ res / 2, res @ slopes, slopes.T @ slopes

    objective = pypesto.Objective(
        everything,
        True,
        True,
        res=lambda x: misses(tuple(x))[0],
        sres=lambda x: misses(tuple(x))[1],
    )

    def climb(optimiser: Any, start: np.ndarray) -> np.ndarray:
        task = pypesto.Problem(objective, *bounds, x_guesses=start[None])
        found = optimize.minimize(task, optimiser, 1, progress_bar=False).optimize_result.x[0]
        return start if found is None else found

    def climb_each(optimiser: Any, starts: np.ndarray) -> np.ndarray:
        return np.array([climb(optimiser, start) for start in starts])

    optimisers = {
        "Fides": optimize.FidesOptimizer(verbose=50, options={"frtol": 1e-6, "maxiter": 300}),
        "ls_trf": optimize.ScipyOptimizer("ls_trf", 1e-6, {"maxfun": 300, "tr_solver": "exact"}),
    }
    return {f"pyPESTO, {k}": functools.partial(climb_each, one) for k, one in optimisers.items()}

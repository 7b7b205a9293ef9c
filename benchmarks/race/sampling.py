"""Effective draws of the Dent posterior in a second.

The peers get a start at the mode and the best covariance known for nothing, and none of their draws
is dropped as warm-up. Each runs one chain on one core, until its time is up.
"""

import time
from collections.abc import Callable
from typing import Any

import arviz
import jax
import jax.numpy as jnp
import numpy as np

from debjax.study.study import Study
from race.amici_peer import Compiled
from race.entries import stock_states
from race.problems import DENT, Problem

ESS = 2000


def least_ess(draws: np.ndarray) -> float:
    return min(float(arviz.ess(column[None], method="bulk")) for column in draws.T)


def peers(
    problem: Problem, compiled: Compiled | None, known: np.ndarray, budget: float
) -> dict[str, tuple[float, float]]:
    """Each one's smallest bulk ESS, and its seconds. `known` are draws of the logarithms."""
    medians = np.asarray(Study.from_file(DENT / "posterior.toml").start)
    start, covariance = known[np.argmin(((known - known.mean(0)) ** 2).sum(1))], np.cov(known.T)
    samplers = {"numpyro with diffrax": _numpyro(problem, medians, start, covariance)}
    if compiled:
        samplers["pyPESTO's adaptive Metropolis"] = _pypesto(compiled, medians, start, covariance)
    results = {}
    for who, more in samplers.items():
        draws, began = more(), time.perf_counter()
        while (spent := time.perf_counter() - began) < budget and least_ess(draws) < ESS:
            draws = more()
        results[who] = least_ess(draws), spent
    return results


def _numpyro(problem: Problem, medians: Any, start: Any, covariance: Any) -> Callable[[], Any]:
    from numpyro.infer.hmc import hmc

    present, observed = ~np.isnan(problem.observed), np.nan_to_num(problem.observed)

    def potential(z: Any) -> Any:
        misses = (stock_states(problem, z[:-3], 1e-6, "Tsit5", 2**15) - observed) / jnp.exp(z[-3:])
        return jnp.sum(present * (misses**2 / 2 + z[-3:])) + jnp.sum((z - medians) ** 2) / 2

    begin, move = hmc(potential, algo="NUTS")
    keys = {"dense_mass": True, "adapt_mass_matrix": False, "adapt_step_size": False}
    state = jax.jit(
        lambda z: begin(
            z, 0, step_size=0.08, inverse_mass_matrix=covariance, max_tree_depth=7, **keys
        )
    )(jnp.asarray(start))
    move, states = jax.jit(move), [state]

    def more() -> np.ndarray:
        states.extend(move(states[-1]) for _ in range(4))
        return np.array([state.z for state in states])

    return more


def _pypesto(compiled: Compiled, medians: Any, start: Any, covariance: Any) -> Callable[[], Any]:
    import pypesto
    import pypesto.sample

    solver = compiled.solver(1e-4, "none", keep="likelihood")

    def depth(z: np.ndarray) -> float:
        return float(
            np.nan_to_num(-compiled.run(solver, z).llh, nan=np.inf) + np.sum((z - medians) ** 2) / 2
        )

    task = pypesto.Problem(pypesto.Objective(depth), medians - 10, medians + 10)
    options = {"cov0": 0.05 * covariance, "threshold_sample": 2000, "show_progress": False}
    sampler = pypesto.sample.AdaptiveMetropolisSampler(options)
    sampler.initialize(task, start)

    def more() -> np.ndarray:
        sampler.sample(2000)
        return sampler.get_samples().trace_x[0]

    return more

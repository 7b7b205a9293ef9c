"""Simulation-based calibration of the sampler, on synthetic data.

Each data set has parameters drawn from the priors. A Marr-Pirt culture goes through a step in
dilution; its substrate has log-normal noise and a detection limit, and its cells are counted with
negative binomial noise. The data are made by SciPy's solver and NumPy's generators. If the
posteriors are right, each true value's rank among the draws is uniform.

    calibration.py [DATA SETS]
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import integrate, stats

import debjax
from debjax.inference.sampling.driver import Settings
from debjax.inference.sampling.preparation import kept_vectors, run_sampler
from debjax.study.study import compiled_of
from debjax.support.parallel import cores
from debjax.support.progress import silent

PRIORS = {
    "mu_m1": (0.5, 0.2),
    "k1": (8.0, 0.4),
    "y_m1": (0.4, 0.3),
    "m1": (0.03, 0.6),
    "sd.substrate": (0.2, 0.3),
    "sd.cells": (0.1, 0.4),
}
TIMES, STEP, RATES, FEED, START = np.arange(3.0, 61, 3), 30.0, (0.2, 0.05), 100.0, (100.0, 1.0)
LIMIT, VOLUME, CHAINS, DRAWS, BINS = 2.0, 2.0, 2, 50, 10


def course(mu: float, k: float, y: float, m: float) -> np.ndarray:
    def rates(_: float, logs: np.ndarray, D: float) -> list[float]:
        substrate, cells = np.exp(logs)
        growth = mu * substrate / (k + substrate)
        return [(D * (FEED - substrate) - growth * cells / y) / substrate, growth - m - D]

    logs, pieces = np.log(START), []
    for D, span in zip(RATES, ((0, STEP), (STEP, TIMES[-1])), strict=True):
        times = TIMES[(span[0] < TIMES) & (span[1] >= TIMES)]
        run = integrate.solve_ivp(
            rates, span, logs, "LSODA", times, args=(D,), rtol=1e-9, atol=1e-9
        )
        logs, pieces = run.y[:, -1], [*pieces, run.y]
    return np.exp(np.hstack(pieces))


def study_of(truth: np.ndarray, rng: np.random.Generator) -> tuple[debjax.Study, float]:
    """Also the share of the substrate's values that are below the limit."""
    substrate, cells = course(*truth[:4])
    shape = truth[5] ** -2
    table = pd.DataFrame(
        {
            "t": TIMES,
            "substrate": substrate * rng.lognormal(0, truth[4], len(TIMES)),
            "cells": rng.negative_binomial(shape, shape / (shape + VOLUME * cells)),
        }
    )
    priors = {k: {"prior": "lognormal", "median": m, "sigma": s} for k, (m, s) in PRIORS.items()}
    noises = {
        "substrate": {"observes": "x0", "noise": "lognormal", "limit": LIMIT},
        "cells": {"observes": "x1", "noise": "negative-binomial", "volume": VOLUME},
    }
    series = [
        {"data": table, "time": "t", "value": k, "name": k, "sd": priors.pop(f"sd.{k}"), **keys}
        for k, keys in noises.items()
    ]
    schedule = {"steps": [[0, RATES[0]], [STEP, RATES[1]]]}
    study = debjax.Study(
        {"name": "marr-pirt", "levels": 1},
        parameters={"x_r": FEED, "D": schedule, **priors},
        initial={"x0": START[0], "x1": START[1]},
        series=series,
    )
    return study, float(np.mean(table["substrate"] <= LIMIT))


def one_data_set(seed: int) -> tuple[np.ndarray, float]:
    """The ranks, and the share of values that were censored."""
    rng = np.random.default_rng([7, seed])
    truth = np.array([median * rng.lognormal(0, sigma) for median, sigma in PRIORS.values()])
    study, censored = study_of(truth, rng)
    assert study.names == list(PRIORS)
    settings = Settings(seed, CHAINS, max_draws=DRAWS)
    run = run_sampler(compiled_of(study).problem, (), settings, None, silent)
    draws = kept_vectors(run.target, run.state).reshape(-1, len(truth))[1:]
    print(f"data set {seed + 1}", end="\r", file=sys.stderr)
    return (draws < np.log(truth)).sum(axis=0), censored


def main(count: int) -> bool:
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        ranks, censored = zip(*pool.map(one_data_set, range(count)), strict=True)

    # 99 draws give 100 ranks, of which the middle 90 are the 90% interval.
    shares = np.array(ranks) / (CHAINS * DRAWS)
    covered = ((shares >= 0.05) & (shares < 0.95)).mean(axis=0)
    counts = [
        np.bincount(column * BINS // (CHAINS * DRAWS), minlength=BINS)
        for column in np.array(ranks).T
    ]
    chances = [stats.chisquare(one).pvalue for one in counts]
    print(f"{count} synthetic data sets; {np.mean(censored):.0%} of the substrate below its limit")
    table = {"90% interval covers": covered, "p of uniform ranks": chances}
    print(pd.DataFrame(table, list(PRIORS)).round(3))
    return bool(np.all((covered >= 0.85) & (covered <= 0.95)) and min(chances) > 0.05 / len(PRIORS))


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 200))

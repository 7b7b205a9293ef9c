"""Synthetic cultures whose errors run together, made in NumPy without any of debjax."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_STEPS = 4000


@dataclasses.dataclass(frozen=True)
class Culture:
    """A model, its true values, and how it is sampled.

    Attributes:
        equations: each state's rate, as a study writes it.
        growth: each state's rate over the state, written again in NumPy.
        initial: the starting states.
        truth: the parameters that are estimated.
        derived: the formula and the true value of a quantity that follows from them.
        times: of the samples. A time that repeats is a replicate.
        errors: for each state that is measured, the standard deviation of its errors.
        noise: `normal` or `lognormal`.
        process_noise: the standard deviation that each logarithm gains in one unit of time.
    """

    equations: Mapping[str, str]
    growth: Callable[..., list[Any]]
    initial: Mapping[str, float]
    truth: Mapping[str, float]
    derived: tuple[str, float]
    times: np.ndarray
    errors: Mapping[str, float]
    noise: str
    process_noise: Mapping[str, float]

    def states(self, count: int, rng: np.random.Generator, shaken: float) -> dict[str, np.ndarray]:
        """Solve `count` cultures by Heun's method, with `shaken` times the process noise."""
        grid = np.union1d(np.linspace(0, self.times[-1], _STEPS), self.times)
        sizes = shaken * np.array([[self.process_noise.get(name, 0.0)] for name in self.initial])
        z = np.log([*self.initial.values()])[:, None] + np.zeros(count)
        path = [z]
        for step in np.diff(grid):
            kick = sizes * np.sqrt(step) * rng.standard_normal(z.shape)
            first = np.array(self.growth(*np.exp(z)))
            second = np.array(self.growth(*np.exp(z + step * first + kick)))
            path.append(z := z + step * (first + second) / 2 + kick)
        sampled = np.exp(np.array(path)[np.searchsorted(grid, self.times)])
        return dict(zip(self.initial, sampled.transpose(1, 2, 0), strict=True))

    def tables(self, fault: str, count: int, seed: int) -> list[pd.DataFrame]:
        """Make `count` data sets that have one of the `FAULTS`."""
        rng, (shaken, correlation) = np.random.default_rng(seed), FAULTS[fault]
        states = self.states(count, rng, shaken)
        apart = np.abs(self.times - self.times[:, None]) / self.times[-1]
        covariance, columns = np.eye(len(apart)), {}
        if correlation is not None:
            own = 0.2 if len(set(self.times)) < len(self.times) else 0.02
            covariance = (1 - own) * correlation(apart) + own * covariance
        for name, sd in self.errors.items():
            errors = (
                sd * rng.standard_normal((count, len(apart))) @ np.linalg.cholesky(covariance).T
            )
            is_relative = self.noise == "lognormal"
            columns[name] = states[name] * np.exp(errors) if is_relative else states[name] + errors
        return [
            pd.DataFrame({"t": self.times} | {name: rows[i] for name, rows in columns.items()})
            for i in range(count)
        ]


FAULTS = {
    "independent": (0.0, None),
    "short memory": (0.0, lambda apart: np.exp(-apart / 0.04)),
    "long memory": (0.0, lambda apart: np.exp(-apart / 0.15)),
    "process noise": (1.0, None),
    "weak process noise": (0.3, None),
}
"""Each has a factor on the process noise, and a correlation by the share of the run between."""

CULTURES = {
    "batch": Culture(
        equations={"S": "-mu * S / (K + S) * X / Y", "X": "(mu * S / (K + S) - 0.02) * X"},
        growth=lambda s, x: [-0.5 / (25 + s) * x / 0.45, 0.5 * s / (25 + s) - 0.02],
        initial={"S": 100.0, "X": 2.0},
        truth={"mu": 0.5, "K": 25.0, "Y": 0.45},
        derived=("mu / Y", 0.5 / 0.45),
        times=np.linspace(0.5, 15, 30),
        errors={"S": 2.0, "X": 1.0},
        noise="normal",
        process_noise={"X": 0.04},
    ),
    "chemostat": Culture(
        equations={
            "S": "0.2 * (50 - S) - mu * S / (K + S) * X / Y",
            "X": "(mu * S / (K + S) - 0.2) * X",
        },
        growth=lambda s, x: [0.2 * (50 / s - 1) - 0.5 / (8 + s) * x / 0.4, 0.5 * s / (8 + s) - 0.2],
        initial={"S": 50.0, "X": 0.5},
        truth={"mu": 0.5, "K": 8.0, "Y": 0.4},
        derived=("0.2 * K / (mu - 0.2)", 0.2 * 8 / 0.3),
        times=np.linspace(1.5, 60, 40),
        errors={"S": 0.08, "X": 0.05},
        noise="lognormal",
        process_noise={"X": 0.04},
    ),
    "triplicates": Culture(
        equations={"X": "r * X * (1 - X / K)"},
        growth=lambda x: [0.6 * (1 - x / 100)],
        initial={"X": 2.0},
        truth={"r": 0.6, "K": 100.0},
        derived=("log(2) / r", np.log(2) / 0.6),
        times=np.repeat([1.0, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28], 3),
        errors={"X": 0.08},
        noise="lognormal",
        process_noise={"X": 0.08},
    ),
    "cycles": Culture(
        equations={"N": "N * (1 - N / K) - a * N * P / (1 + N)", "P": "(e * N / (1 + N) - m) * P"},
        growth=lambda n, p: [1 - n / 3.5 - p / (1 + n), 0.8 * n / (1 + n) - 0.4],
        initial={"N": 2.0, "P": 1.0},
        truth={"K": 3.5, "a": 1.0, "e": 0.8, "m": 0.4},
        derived=("m / (e - m)", 1.0),
        times=np.sort(np.random.default_rng(0).uniform(0, 50, 60)),
        errors={"N": 0.1, "P": 0.1},
        noise="lognormal",
        process_noise={"N": 0.04, "P": 0.04},
    ),
    "sparse": Culture(
        equations={
            "S": "0.1 * (40 - S) - mu * S / (5 + S) * X / Y",
            "X": "(mu * S / (5 + S) - 0.1) * X",
        },
        growth=lambda s, x: [
            0.1 * (40 / s - 1) - 0.35 / (5 + s) * x / 0.5,
            0.35 * s / (5 + s) - 0.1,
        ],
        initial={"S": 40.0, "X": 0.5},
        truth={"mu": 0.35, "Y": 0.5},
        derived=("mu / Y", 0.7),
        times=np.linspace(3, 48, 16),
        errors={"X": 0.05},
        noise="lognormal",
        process_noise={"S": 0.05, "X": 0.05},
    ),
    "logger": Culture(
        equations={"X": "r * X * log(K / X)"},
        growth=lambda x: [0.25 * np.log(1.2 / x)],
        initial={"X": 0.05},
        truth={"r": 0.25, "K": 1.2},
        derived=("r * K / exp(1)", 0.3 / np.e),
        times=np.linspace(0.1, 48, 480),
        errors={"X": 0.02},
        noise="normal",
        process_noise={"X": 0.02},
    ),
}

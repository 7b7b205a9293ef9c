"""Three problems in ordinary differential equations, written once for all the peers.

Their rates are plain arithmetic, so they take floats, complex numbers, symbols and JAX arrays.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import debjax
from debjax.study.study import compiled_of

DENT = Path(__file__).parents[2] / "fitting" / "dent1976"


@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective is half the sum of squared misses over `sds`, by the logarithms of `values`.

    Attributes:
        observed: a column for each of the first states, NaN where there is no measurement.
    """

    name: str
    study: debjax.Study
    rates: Callable[[Sequence[Any], Sequence[Any]], list[Any]]
    start: np.ndarray
    values: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    sds: np.ndarray

    @functools.cached_property
    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed states and the gradient, by LSODA at 1e-12."""
        return self.by_sensitivities(1e-12)

    def by_sensitivities(self, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """From the forward sensitivity equations, with derivatives by complex steps."""
        size, count = len(self.start), len(self.values)
        stepped = self.values[:, None] * np.exp(1e-30j * np.eye(count))

        def extended(z: np.ndarray, _: float) -> np.ndarray:
            y = z[:size, None] + 1e-30j * z[size:].reshape(size, count)
            found = np.array(self.rates(y, stepped))
            return np.append(found[:, 0].real, found.imag / 1e-30)

        start, times = np.append(self.start, np.zeros(size * count)), np.append(0, self.times)
        z = odeint(extended, start, times, rtol=tolerance, atol=tolerance / 1e3, mxstep=10**5)[1:]
        states, slopes = z[:, : len(self.sds)], z[:, size:].reshape(-1, size, count)
        pulls = np.nan_to_num((states - self.observed) / self.sds**2)
        return states, np.einsum("ts,tsp->p", pulls, slopes[:, : len(self.sds)])

    def error(self, task: str, found: Any) -> float:
        """The largest: as a share of that state's peak, or of the gradient's largest element."""
        exact = self.reference[task == "gradient"]
        worst = np.max(np.abs(np.asarray(found) - exact) / np.abs(exact).max(axis=0))
        return float(np.nan_to_num(worst, nan=np.inf))


def _chain(y: Any, p: Any) -> list[Any]:
    (k1, j1, g1, m1, v1, k2, j2, g2, m2, v2), (s, x1, x2, e1, e2) = p, y
    f1, f2 = s / (k1 + s), x1 / (k2 + x1)
    return [
        0.064 * (1 - s) - j1 * f1 * x1,
        ((v1 * e1 - m1 * g1) / (e1 + g1) - 0.064) * x1 - j2 * f2 * x2,
        ((v2 * e2 - m2 * g2) / (e2 + g2) - 0.064) * x2,
        v1 * (f1 - e1),
        v2 * (f2 - e2),
    ]


def _both(a: Any, b: Any) -> Any:
    return a * b * (a + b) / (a * a + a * b + b * b)


def _producer_consumer(y: Any, p: Any) -> list[Any]:
    (h, y_CN, y_CP, y_NP, K, j_PAm, k_N), (P, C) = p, y
    spare, eating = 7 - 0.25 * C - 0.15 * P, j_PAm / (K + P)
    r_C = _both(y_CP * eating * P - 0.002, y_CN * spare * eating - 0.001)
    return [(k_N * spare / (y_NP * P + spare) - eating * C) * P, (r_C - h) * C]


def _symbiosis(y: Any, p: Any) -> list[Any]:
    (k_EA, k_EH, j_EM, j_ENAm, j_ECAm, b_X, y_EX), (X, X_N, X_C, V_A, V_H, m_N, m_C, m_E) = p, y
    r_A, r_H = (k_EA * m_N - 0.001) / (m_N + 0.1), (k_EH * m_E - j_EM) / (m_E + 1.2)
    j_NA, met = j_ENAm * X_N / (0.1 + X_N), 1e-4 * V_A
    drain_N, rejected = (k_EA - r_A) * m_N, (k_EA - r_A) * m_C - 0.01 - 1.5 * r_A
    a_X, a_V = y_EX * b_X * X, 0.4 * met
    a_E = _both(0.15 * (m_N * met + 0.01 * X_N), 0.6 * (m_C * met + 0.001 * X_C))
    total = a_X + a_V + a_E
    used = 1 / (1 + total * total / (a_X + 0.5 * a_V + 0.5 * a_E))
    j_EA, j_X, j_V = used * total, used * b_X * X, used * met
    released = j_V * (0.1 + m_N) + 0.2 * (j_X - r_H + (k_EH - r_H) * m_E - j_EA)
    return [
        0.05 * (100 - X) - j_X * V_H,
        0.05 * (0.001 - X_N) + (drain_N - 0.1 * r_A - j_NA) * V_A + released * V_H,
        -0.05 * X_C + 0.1 * rejected * V_A + (m_C * j_V - used * a_E / 0.6) * V_H,
        (r_A - 0.05) * V_A - j_V * V_H,
        (r_H - 0.05) * V_H,
        j_NA - drain_N - r_A * m_N,
        j_ECAm - k_EA * m_C + 0.9 * rejected,
        j_EA - k_EH * m_E,
    ]


def dent() -> Problem:
    """The real experiment, by least squares at the published values."""
    study = debjax.Study.from_file(DENT / "least-squares.toml")
    series = compiled_of(study).problem.observations
    table = pd.concat([pd.Series(one.values, one.times) for one in series], axis=1).sort_index()
    start, values = np.array([0.58, 0.46, 0.07, 1, 1]), np.exp(np.asarray(study.start))
    times = table.index.to_numpy()
    return Problem("Dent", study, _chain, start, values, times, table.to_numpy(), np.ones(3))


def producer_consumer() -> Problem:
    """Oscillating, over 2000 hours."""
    names, times = ["h", "y_CN", "y_CP", "y_NP", "K", "j_PAm", "k_N"], np.linspace(20, 2000, 100)
    model = debjax.model("producer-consumer")
    return _synthetic("producer-consumer", model, _producer_consumer, names, ["P", "C"], 2, times)


def symbiosis() -> Problem:
    """With nitrogen-limited growth, whose rate needs no root, so that every peer can take it."""
    names = ["k_EA", "k_EH", "j_EM", "j_ENAm", "j_ECAm", "b_X", "y_EX"]
    states = ["X", "X_N", "X_C", "V_A", "V_H", "m_N", "m_C", "m_E"]
    model = debjax.model("symbiosis", growth="nitrogen-limited")
    return _synthetic("symbiosis", model, _symbiosis, names, states, 5, np.linspace(4, 200, 50))


def _synthetic(
    name: str, model: Any, rates: Any, names: list[str], states: list[str], seen: int, times: Any
) -> Problem:
    values = np.array([model.parameters()[key].value for key in names], float)
    start = np.array([model.states()[key].initial for key in states], float)
    course = odeint(lambda y, _: rates(y, values), start, np.append(0, times))[1:, :seen]
    observed = course * np.random.default_rng(0).lognormal(0, 0.1, course.shape)
    table, sds = pd.DataFrame(observed, columns=states[:seen]).assign(t=times), course.mean(axis=0)
    series = [
        {"data": table, "time": "t", "value": state, "observes": state, "sd": float(sd)}
        for state, sd in zip(states, sds, strict=False)
    ]
    study = debjax.Study(model, parameters={key: {} for key in names}, series=series)
    return Problem(name, study, rates, start, values, times, observed, sds)

"""The tutorial's fit as a plain SciPy script: 32 starts, the same priors, and one figure.

    scipy_fit.py FOLDER     where `debjax init` wrote synthetic.csv

It prints the estimates of mu_m1, y_m1, k1 and m1, and of the two standard deviations.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

table = pd.read_csv(f"{sys.argv[1]}/synthetic.csv", comment="#")
times, observed = table["time"].to_numpy(), np.log(table[["x0", "x1"]].to_numpy())
medians = np.log([0.417, 0.48, 6.67, 0.024])


def rates(y: np.ndarray, _: float, mu: float, y_m: float, k: float, m: float) -> list[float]:
    growth = mu * y[0] / (k + y[0])
    return [0.06 * (100 - y[0]) - growth * y[1] / y_m, (growth - m - 0.06) * y[1]]


def course(logs: np.ndarray, at: np.ndarray) -> np.ndarray:
    return odeint(rates, [20, 10], at, tuple(np.exp(logs)), rtol=1e-6, atol=1e-9)


def misses(logs: np.ndarray) -> np.ndarray:
    scaled = (np.log(np.maximum(course(logs, times), 1e-300)) - observed) / 0.05
    return np.append(scaled, (logs - medians) / 0.7)


starts = medians + 0.7 * np.random.default_rng(0).standard_normal((32, 4))
best = min((least_squares(misses, start) for start in starts), key=lambda found: found.cost).x
print(*np.exp(best), *np.std(np.log(course(best, times)) - observed, axis=0))
fine = np.linspace(0, times[-1], 300)
plt.plot(times, np.exp(observed), "o", fine, course(best, fine))
plt.savefig(f"{sys.argv[1]}/scipy.png")

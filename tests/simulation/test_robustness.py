"""The Dent chain over parameters far from the published ones, against an independent solve."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate

import debjax

PUBLISHED = np.array([4e-4, 0.65, 0.86, 0.0083, 0.67, 0.18, 0.26, 4.43, 0.16, 2.05])
START = {"x0": 0.58, "x1": 0.46, "x2": 0.07, "e1": 1.0, "e2": 1.0}
TIMES = np.linspace(0, 149, 150)


def reference(p):
    """Logarithms of the three concentrations, by LSODA on the equations as DEBtool has them."""
    k1, j1, g1, m1, v1, k2, j2, g2, m2, v2 = p

    def rates(y, t):
        s, x1, x2 = (math.exp(min(value, 50)) for value in y[:3])
        return [
            0.064 * (1 / s - 1) - j1 * x1 / (k1 + s),
            (v1 * y[3] - m1 * g1) / (y[3] + g1) - 0.064 - j2 * x2 / (k2 + x1),
            (v2 * y[4] - m2 * g2) / (y[4] + g2) - 0.064,
            v1 * (s / (k1 + s) - y[3]),
            v2 * (x1 / (k2 + x1) - y[4]),
        ]

    start = [*np.log([0.58, 0.46, 0.07]), 1, 1]
    y, report = integrate.odeint(
        rates, start, TIMES, rtol=1e-12, atol=1e-12, mxstep=10**6, full_output=True
    )
    assert report["message"] == "Integration successful."
    return y[:, :3].T


def solve(p):
    k1, j1, g1, m1, v1, k2, j2, g2, m2, v2 = p
    prey = debjax.DEBf(mu_m=v1 / g1, y_m=v1 / g1 / j1, k=k1, m=m1, g=g1)
    predator = debjax.DEBf(mu_m=v2 / g2, y_m=v2 / g2 / j2, k=k2, m=m2, g=g2)
    chain = debjax.Chain([prey, predator], debjax.Chemostat(D=0.064, x_r=1.0))
    return debjax.simulate(chain, TIMES, initial=START, tolerance=1e-6)


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_no_run_is_wrong_without_being_flagged(monkeypatch, backend):
    monkeypatch.setenv("DEBJAX_BACKEND", backend)
    draws = PUBLISHED * np.exp(np.random.default_rng(0).standard_normal((200, 10)))
    runs = jax.lax.map(lambda p: solve(p), draws)  # a new function is traced anew
    ok = np.asarray(runs.ok)
    states = np.stack([runs.outputs[name] for name in START], axis=1)[ok]
    expected = np.exp([reference(p) for p in draws[ok]])
    error = np.abs(states[:, :3] - expected) / (expected + 1e-300)
    print(f"flagged {np.sum(~ok)}, largest error {error.max():.1e}")
    assert np.sum(~ok) <= 4
    assert states.min() >= 0
    assert error.max() < 0.01
    assert np.mean(expected.min(axis=(1, 2)) < 1e-20) > 0.1  # the draws do include deep crashes

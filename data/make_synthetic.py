"""Writes dilution-step-synthetic.csv, with SciPy and not with debjax."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp


def rates(t: float, y: np.ndarray) -> list[float]:
    dilution = 0.2 if t < 40 else 0.05 if t < 120 else 0.01
    gross_growth = 0.5 * y[0] / (8 + y[0]) * y[1]
    return [dilution * (100 - y[0]) - gross_growth / 0.4, gross_growth - (0.02 + dilution) * y[1]]


times = np.arange(0, 241, 10)
biomass = solve_ivp(rates, (0, 240), [100, 2], "LSODA", times, rtol=1e-10, atol=1e-12).y[1]
measured = biomass * np.exp(0.05 * np.random.default_rng(0).standard_normal(len(times)))
rows = [f"{time},{value:.4g}" for time, value in zip(times, measured, strict=True)]
lines = ["# Synthetic data: see make_synthetic.py.", "time_h,biomass_mg_per_l", *rows]
Path(__file__).with_name("dilution-step-synthetic.csv").write_text("\n".join(lines) + "\n")

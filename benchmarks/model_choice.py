"""How often BIC picks the model that made the data, of Monod and DEBf. The data are synthetic.

One species grows from a small inoculum, and the dilution rate then falls and rises. Substrate and
biomass are measured 30 times with 10% noise. Each data set has true values of its own, about 20%
from those at which the fits start.

    model_choice.py [DATA SETS FOR EACH MODEL]
"""

import sys

import numpy as np
import pandas as pd

import debjax

USUAL = {
    "monod": {"mu_m1": 0.5, "k1": 8.0, "y_m1": 0.4},
    "debf": {"mu_m1": 0.5, "k1": 8.0, "y_m1": 0.4, "m1": 0.025, "g1": 1.0},
}
TIMES = np.linspace(4, 120, 30)
FIXED = {"x_r": 100.0, "D": debjax.Steps([(0, 0.1), (40, 0.02), (90, 0.15)])}
START = {"x0": 100.0, "x1": 1.0}


def measure(name: str, rng: np.random.Generator) -> pd.DataFrame:
    truth = {key: value * rng.lognormal(0, 0.2) for key, value in USUAL[name].items()}
    model = debjax.model(name, levels=1)
    run = debjax.simulate(model, TIMES, parameters=FIXED | truth, initial=START)
    noisy = {k: np.asarray(run.outputs[k]) * rng.lognormal(0, 0.1, len(TIMES)) for k in START}
    return pd.DataFrame({"t": TIMES, **noisy})


def fitted(name: str, table: pd.DataFrame) -> debjax.Result:
    free = {k: {"start": v, "lower": v / 1e3, "upper": v * 1e3} for k, v in USUAL[name].items()}
    noise = {"noise": "lognormal", "sd": {"start": 0.2}}
    study = debjax.Study(
        {"name": name, "levels": 1},
        parameters=FIXED | free,
        initial=START,
        series=[{"data": table, "time": "t", "value": k, "observes": k, **noise} for k in START],
        synthetic=True,
    )
    return debjax.fit(study, starts=4, progress=False)


def main(count: int) -> bool:
    rng, shares = np.random.default_rng(0), []
    for truth in USUAL:
        tables = [measure(truth, rng) for _ in range(count)]
        fits = [{name: fitted(name, table) for name in USUAL} for table in tables]
        winners = [debjax.compare(pair).summary["ranking"][0]["name"] for pair in fits]
        print(f"Made by {truth}: BIC picks it in {winners.count(truth)} of {count}.")
        shares.append(winners.count(truth) / count)
    return min(shares) >= 0.8


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 20))

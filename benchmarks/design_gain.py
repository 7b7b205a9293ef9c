"""Whether a designed experiment narrows maintenance as much as promised. The data are synthetic.

A pilot at constant dilution is sampled, and the next experiment is designed from its posterior.
That experiment and a plain one are then simulated many times, and each is fitted with the pilot.

    design_gain.py [REPEATS]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import debjax

TRUTH = {"mu_m1": 0.5, "k1": 8.0, "y_m1": 0.4, "m1": 0.02}
START, USUAL, SAMPLES, NOISE = {"x0": 100.0, "x1": 1.0}, [[0, 0.15]], 12, 0.1
EVEN = np.linspace(10, 120, SAMPLES)


def measure(steps: Any, times: Any, rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
    model, values = debjax.model("marr-pirt", levels=1), TRUTH | {"D": debjax.Steps(steps)}
    run = debjax.simulate(model, times, parameters=values, initial=START)
    noisy = {k: np.asarray(run.outputs[k]) * rng.lognormal(0, NOISE, len(times)) for k in START}
    return steps, pd.DataFrame({"t": times, **noisy})


def study(**runs: tuple[Any, pd.DataFrame]) -> debjax.Study:
    keys = {"time": "t", "noise": "lognormal", "sd": NOISE}
    return debjax.Study(
        {"name": "marr-pirt", "levels": 1},
        parameters={k: {"prior": "lognormal", "median": v, "sigma": 1} for k, v in TRUTH.items()},
        initial=START,
        experiments={k: {"parameters": {"D": {"steps": run[0]}}} for k, run in runs.items()},
        series=[
            {"data": table, "value": k, "observes": k, "experiment": name, **keys}
            for name, (_, table) in runs.items()
            for k in START
        ],
        synthetic=True,
    )


def width(**runs: tuple[Any, pd.DataFrame]) -> float:
    found = debjax.fit(study(**runs), starts=2, progress=False).estimates.loc["m1"]
    return float(np.log(found["upper"] / found["lower"]))


def main(repeats: int) -> None:
    rng = np.random.default_rng(0)
    pilot = measure(USUAL, EVEN, rng)
    posterior = debjax.sample(study(pilot=pilot), progress=False)
    plan = debjax.design(
        posterior,
        ["m1"],
        vary={"D": (0.02, 0.3)},
        times=np.arange(0, 121, 2),
        samples=SAMPLES,
        draws=64,
    ).summary
    print(plan["design"]["text"])
    runs = (plan["design"]["schedules"]["D"], plan["design"]["times"]), (USUAL, EVEN)
    designed, plain = (
        stats.gmean([width(pilot=pilot, new=measure(*run, rng)) for _ in range(repeats)])
        for run in runs
    )
    gain = plan["gains"]["m1"]
    print("The interval of log m1 after the designed experiment, over that after the plain one:")
    print(f"predicted {gain['designed'] / gain['plain']:.3f}, found {designed / plain:.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)

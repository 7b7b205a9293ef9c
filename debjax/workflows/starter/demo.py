"""The main job on synthetic data whose true parameters are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from debjax.inference.sampling.driver import Settings
from debjax.report.kinds import PosteriorResult
from debjax.report.locking import locks_out
from debjax.study.study import Study, compiled_of
from debjax.support.findings import listed
from debjax.workflows.common.arguments import Location
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.fitting.sample import run_sample
from debjax.workflows.starter.synthetic import measure

# DEBtool's values for the experiment of Dent, Bazin and Saunders (1976), and noise of our choosing.
TRUTH = {
    "k1": 4e-4,
    "j1": 0.65,
    "g1": 0.86,
    "m1": 0.0083,
    "kE1": 0.67,
    "k2": 0.18,
    "j2": 0.26,
    "g2": 4.43,
    "m2": 0.16,
    "kE2": 2.05,
    "sd.glucose": 0.03,
    "sd.bacteria": 0.15,
    "sd.amoebae": 0.15,
}
_SETTINGS = {
    "D": 0.064,
    "x_r": 1.0,
    "mu_m1": "kE1 / g1",
    "y_m1": "mu_m1 / j1",
    "mu_m2": "kE2 / g2",
    "y_m2": "mu_m2 / j2",
}
_SERIES = {
    "glucose": ("x0", "normal"),
    "bacteria": ("x1", "lognormal"),
    "amoebae": ("x2", "lognormal"),
}
_TIMES = np.arange(2.0, 146.0, 3.0)


def demo_study(seed: int, values: Mapping[str, Any]) -> Study:
    """Make a study of new synthetic data. The `values` hold both in making and in fitting them."""
    blank = pd.DataFrame({"time": _TIMES, **dict.fromkeys(_SERIES, 1.0)})
    true = _study(blank, TRUTH).with_values(values)
    measured = measure(compiled_of(true).problem, np.random.default_rng(seed))
    # The priors are centred away from the truth, so that the data must find it.
    priors = {
        name: {"prior": "lognormal", "median": value * (1.4 if i % 2 else 1 / 1.4), "sigma": 0.7}
        for i, (name, value) in enumerate(TRUTH.items())
    }
    data = blank.assign(**dict(zip(_SERIES, measured, strict=True)))
    return _study(data, priors).with_values(values)


@locks_out
def demo(seed: int, values: Mapping[str, Any], out: Location | None) -> PosteriorResult:
    """Make the data, find the best fit, sample about it, and compare with the truth."""
    job = Job("demo", compiled_of(demo_study(seed, values)), seed, out)
    return run_sample(job, Settings(job.seed), progress=True, appraise=_appraise)


def _study(data: pd.DataFrame, values: Mapping[str, Any]) -> Study:
    return Study(
        "debf",
        parameters={k: v for k, v in values.items() if not k.startswith("sd.")} | _SETTINGS,
        initial={"x0": 0.58, "x1": 0.46, "x2": 0.07, "e1": 1.0, "e2": 1.0},
        series=[
            {"name": name, "data": data, "time": "time", "value": name}
            | {"observes": observes, "noise": noise, "sd": values[f"sd.{name}"]}
            for name, (observes, noise) in _SERIES.items()
        ],
        units={"t": "h", "x0": "mg/ml", "x1": "mm3/ml", "x2": "mm3/ml"},
        title="Demo: glucose, bacteria and amoebae in a chemostat",
        synthetic=True,
    )


def _appraise(estimates: pd.DataFrame) -> ResultParts:
    """Say how far each estimate is from the value that the data were made with."""
    truth = {
        row["name"]: {"value": value, "sds_away": abs(row["mean"] - value) / row["sd"]}
        for row in estimates.to_dict("records")
        if (value := TRUTH.get(row["name"])) is not None
    }
    farthest = max(truth, key=lambda name: truth[name]["sds_away"])
    missed = [name for name in truth if not truth[name]["sds_away"] <= 3]
    outcome = f"All but {listed(missed)}" if missed else f"All {len(truth)}"
    sentence = (
        f"{outcome} of the true values are within 3 posterior standard deviations of their means. "
        f"The farthest is {farthest}, at {truth[farthest]['sds_away']:.1f}."
    )
    return ResultParts(verdict=[sentence], fields={"truth": truth})

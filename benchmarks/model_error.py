"""How often the intervals hold the truth when errors run together, and what that costs in width.

Each synthetic data set is fitted as if its errors were independent and its culture had no process
noise. The interval that is counted is the one that the verdict would quote. Give the names of some
cultures as arguments to run only those.
"""

import sys

import numpy as np
import pandas as pd
from imperfect_cultures import CULTURES, FAULTS, Culture

import debjax
from debjax.inference.optimise.best_fit import best_fit
from debjax.inference.uncertainty.propagate import Linearised
from debjax.report.numbers import WITH_MODEL_ERROR
from debjax.study.study import compiled_of
from debjax.support.progress import silent
from debjax.workflows.fitting.fit_intervals import estimates_of
from debjax.workflows.fitting.model_error import model_error_results


def estimates(culture: Culture, table: pd.DataFrame) -> pd.DataFrame:
    """Make the table of estimates by the steps of `fit`, leaving out its curves and bands."""
    study = debjax.Study(
        {"name": "equations"},
        equations=dict(culture.equations),
        initial=dict(culture.initial),
        parameters={name: {"start": value, "lower": 0} for name, value in culture.truth.items()},
        derived={"following": culture.derived[0]},
        series=[
            {"data": table, "time": "t", "value": name, "observes": name, "noise": culture.noise}
            for name in culture.errors
        ],
        synthetic=True,
    )
    compiled = compiled_of(study)
    best, plain = estimates_of(compiled, best_fit(compiled.problem, 1, 0, silent), True, silent)
    known = Linearised(best.vector, best.covariance)
    return model_error_results(compiled, best.problem, known, plain)[1].set_index("name")


def coverage(culture: Culture, fault: str, count: int = 200, seed: int = 0) -> dict[str, float]:
    """Score the parameters and the derived quantity over `count` data sets."""
    truth = pd.Series({**culture.truth, "following": culture.derived[1]})
    columns = ["lower", "upper", *WITH_MODEL_ERROR]
    tables = culture.tables(fault, count, seed)
    ends = np.array([estimates(culture, one).loc[truth.index, columns] for one in tables])
    lower, upper = ends[..., ::2], ends[..., 1::2]
    values = truth.to_numpy()[:, None]
    plain, wider = ((lower <= values) & (values <= upper)).mean(axis=0).T
    ratios = (upper - lower)[..., 1] / (upper - lower)[..., 0]
    return {
        "plain": plain.mean(),
        "with model error": wider.mean(),
        "its worst name": wider.min(),
        "widened": (ratios > 1).any(axis=1).mean(),
        "mean width": ratios.mean(),
        "median width": np.median(ratios),
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or CULTURES:
        rows = {fault: coverage(CULTURES[name], fault, seed=i) for i, fault in enumerate(FAULTS)}
        print(name, pd.DataFrame(rows).T.round(3).to_string(), sep="\n", end="\n\n", flush=True)

"""Looking inside a study, by the programs that a fit uses."""

import numpy as np
import pandas as pd

from debjax import Study
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.problem import evaluate_one
from debjax.study.snapshot import STUDY_FILE, snapshot
from debjax.study.study import compiled_of


def evaluated(study, **values):
    """The study against its data, at its start or with some estimates at other values."""
    vector = study.to_vector(study.to_dict(study.start) | values) if values else study.start
    return evaluate_one(compiled_of(study).problem, np.asarray(vector))


def gradient(study):
    """The gradient of the log density at the start."""
    objective = scoring_objective(compiled_of(study).problem)
    return objective.quadratic_model(np.asarray(study.start)[None])[0][0]


def differences(function, vector, step=1e-6):
    """The gradient of a function, by central differences."""
    vector = np.asarray(vector)
    shifts = step * np.eye(len(vector))
    return np.array([function(vector + h) - function(vector - h) for h in shifts]) / (2 * step)


def reloaded(study, folder):
    """The study as a result folder holds it."""
    folder.mkdir(exist_ok=True)
    for name, content in snapshot(compiled_of(study)).items():
        (folder / name).write_bytes(content)
    return Study.from_file(folder / STUDY_FILE)


def curve(formula, times, values, parameters, derived=None, **keys):
    """Make a study of a formula of the time, which is observed beside an idle state."""
    series = {"data": pd.DataFrame({"t": times, "y": values}), "time": "t", "value": "y"}
    return Study(
        "equations",
        equations={"idle": "0"},
        initial={"idle": 1},
        parameters=parameters,
        derived=derived,
        series=[series | {"name": "y", "observes": formula} | keys],
    )

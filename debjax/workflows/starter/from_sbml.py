"""A study and synthetic data to start from, for the model of an SBML file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.sbml.reading import read_network
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy
from debjax.study.opening import raw_study_of_model
from debjax.study.spec.equations import DURATION
from debjax.study.spec.schema import FORMAT, plain
from debjax.support.new_files import require_absent, write_new_files
from debjax.support.toml_text import toml_document
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target
from debjax.workflows.prediction.predict import predict
from debjax.workflows.starter.study_text import DATA, STUDY
from debjax.workflows.starter.synthetic import POINTS, synthetic_series

_ESTIMATED = 3  # how many of the model's parameters the study estimates
_HEADING = f"""\
# A study to start from. The data in {DATA} are synthetic: put your own in their place,
# and then remove the line `synthetic = true`. Run it with
#     debjax check {STUDY}      debjax fit {STUDY}      debjax sample {STUDY}
# A value under [parameters] or [initial] replaces that of the SBML file. One with a prior is
# estimated (sigma = 0.7: a factor of 4 either way). The data were made with the priors' medians.
# To list the model's names: debjax models {STUDY}
"""


def write_sbml_starter(
    file: str, folder: Path, values: Mapping[str, Any], seed: int, equations: bool = False
) -> list[Path]:
    """Write the data and then the study for an SBML `file`, with `values` as the truth.

    With `equations`, the study states the model's equations in place of the file's name.
    """
    compiled = changed(raw_study_of_model(file), values)
    require_absent(folder, [DATA, STUDY])
    job, model = Job("init", compiled, seed, None), compiled.parsed.model
    run = predict(job, Target(compiled, None), np.linspace(0, model.duration / 2, POINTS), None)
    if run.in_doubt:
        raise InputError(f"No data can be made at these values. {run.warnings[0]}")
    data, noises = synthetic_series(model, run, np.random.default_rng(job.seed))
    if not noises:
        raise InputError(f"{file}: no reaction or rate rule changes anything that could be fitted.")

    study: dict[str, Any] = {"format": FORMAT, "synthetic": True}
    study |= plain(compiled.raw.document) if equations else _naming(file, folder, values)
    study["parameters"] |= _priors(file, compiled)
    study["series"] = [
        {"file": DATA, "time": "time", "value": name, "observes": name}
        | {key: value for key, value in noise._asdict().items() if value is not None}
        | {"sd": {"prior": "lognormal", "median": float(f"{2 * noise.sd:.3g}"), "sigma": 1}}
        for name, noise in noises.items()
    ]
    table = f"# Synthetic data, made by debjax init with the seed {seed}.\n"
    table += data.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    files = {DATA: table.encode(), STUDY: (_HEADING + toml_document(study)).encode()}
    write_new_files(folder, files, STUDY)
    return [folder / DATA, folder / STUDY]


def _naming(file: str, folder: Path, values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the tables of a study that names the file, and sets the `values`."""
    name = Path(os.path.relpath(file, folder)).as_posix()
    tables: dict[str, dict[str, Any]] = {"model": {"name": name}, "parameters": {}, "initial": {}}
    for key, value in values.items():
        section = "initial" if key.startswith(INITIAL) else "parameters"
        tables["model" if key == DURATION else section][key.removeprefix(INITIAL)] = value
    return tables


def _priors(file: str, compiled: CompiledStudy) -> dict[str, Any]:
    """Return priors for the first few positive parameters that the model's rates depend on."""
    quantities, given = read_network(Path(file)).quantities, compiled.raw.document["parameters"]
    names = [k for k, one in quantities.items() if one.kind == "parameter" and one.rule is None]
    positive = [k for k in names if isinstance(given.get(k), int | float) and given[k] > 0]
    return {
        name: {"prior": "lognormal", "median": given[name], "sigma": 0.7}
        for name in positive[:_ESTIMATED]
    }

"""A commented study file and synthetic data to start from."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.models.inspection import distribution_names
from debjax.report.manuscript.document import manuscript_of
from debjax.report.result import Result
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy
from debjax.study.locations import at
from debjax.study.opening import raw_study_of_model
from debjax.study.spec.parse import EQUATIONS
from debjax.support.new_files import require_absent, write_new_files
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target
from debjax.workflows.prediction.predict import predict
from debjax.workflows.starter.study_text import DATA, STUDY, study_text, true_values
from debjax.workflows.starter.synthetic import (
    BINS,
    COUNTED,
    POINTS,
    RELATIVE_NOISE,
    SeriesNoise,
    synthetic_histograms,
    synthetic_series,
)
from debjax.workflows.starter.twins.catalogue import twin_of
from debjax.workflows.starter.twins.example import LaggedBatch
from debjax.workflows.starter.twins.twin import Twin

SIZES = "synthetic-sizes.csv"  # the file of the histograms
# Not `methods.md`, which a result that is saved in the same folder would need.
HOW_MADE = "synthetic-methods.md"


def write_starter(
    model: str, folder: Path, values: Mapping[str, Any], seed: int, equations: bool = False
) -> list[Path]:
    """Write the data and then the study for `model`, with `values` as the truth.

    With `equations`, the study states the model's equations in place of its name. The `model`
    "equations" is a small example of such a study. Nothing is overwritten.
    """
    raw = raw_study_of_model(model)
    if model == EQUATIONS:
        raw, equations = dataclasses.replace(raw, model=LaggedBatch()), True
    compiled = changed(raw, values)
    twin = _twin(compiled) if equations else None
    if arrays := list(compiled.parsed.shapes):
        raise InputError(
            f'init writes no study for a model with arrays, and "{arrays[0]}" is one. Write the '
            "study by hand, as the manual shows under Arrays."
        )
    sizes = distribution_names(compiled.parsed.model)[:1] if compiled.problem.has_grid else []
    tables = [DATA, SIZES] if sizes else [DATA]
    require_absent(folder, [*tables, STUDY, HOW_MADE])
    truth = true_values(compiled)
    job = Job("init", compiled, seed, None)
    t0 = float(compiled.problem.experiments[0].t0)
    run = predict(
        job,
        Target(compiled, None),
        t0 + np.linspace(0, compiled.parsed.model.duration / 2, POINTS),
        None,
    )
    if run.in_doubt:
        raise InputError(f"No data can be made at these values. {run.warnings[0]}")
    rng = np.random.default_rng(job.seed)
    data, noises = synthetic_series(compiled.parsed.model, run, rng)
    frames = [data, *(synthetic_histograms(run, name, rng) for name in sizes)]
    heading = f"# Synthetic data, made by debjax init with the seed {seed}.\n"
    files = {
        name: heading + frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")
        for name, frame in zip(tables, frames, strict=True)
    }
    files[STUDY] = study_text(compiled, folder, truth, twin) + _series_text(noises)
    files[STUDY] += "".join(map(_histogram_text, sizes))
    files[HOW_MADE] = _how_made(run, noises, has_sizes=bool(sizes), is_example=model == EQUATIONS)
    write_new_files(folder, {name: text.encode() for name, text in files.items()}, STUDY)
    return [folder / name for name in (*tables, STUDY)]


def _how_made(
    run: Result, noises: Mapping[str, SeriesNoise], *, has_sizes: bool, is_example: bool
) -> str:
    """Write the methods of the synthetic data, with their true values and the BibTeX."""
    sizes = {"counted": COUNTED, "bins": BINS, "blur": RELATIVE_NOISE} if has_sizes else None
    methods = run.summary["methods"] | {"synthetic": {"noises": noises, "histograms": sizes}}
    if is_example:
        methods["model"] = {"name": EQUATIONS, "built_in": False}
    text = manuscript_of(run.summary | {"methods": methods}, {})
    return f"{text.markdown()}\n## BibTeX\n\n```bibtex\n{text.bibtex()}```\n"


def _twin(compiled: CompiledStudy) -> Twin:
    source = compiled.parsed.model_source
    with at(compiled.raw.source):
        if source is not None and source.code is not None:
            raise InputError("only a built-in model can be written as equations.")
        (experiment,) = compiled.problem.experiments
        known = compiled.parsed.parameters
        stated = {name: value for name, value in experiment.fixed.items() if name in known}
        return twin_of(compiled.parsed.model.with_parameters(stated))


def _histogram_text(name: str) -> str:
    return f"""
[[series]]
file = "{SIZES}"
time = "time"
bins = ["lower", "upper"]  # the columns of each bin's edges
value = "count"
observes = "{name}"  # a distribution
noise = "multinomial"  # dirichlet-multinomial, if samples differ by more than counting explains
blur = {RELATIVE_NOISE}  # the relative error of a measured size
# size = "0.2 * edge"  # the model's size at an edge, if the bins are in another unit
# threshold = 0.05  # nothing is seen below this edge
"""


def _series_text(noises: Mapping[str, SeriesNoise]) -> str:
    lines = []
    for name, (noise, sd, limit, upper_limit) in noises.items():
        lines += [
            "\n[[series]]",
            f'file = "{DATA}"',
            'time = "time"  # the columns',
            f'value = "{name}"',
            f'observes = "{name}"  # an output of the model, or a formula of outputs',
            f'noise = "{noise}"  # normal: errors of one size; lognormal: relative errors',
            f'sd = {{ prior = "lognormal", median = {2 * sd:.3g}, sigma = 1 }}',
        ]
        if limit is not None:
            lines.append(f"limit = {limit:g}  # a value at this limit stands for any below it")
        if upper_limit is not None:
            lines.append(f"upper_limit = {upper_limit:g}  # such a value stands for any above it")
    return "".join(f"{line}\n" for line in lines)

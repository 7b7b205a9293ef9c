"""A commented study file and synthetic data to start from."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError
from debjax.files import write_atomically
from debjax.inference.experiment import INITIAL
from debjax.inference.likelihood.noise import NOISES
from debjax.models.protocol import distribution_names, is_structured
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid
from debjax.report.result import Result
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy
from debjax.study.data.histograms import read_instrument
from debjax.study.opening import raw_study_of_model
from debjax.study.spec.schema import FORMAT, SeriesKeys
from debjax.workflows.common.job import Job
from debjax.workflows.common.targets import Target
from debjax.workflows.prediction.predict import predict

STUDY = "study.toml"  # the study's file
DATA = "synthetic.csv"  # the file of the time series
SIZES = "synthetic-sizes.csv"  # the file of the histograms
_POINTS = 41  # the number of times in a series
_RELATIVE_NOISE = 0.05  # the relative error of a measurement
_HISTOGRAMS = 8  # the number of times at which sizes are counted
_BINS = 30  # the number of bins in a histogram
_COUNTED = 300  # the number of individuals in a histogram
_FEWER_STARTS = "starts = 6  # of fit, since each is slow. For your own data use more, such as 32."


def write_starter(model: str, folder: Path, values: Mapping[str, Any], seed: int) -> list[Path]:
    """Write the data and then the study for `model`, with `values` as the truth.

    Nothing is overwritten.
    """
    compiled = changed(raw_study_of_model(model), values)
    if arrays := list(compiled.parsed.shapes):
        raise InputError(
            f'init writes no study for a model with arrays, and "{arrays[0]}" is one. Write the '
            "study by hand, as the manual shows under Arrays."
        )
    sizes = distribution_names(compiled.parsed.model)[:1] if compiled.problem.has_grid else []
    paths = [folder / name for name in ((DATA, SIZES, STUDY) if sizes else (DATA, STUDY))]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists already. Choose another folder.")
    truth = {name: float(value) for name, value in compiled.defaults.items()}
    for setting in compiled.parsed.settings:
        if not isinstance(setting.value, float):
            raise InputError(f"init takes a number for {setting.name}. Edit the study for more.")
        truth[setting.name] = setting.value
    job = Job("init", compiled, seed, None)
    t0 = float(compiled.problem.experiments[0].t0)
    run = predict(
        job,
        Target(compiled, None),
        t0 + np.linspace(0, compiled.parsed.model.duration / 2, _POINTS),
        None,
    )
    if run.in_doubt:
        raise InputError(f"No data can be made at these values. {run.warnings[0]}")
    rng = np.random.default_rng(job.seed)
    data, noises = _synthetic_data(compiled, run, rng)
    heading = f"# Synthetic data, made by debjax init with the seed {seed}.\n"
    texts = [
        heading + table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
        for table in (data, *(_synthetic_histograms(run, name, rng) for name in sizes))
    ]
    texts.append(
        _study_text(compiled, folder, truth, noises) + "".join(map(_histogram_text, sizes))
    )
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        write_atomically(path, text.encode())
    return paths


def _synthetic_histograms(run: Result, name: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return counts of the distribution `name` at a few times, in even bins over most sizes.

    The sizes have errors too. Exact ones would show a cohort more sharply than a grid can hold it.
    """
    instrument = read_instrument(SeriesKeys(value=1, observes=name, blur=_RELATIVE_NOISE))
    grid = Grid(run.summary["edges"][name])
    rows = np.linspace(0, _POINTS - 1, _HISTOGRAMS + 1).astype(int)[1:]
    chosen = {run.t[i]: Distribution(grid, run.outputs[name][i] * grid.widths) for i in rows}
    chosen = {time: n for time, n in chosen.items() if n.total > 1e-100}
    if not chosen:
        raise InputError("No histograms can be made at these values, since there is nobody.")
    below = np.mean([np.cumsum(n.counts / n.total) for n in chosen.values()], axis=0)
    first, last = np.searchsorted(below, [0.001, 0.999])
    edges = np.linspace(grid.edges[first], grid.edges[last + 1], _BINS + 1)
    tables = []
    for time, n in chosen.items():
        amounts = np.asarray(instrument.amounts({}, n, edges[:-1], edges[1:])) + 1e-300
        counts = rng.multinomial(_COUNTED, amounts / amounts.sum())
        tables.append({"time": time, "lower": edges[:-1], "upper": edges[1:], "count": counts})
    return pd.concat(map(pd.DataFrame, tables))


def _histogram_text(name: str) -> str:
    return f"""
[[series]]
file = "{SIZES}"
time = "time"
bins = ["lower", "upper"]  # the columns of each bin's edges
value = "count"
observes = "{name}"  # a distribution
noise = "multinomial"  # dirichlet-multinomial, if samples differ by more than counting explains
blur = {_RELATIVE_NOISE}  # the relative error of a measured size
# size = "0.2 * edge"  # the model's size at an edge, if the bins are in another unit
# threshold = 0.05  # nothing is seen below this edge
"""


def _synthetic_data(
    compiled: CompiledStudy, run: Result, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, tuple[str, float]]]:
    """Return measurements of each state that is not hidden, and each one's noise and scale."""
    data = {"time": run.t}
    noises = {}
    for name, state in compiled.parsed.model.starts().items():
        if state.hidden:
            continue
        values = run.outputs[name]
        largest = float(np.abs(values).max()) or 1.0
        relative = values.min() > 1e-4 * largest
        noise = "lognormal" if relative else "normal"
        noises[name] = noise, _RELATIVE_NOISE * (1.0 if relative else largest / 2)
        data[name] = NOISES[noise].draw(rng, values, np.full_like(values, noises[name][1]))
    return pd.DataFrame(data), noises


def _study_text(
    compiled: CompiledStudy,
    folder: Path,
    truth: Mapping[str, float],
    noises: Mapping[str, tuple[str, float]],
) -> str:
    model, source = compiled.parsed.model, compiled.parsed.model_source
    assert source is not None
    table = {
        k: v for k, v in source.entry.options.items() if isinstance(v, int | float | str | list)
    }
    table = {"name": "", **table, **compiled.parsed.keys.model}
    if source.code is not None:
        table["name"] = Path(os.path.relpath(table["name"], folder)).as_posix()

    def described(name: str) -> str:
        label = compiled.model_labels[name]
        return f"{label.meaning}{f', {label.unit}' if label.unit else ''}"

    lines = [
        f"# A study to start from. The data in {DATA} are synthetic: put your own in their place,",
        "# and then remove the line `synthetic = true`. Run it with",
        f"#     debjax check {STUDY}      debjax fit {STUDY}      debjax sample {STUDY}",
        f"format = {FORMAT}",
        "synthetic = true",
        *([_FEWER_STARTS] if is_structured(model) else []),
        "\n[model]",
        *(f"{key} = {json.dumps(value)}" for key, value in table.items()),
        "\n[parameters]",
        "# A number is fixed. A string is a formula of other names.",
        "# A table is estimated, with a prior as below (sigma = 0.7: a factor of 4 either way),",
        "# or, for fit alone, within bounds: { start = 0.5, lower = 0.01, upper = 10 }.",
        "# A schedule is { steps = [[0, 0.05], [50, 0.02]] }, or the same with ramps.",
    ]
    for i, (name, parameter) in enumerate(model.parameters().items()):
        value = truth[name]
        remark = described(name)
        text = f"{value:.10g}"
        if not parameter.known and math.isfinite(value) and value != 0:
            guess = value * (1.2 if i % 2 else 1 / 1.2)
            remark += f"; the data were made with {text}"
            text = f'{{ prior = "lognormal", median = {guess:.3g}, sigma = 0.7 }}'
            if parameter.domain.upper <= guess:
                text = f'{{ prior = "lognormal", median = {value / 1.2:.3g}, sigma = 0.7 }}'
            if parameter.domain.lower < 0:
                text = f'{{ prior = "normal", mean = {guess:.3g}, sd = {abs(guess):.3g} }}'
        lines += [f"\n# {remark.lstrip(',; ') or name}", f"{name} = {text}"]
    lines += [
        "\n[initial]",
        "# The same forms as parameters. The clock starts at 0 unless t is given.",
    ]
    lines += [f"t = {t0:.10g}" for t0 in compiled.parsed.starts.values() if t0]
    lines += [
        f"{k} = {truth[INITIAL + k]:.10g}  # {described(k)}".rstrip("# ")
        for k in model.starts()
        if INITIAL + k in truth
    ]
    lines += [
        "\n[units]",
        "# Those of the numbers above. A series in others states its time_unit and unit.",
    ]
    lines += [f"{name} = {json.dumps(unit)}" for name, unit in compiled.units.items()]
    for name, (noise, sd) in noises.items():
        lines += [
            "\n[[series]]",
            f'file = "{DATA}"',
            'time = "time"  # the columns',
            f'value = "{name}"',
            f'observes = "{name}"  # an output of the model, or a formula of outputs',
            f'noise = "{noise}"  # normal: errors of one size; lognormal: relative errors',
            f'sd = {{ prior = "lognormal", median = {2 * sd:.3g}, sigma = 1 }}',
        ]
    return "\n".join(lines) + "\n"

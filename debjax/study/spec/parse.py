"""Reading a study's document, table by table."""

import dataclasses
import functools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.dynamics.reduction.reduced import Reduced
from debjax.errors import InputError, require_known
from debjax.inference.likelihood.kalman import PROCESS_NOISE
from debjax.models.entry import Entry
from debjax.models.medium import with_medium
from debjax.models.parameters import DOMAINS
from debjax.models.protocol import Model
from debjax.study.data.conversion import model_units
from debjax.study.data.series import Series, read_curve, read_series
from debjax.study.data.single_values import (
    SHARED_SD,
    VALUES,
    read_single_value,
    shares_noise,
    split_values,
)
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.prior.settings import read_prior
from debjax.study.questions import left_out_findings, require_answers
from debjax.study.spec.derived import read_derived
from debjax.study.spec.equations import DURATION, OUTPUTS, read_equations
from debjax.study.spec.interventions.doses import read_dose
from debjax.study.spec.interventions.events import read_event, read_transfer
from debjax.study.spec.interventions.steady_start import STEADY_KEYS, read_steady_starts
from debjax.study.spec.noise_keys import BY_ROW, NOISE_SETTINGS, correlated_share, has_sd
from debjax.study.spec.parameters import add_setting, read_named_columns
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.schema import ExperimentKeys, SeriesKeys, StudyKeys, number, require_format
from debjax.study.spec.setting import Setting
from debjax.study.spec.user_models import ModelSource, check_model, find_model
from debjax.study.spec.values import Estimate, read_constant
from debjax.support.advice import command

MAIN = "main"
"""The name of the only experiment, in a study that names none."""
FAST = "fast"
"""The key of `[model]` that reduces any model."""
EQUATIONS = "equations"
"""The name of the model that a study's `[equations]` define."""

_NOISE_KEYS = ("noise", "degrees_of_freedom", *NOISE_SETTINGS, *BY_ROW)
_SHARED_SD_GUESS = 0.3


def parse_document(document: Mapping[str, Any], folder: Path, model: Model | None) -> ParsedStudy:
    """Read `document`, with paths relative to `folder`. A `model` stands in for the named one."""
    require_format(document)
    if "model" not in document and document.keys() & {"snapshot", "newborn", "dividing"}:
        raise InputError(
            f"this is the study of an inversion, and has no model. Use {command('invert')}."
        )
    keys = StudyKeys.read(document)
    require_answers(keys.questions)
    source, model, fast = _read_any_model(keys, folder, model)
    parsed = ParsedStudy(
        keys, model, source, Sources(folder, model_units(model) | keys.units), fast
    )
    parsed.sources.findings += left_out_findings(keys.left_out)

    experiments = {name: _read_experiment(name, own) for name, own in keys.experiments.items()}
    parsed.groups = {name: dict(own.group) for name, own in experiments.items()}
    read_named_columns(parsed)
    shared = ExperimentKeys(parameters=keys.parameters, initial=keys.initial)
    t0 = _read_tables(parsed, shared, None, 0.0)
    for name, own in experiments.items():
        parsed.starts[name] = _read_tables(parsed, own, name, t0)
    parsed.starts = parsed.starts or {MAIN: t0}
    for i, table in enumerate(keys.series):
        with at(f"[[series]] {i + 1}"):
            _read_series(parsed, SeriesKeys.read(table), i)
    _read_values(parsed)
    read_steady_starts(parsed)
    readers = {"doses": read_dose, "events": read_event, "transfers": read_transfer}
    for section, read in readers.items():
        for i, table in enumerate(getattr(keys, section)):
            with at(f"[[{section}]] {i + 1}"):
                read(parsed, table, i)
    read_prior(parsed)
    read_derived(parsed)
    for name, raw in keys.process_noise.items():
        _read_process_noise(parsed, name, raw)
    parsed.settings.sort(key=lambda setting: list(document).index(str(setting.path[0])))
    return parsed


def _read_experiment(name: str, table: Any) -> ExperimentKeys:
    with at(f"[experiments.{name}]"):
        if not re.fullmatch(r"\w[\w-]*", name) or name in ("initial", "sd", "dose"):
            raise InputError("name it in letters, digits, _ and -, and not initial, sd or dose.")
        return ExperimentKeys.read(table)


def _read_any_model(
    keys: StudyKeys, folder: Path, model: Model | None
) -> tuple[ModelSource | None, Model, list[str] | None]:
    """Return how the model is built, the full model, and the states to reduce it by."""
    source = None
    options = dict(keys.model)
    if model is None and options.get("name") == EQUATIONS:
        source, model = _read_written_model(keys)
    elif keys.equations or keys.states:
        raise InputError(
            f"[{'equations' if keys.equations else 'states'}] is for a model that is written in "
            f'the study. Write name = "{EQUATIONS}" under [model], or remove the table.'
        )
    with at("[model]"):
        if model is None:
            source, model = _read_model(options, folder)
        fast = options.get(FAST)
        if isinstance(model, Reduced):
            fast = [*model.named] if fast is None else fast
            model = model.model
        if not (fast is None or isinstance(fast, list)):
            raise InputError(f'{FAST} takes a list of states, such as {FAST} = ["e1"].')
        check_model(model)
    if keys.transfers:
        model = with_medium(model, _parameter_names(keys))
    return source, model, fast


def _parameter_names(keys: StudyKeys) -> set[str]:
    """Return the names under `[parameters]`, for all experiments or for any one."""
    names = {*keys.parameters}
    for name, table in keys.experiments.items():
        with at(f"[experiments.{name}]"):
            names |= ExperimentKeys.read(table).parameters.keys()
    return names


def _read_written_model(keys: StudyKeys) -> tuple[ModelSource, Model]:
    """Build the model of the study's `[equations]`."""
    for key in keys.model:
        require_known(key, ["name", DURATION, OUTPUTS, FAST], "key", "[model]")
    options = {DURATION: keys.model.get(DURATION, Model.duration)}
    entry = Entry("your own equations", functools.partial(_written_model, keys), options)
    return ModelSource(entry), entry({})


def _written_model(keys: StudyKeys, **options: Any) -> Model:
    return read_equations(keys.model_copy(update={"model": keys.model | options}))


def _read_model(options: dict[str, Any], folder: Path) -> tuple[ModelSource, Model]:
    """Take from `options` the model's name, and those that are its own."""
    name = options.pop("name", None)
    if not isinstance(name, str):
        raise InputError('it needs a name in quotes, such as name = "debf".')
    source = find_model(name, folder)
    own = [key for key in options if key != FAST or key in source.entry.options]
    return source, source.entry({key: options.pop(key) for key in own})


def _read_tables(
    parsed: ParsedStudy, keys: ExperimentKeys, experiment: str | None, t0: float
) -> float:
    """Add the settings of one pair of tables, and return the time at which its clock starts."""
    prefix = ("experiments", experiment) if experiment else ()
    for section, table in (("parameters", keys.parameters), ("initial", keys.initial)):
        for name, raw in table.items():
            place = f"[{'.'.join((*prefix, section))}] {name}"
            with at(place):
                if section == "initial" and name == "t":
                    if not math.isfinite(t0 := number(raw, "the starting time")):
                        raise InputError("the starting time must be finite.")
                    continue
                if section == "initial" and name in STEADY_KEYS and name not in parsed.states:
                    continue
                blank = Setting(name, experiment, math.nan, place, (*prefix, section, name))
                add_setting(parsed, blank, raw)
    return t0


def _read_series(parsed: ParsedStudy, keys: SeriesKeys, index: int) -> None:
    experiment = parsed.experiment_of(keys)
    taken = [series.name for series in parsed.series]
    if keys.x is None:
        series = read_series(keys, parsed.starts[experiment], parsed.sources, taken)
    else:
        series = _weighted(parsed, read_curve(keys, parsed.model, parsed.sources, taken))
    parsed.series.append(series)
    if series.trait and parsed.keys.loss is not None:
        return
    for key, guess in series.noise_guesses().items():
        raw, place = getattr(keys, key), f"[[series]] {index + 1}: {key}"
        if raw is None and (key != "sd" or not has_sd(series.keys)):
            continue
        with at(key):
            unstated = 1.0 if keys.errors else Estimate()
            value = unstated if raw is None else read_constant(raw, parsed.sources)
        name, path = f"{key}.{series.name}", ("series", index, key)
        parsed.settings.append(
            Setting(name, experiment, value, place, path, DOMAINS["positive"], guess)
        )
    if (raw := correlated_share(keys, series.times)) is not None:
        with at(key := "correlated_share"):
            value = read_constant(raw, parsed.sources)
        name, place = f"{key}.{series.name}", f"[[series]] {index + 1}: {key}"
        parsed.settings.append(
            Setting(
                name, experiment, value, place, ("series", index, key), DOMAINS["fraction"], 0.5
            )
        )


def _read_values(parsed: ParsedStudy) -> None:
    """Add each entry of `[values]` as a series, with its noise scale or the one that they share."""
    shared, entries = split_values(parsed.keys.values)
    has_loss, is_shared = parsed.keys.loss is not None, False

    def add_sd(name: str, experiment: str | None, raw: Any, guess: float, *keys: str) -> None:
        with at("sd"):
            value = Estimate() if raw is None else read_constant(raw, parsed.sources)
        place, path = (
            " ".join([f"[{VALUES}]", *(f"{k}:" for k in keys), "sd"]),
            (VALUES, *keys, "sd"),
        )
        parsed.settings.append(
            Setting(name, experiment, value, place, path, DOMAINS["positive"], guess)
        )

    for name, raw in entries.items():
        with at(f"[{VALUES}] {name}"):
            taken = [series.name for series in parsed.series]
            series = _weighted(parsed, read_single_value(name, raw, shared, parsed.model, taken))
            experiment = parsed.experiment_of(series.keys)
            parsed.series.append(series)
            if not has_loss and shares_noise(series, shared):
                is_shared = True
            elif not has_loss:
                add_sd(f"sd.{name}", experiment, series.keys.sd, series.noise_guesses()["sd"], name)
    with at(f"[{VALUES}]"):
        if is_shared:
            add_sd(SHARED_SD, None, shared.sd, _SHARED_SD_GUESS)
        elif shared.sd is not None:
            raise InputError("no value takes this sd. Remove it.")


def _weighted(parsed: ParsedStudy, series: Series) -> Series:
    """Give a value or a curve its weights under a `[loss]`, which takes the place of its noise."""
    assert series.trait is not None
    keys = series.keys
    if parsed.keys.loss is None:
        if keys.weight is not None:
            raise InputError(
                "weight is for a study with a [loss]. In a likelihood the noise says how much the "
                "data count, so remove it, and give an sd if need be."
            )
        return series
    if of_noise := [key for key in _NOISE_KEYS if key in keys.model_fields_set]:
        raise InputError(
            f"{of_noise[0]} is for a likelihood, and this study has a [loss]. Remove one of them."
        )
    if series.sides.any():
        raise InputError("a value is a limit, such as <0.1, which a [loss] cannot take.")
    count, whole = len(series.values), keys.weight if isinstance(keys.weight, float) else 1.0
    weights = series.by_row.get("weight", np.full(count, whole / count))
    return dataclasses.replace(series, trait=dataclasses.replace(series.trait, weights=weights))


def _read_process_noise(parsed: ParsedStudy, state: str, raw: Any) -> None:
    states = parsed.states
    with at(place := f"[process_noise] {state}"):
        require_known(state, states, "state")
        value = read_constant(raw, parsed.sources)
    gaps = [one.noise_guesses()["correlation_time"] for one in parsed.series if not one.trait]
    gaps = gaps or [1.0]
    guess = 0.1 * (1.0 if states[state].positive else states[state].scale) / math.sqrt(min(gaps))
    path, domain = ("process_noise", state), DOMAINS["non-negative"]
    parsed.settings.append(Setting(PROCESS_NOISE + state, None, value, place, path, domain, guess))

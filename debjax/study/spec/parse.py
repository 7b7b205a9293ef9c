"""A study's document, read into checked parts that do not yet know of each other."""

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
from debjax.formulas import Shape, element_name, is_usable_name, stacked
from debjax.inference.experiment import INITIAL
from debjax.inference.likelihood.kalman import PROCESS_NOISE
from debjax.inference.parameters.priors import Prior
from debjax.models.entry import Entry
from debjax.models.parameters import DOMAINS, Domain, Parameter
from debjax.models.protocol import Model, Output, State, describe_outputs, has_grid
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.simulation.solve import require_dosable
from debjax.study.data.conversion import model_units
from debjax.study.data.series import Series, read_series
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.spec.arrays import Elements, given_shape, read_array
from debjax.study.spec.initial import read_distributed_start
from debjax.study.spec.noise_keys import has_sd
from debjax.study.spec.pooling import POOLING_KEYS, Pool, read_pool
from debjax.study.spec.schema import (
    DoseKeys,
    ExperimentKeys,
    SeriesKeys,
    StudyKeys,
    number,
    require_format,
)
from debjax.study.spec.smooths import Smooth, read_smooth
from debjax.study.spec.user_models import ModelSource, check_model, find_model
from debjax.study.spec.values import Estimate, Scheduled, Value, read_value
from debjax.support.advice import command

MAIN = "main"
"""The name of the only experiment, in a study that names none."""
FAST = "fast"
"""The key of `[model]` that reduces any model."""
EQUATIONS = "equations"
"""The name of the model that a study's `[equations]` define."""

_STANDARD = Estimate(0.0, prior=Prior("normal", (0.0, 1.0)))


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """One name's value, as one place in the study gives it.

    Attributes:
        local: its name within an experiment.
        experiment: the one that it belongs to, or `None` for all.
        value: what it is set to.
        place: where the study gives it, in words for messages.
        path: where the study gives it, as keys of the document.
        domain: what the model allows, if the model has a say.
        default: the model's value, NaN if it has none.
        latent: whether it is a part of the smooth function or the pool at `path`.
        shape: its shape, if it is an array. That of a formula of the user's own is found later.
        element_of: the setting of the array that it is an element of, if it is one.
    """

    local: str
    experiment: str | None
    value: Value
    place: str
    path: tuple[str | int, ...]
    domain: Domain | None = None
    default: float = math.nan
    latent: bool = False
    shape: Shape = ()
    element_of: "Setting | None" = None

    @property
    def name(self) -> str:
        """The name that results give the setting."""
        in_table = self.experiment is not None and self.path[0] not in ("series", "doses")
        return f"{self.experiment}.{self.local}" if in_table else self.local


@dataclasses.dataclass
class ParsedStudy:
    """The parts of a study. `settings` are in the document's order."""

    keys: StudyKeys
    model: Model
    model_source: ModelSource | None
    sources: Sources
    fast: list[str] | None
    starts: dict[str, float] = dataclasses.field(default_factory=dict)
    settings: list[Setting] = dataclasses.field(default_factory=list)
    series: list[Series] = dataclasses.field(default_factory=list)
    doses: list[tuple[DoseKeys, Setting]] = dataclasses.field(default_factory=list)
    smooths: list[tuple[Setting, Smooth]] = dataclasses.field(default_factory=list)
    pools: list[tuple[Setting, Pool]] = dataclasses.field(default_factory=list)

    # Every experiment asks for these, and each takes the model a while.
    @functools.cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """The model's parameters."""
        return self.model.parameters()

    @functools.cached_property
    def states(self) -> Mapping[str, State]:
        """The states that the model takes starting values for."""
        return self.model.starts()

    @functools.cached_property
    def has_grid(self) -> bool:
        """Whether any of the model's states is on a grid."""
        return has_grid(self.model)

    @functools.cached_property
    def outputs(self) -> dict[str, Output]:
        """The model's outputs, for their names, units and meanings."""
        return describe_outputs(self.model)

    @functools.cached_property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each of the model's parameters and outputs that is an array."""
        values = {name: item.value for name, item in {**self.outputs, **self.parameters}.items()}
        return {
            name: np.shape(value)
            for name, value in values.items()
            if not isinstance(value, Distribution) and np.ndim(value)
        }

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties, which cannot all be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def experiment_of(self, keys: SeriesKeys) -> str:
        """Return the name of the experiment that a series belongs to."""
        if keys.experiment is None and len(self.starts) > 1:
            raise InputError(f'say which experiment it is of: experiment = "{min(self.starts)}".')
        name = next(iter(self.starts)) if keys.experiment is None else keys.experiment
        require_known(name, self.starts, "experiment")
        return name


def parse_document(document: Mapping[str, Any], folder: Path, model: Model | None) -> ParsedStudy:
    """Read `document`, with paths relative to `folder`. A `model` stands in for the named one."""
    require_format(document)
    if "model" not in document and document.keys() & {"snapshot", "newborn", "dividing"}:
        raise InputError(
            f"this is the study of an inversion, and has no model. Use {command('invert')}."
        )
    keys = StudyKeys.read(document)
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
    parsed = ParsedStudy(
        keys, model, source, Sources(folder, model_units(model) | keys.units), fast
    )

    shared = ExperimentKeys(parameters=keys.parameters, initial=keys.initial)
    t0 = _read_tables(parsed, shared, None, 0.0)
    for name, table in keys.experiments.items():
        with at(f"[experiments.{name}]"):
            if not re.fullmatch(r"\w[\w-]*", name) or name in ("initial", "sd", "dose"):
                raise InputError(
                    "name it in letters, digits, _ and -, and not initial, sd or dose."
                )
            own = ExperimentKeys.read(table)
        parsed.starts[name] = _read_tables(parsed, own, name, t0)
    parsed.starts = parsed.starts or {MAIN: t0}
    for i, table in enumerate(keys.series):
        with at(f"[[series]] {i + 1}"):
            _read_series(parsed, SeriesKeys.read(table), i)
    for i, table in enumerate(keys.doses):
        with at(f"[[doses]] {i + 1}"):
            _read_dose(parsed, DoseKeys.read(table), i)
    for name, raw in keys.process_noise.items():
        _read_process_noise(parsed, name, raw)
    parsed.settings.sort(key=lambda setting: list(document).index(str(setting.path[0])))
    return parsed


def _read_written_model(keys: StudyKeys) -> tuple[ModelSource, Model]:
    """Build the model of the study's `[equations]`, which has no options of its own."""
    from debjax.study.spec.equations import read_equations

    for key in keys.model:
        require_known(key, ["name", FAST], "key", "[model]")
    entry = Entry("your own equations", functools.partial(read_equations, keys), {})
    return ModelSource(entry), entry({})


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
                blank = Setting(name, experiment, math.nan, place, (*prefix, section, name))
                _add_setting(parsed, blank, raw)
    return t0


def _add_setting(parsed: ParsedStudy, blank: Setting, raw: Any) -> None:
    """Read one entry of `[parameters]` or `[initial]` into the `blank` setting, and add it."""
    name = blank.local
    is_state = blank.path[-2] == "initial"
    if is_state:
        require_known(name, [*parsed.states, "t"], "state")
        state = parsed.states[name]
        local, defaults = INITIAL + name, np.asarray(state.initial)
        domain = DOMAINS["non-negative" if state.positive else "real"]
        # A state of cohorts, whose output is their total, starts from one number.
        shape = defaults.shape if name in parsed.shapes else ()
    elif name in parsed.parameters:
        local, defaults = name, np.asarray(parsed.parameters[name].value)
        domain = parsed.parameters[name].domain
        shape = defaults.shape
    elif name in parsed.states:
        raise InputError("that is a state. Give its starting value under [initial].")
    elif not is_usable_name(name):
        raise InputError("that name is reserved, or is not letters, digits and _.")
    else:
        local, defaults = name, np.asarray(math.nan)
        domain = None
        shape = given_shape(raw)
    default = float(np.mean(defaults))
    setting = dataclasses.replace(blank, local=local, domain=domain, default=default, shape=shape)

    smooth = None
    if not is_state and isinstance(raw, Mapping) and "smooth" in raw:
        smooth = read_smooth(name, raw, domain, default)
        value = smooth.formula()
    elif shape:
        value = read_array(name, raw, shape, parsed.sources)
    elif _is_pooled(raw):
        if setting.experiment is not None or len(parsed.keys.experiments) < 2:
            raise InputError(
                f"pooling is across two or more experiments, under [{setting.path[-2]}] "
                "itself. Add [experiments.NAME] tables, or give a series a group."
            )
        value = read_pool(local, raw, domain, default, parsed.sources)
    elif is_state:
        value = read_distributed_start(raw, parsed.states[name]) or _read_constant(raw, parsed)
    else:
        value = read_value(raw, parsed.sources)

    if isinstance(value, Pool):
        _add_pool(parsed, dataclasses.replace(setting, value=0.0), value)
    elif isinstance(value, Elements):
        _add_elements(parsed, setting, value, np.broadcast_to(defaults, shape))
    else:
        parsed.settings.append(dataclasses.replace(setting, value=value))
        if smooth is not None:
            _add_parts(parsed, parsed.settings[-1], smooth)


def _add_elements(
    parsed: ParsedStudy, array: Setting, elements: Elements, defaults: np.ndarray
) -> None:
    """Add a setting for each element, and one for the `array` as the formula that stacks them."""
    names = [element_name(array.local, index) for index in elements.values]
    array = dataclasses.replace(array, value=stacked(names, elements.shape))
    parsed.settings.append(array)
    for name, (index, value) in zip(names, elements.values.items(), strict=True):
        element = dataclasses.replace(
            array,
            local=name,
            value=value,
            place=element_name(array.place, index),
            default=float(defaults[index]),
            shape=(),
            element_of=array,
        )
        parsed.settings.append(element)


def _is_pooled(raw: Any) -> bool:
    return isinstance(raw, Mapping) and any(key in raw for key in POOLING_KEYS)


def _add_pool(parsed: ParsedStudy, shared: Setting, pool: Pool) -> None:
    """Give each experiment a setting like `shared`, unless it has one of its own."""

    def add(**changes: Any) -> None:
        parsed.settings.append(dataclasses.replace(shared, **changes))

    typical, spread, offset = pool.names
    if pool.spread is not None:
        add(local=typical, value=pool.estimate, domain=shared.domain or DOMAINS["real"])
        parsed.pools.append((parsed.settings[-1], pool))
        add(local=spread, value=pool.spread, domain=DOMAINS["positive"], default=math.nan)
    section, name = shared.path
    for experiment, tables in parsed.keys.experiments.items():
        own = tables.get(section) if isinstance(tables, Mapping) else None
        if isinstance(own, Mapping) and name in own:
            continue
        add(experiment=experiment, value=pool.estimate if pool.spread is None else pool.formula())
        if pool.spread is not None:
            add(local=offset, experiment=experiment, value=_STANDARD, domain=None, latent=True)


def _add_parts(parsed: ParsedStudy, setting: Setting, smooth: Smooth) -> None:
    parts: dict[str, Value] = dict.fromkeys([*smooth.straight, *smooth.bends], _STANDARD)
    parts[smooth.roughness] = smooth.keys.roughness or smooth.keys.sigma
    parsed.smooths.append((setting, smooth))
    parsed.settings += [
        Setting(local, setting.experiment, value, setting.place, setting.path, latent=True)
        for local, value in parts.items()
    ]


def _read_constant(raw: Any, parsed: ParsedStudy) -> Value:
    value = read_value(raw, parsed.sources)
    if isinstance(value, Scheduled):
        raise InputError(
            "only a parameter can follow a schedule. To add to a state, use [[doses]]."
        )
    return value


def _read_series(parsed: ParsedStudy, keys: SeriesKeys, index: int) -> None:
    experiment = parsed.experiment_of(keys)
    taken = [series.name for series in parsed.series]
    series = read_series(keys, parsed.starts[experiment], parsed.sources, taken)
    parsed.series.append(series)
    for key, guess in series.noise_guesses().items():
        raw, place = getattr(keys, key), f"[[series]] {index + 1}: {key}"
        if raw is None and (key != "sd" or not has_sd(series.keys)):
            continue
        with at(key):
            unstated = 1.0 if keys.errors else Estimate()
            value = unstated if raw is None else _read_constant(raw, parsed)
        name, path = f"{key}.{series.name}", ("series", index, key)
        parsed.settings.append(
            Setting(name, experiment, value, place, path, DOMAINS["positive"], guess)
        )


def _read_process_noise(parsed: ParsedStudy, state: str, raw: Any) -> None:
    states = parsed.states
    with at(place := f"[process_noise] {state}"):
        require_known(state, states, "state")
        value = _read_constant(raw, parsed)
    gaps = [one.noise_guesses()["correlation_time"] for one in parsed.series] or [1.0]
    guess = 0.1 * (1.0 if states[state].positive else states[state].scale) / math.sqrt(min(gaps))
    path, domain = ("process_noise", state), DOMAINS["non-negative"]
    parsed.settings.append(Setting(PROCESS_NOISE + state, None, value, place, path, domain, guess))


def _read_dose(parsed: ParsedStudy, keys: DoseKeys, index: int) -> None:
    states = parsed.model.states()
    require_dosable(parsed.model, keys.state)
    if keys.experiment is not None:
        require_known(keys.experiment, parsed.starts, "experiment")
    for name, t0 in parsed.starts.items():
        first = np.min(keys.time, initial=math.inf)
        if keys.experiment in (None, name) and first < t0:
            raise InputError(f"the time {first:g} is before the start, at {t0:g}.")
    with at("amount"):
        value = _read_constant(keys.amount, parsed)
    domain = DOMAINS["non-negative" if states[keys.state].positive else "real"]
    place, path = f"[[doses]] {index + 1}: amount", ("doses", index, "amount")
    amount = Setting(f"dose.{index + 1}", keys.experiment, value, place, path, domain)
    parsed.settings.append(amount)
    parsed.doses.append((keys, amount))

"""Which setting each name refers to in each experiment, and in what order they are computed."""

import dataclasses
import graphlib
from collections.abc import Iterable, Mapping

import numpy as np

from debjax.errors import InputError, suggest
from debjax.formulas import Formula, Shape
from debjax.inference.experiment import EARLIER
from debjax.models.inspection import individual_names
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.simulation.varying import SIZE
from debjax.study.data.series import Series
from debjax.study.locations import at
from debjax.study.spec.derived import read_by_derived
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.noise_keys import NOISE_SETTINGS
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import Estimate, Scheduled, names_read

# Nothing in these tables changes with time, except for what an event reads as it happens.
_OF_CONSTANTS = ("doses", "events", "transfers", "process_noise", "values")


@dataclasses.dataclass(frozen=True)
class ResolvedNames:
    """One experiment's names.

    Attributes:
        name: the experiment's.
        settings: those that it uses, each after those that it reads.
        changing: the names that depend on the time.
        series: its measurements.
        varying: the names that depend on a state, or on the size of an individual.
        sized: those of them that depend on the size.
        momentary: the settings of events whose formulas read anything that is not constant.
        shapes: the shape of each name that is an array.
        formulas: the settings that are formulas, made ready for those shapes.
    """

    name: str
    settings: Mapping[str, Setting]
    changing: frozenset[str]
    series: list[Series]
    varying: frozenset[str]
    sized: frozenset[str]
    momentary: frozenset[str]
    shapes: Mapping[str, Shape]
    formulas: Mapping[str, Formula]


def resolve_names(parsed: ParsedStudy, experiment: str) -> ResolvedNames:
    """Follow the names that the model, the series and all else of `experiment` need."""
    visible = _visible(parsed, experiment)
    distributions = [k for k, o in parsed.outputs.items() if isinstance(o.value, Distribution)]
    outputs = [name for name in parsed.outputs if name not in distributions]
    outputs += parsed.event_outputs(experiment)
    plain = {*filter(str.isidentifier, visible), *parsed.parameters, "t"}
    series = [s for s in parsed.series if parsed.experiment_of(s.keys) == experiment]

    # A state of many cohorts, without a total, is no one number.
    states = {k for k, s in parsed.states.items() if not np.ndim(s.initial) or k in parsed.shapes}
    states -= plain
    individual = {SIZE} - plain if parsed.has_grid else set()

    # An element is needed only if its array is, since an experiment may replace the whole array.
    pending = [k for k, s in visible.items() if s.domain is not None and s.element_of is None]
    pending += sorted(read_by_derived(parsed, experiment))
    for one in series:
        place = parsed.place_of(one)
        if one.trait:
            pending += _read_by_trait(one, visible, plain - {"t"}, parsed)
            continue
        _require_kind(one, distributions, plain, f"{place}: observes")
        read = one.bins.names_read() if one.bins else {"observes": one.observes.names}
        for key, names in read.items():
            known = plain if one.bins else plain | {*outputs} | _of_individuals(one, parsed)
            _require_names(names, known, outputs, f"{place}: {key}", parsed)
            pending += names
    needs: dict[str, list[str]] = {}
    while pending:
        if (name := pending.pop()) in visible and name not in needs:
            setting = visible[name]
            known = plain | {*outputs, *setting.columns} if _reads_outputs(setting) else plain
            if isinstance(setting.value, Formula) and "parameters" in setting.path[-2:-1]:
                known = known | individual | states
            typed = (k for k in names_read(setting.value) if k.isidentifier() or k not in visible)
            _require_names(typed, known, outputs, setting.place, parsed)
            needs[name] = sorted(names_read(setting.value) & visible.keys())
            pending += needs[name]

    settings = {name: visible[name] for name in _in_order(needs, visible)}
    sized, varying = _dependants(settings, individual), _dependants(settings, individual | states)
    for setting in (s for s in settings.values() if s.local not in varying):
        barred = sized if _reads_outputs(setting) else varying
        _require_constant(names_read(setting.value) & barred, setting.place)
    for one in (one for one in series if not one.trait):
        read = (
            frozenset().union(*one.bins.names_read().values()) if one.bins else one.observes.names
        )
        barred = varying if one.bins else sized
        if not one.bins and _of_individuals(one, parsed):
            barred = frozenset()
        _require_constant(read & barred, f'the series "{one.name}"')
    shapes, formulas = _resolve_shapes(parsed, settings)
    for one in series:
        with at(parsed.place_of(one)):
            _require_numbers(one, shapes)
    changing = _changing(settings)
    moving = changing | varying | ({*outputs} - plain)
    return ResolvedNames(
        name=experiment,
        settings=settings,
        changing=changing - varying,
        series=series,
        varying=varying,
        sized=sized,
        momentary=_momentary(settings, moving),
        shapes=shapes,
        formulas=formulas,
    )


def _visible(parsed: ParsedStudy, experiment: str) -> dict[str, Setting]:
    """Return the settings that hold in an experiment. Its own hide those for all."""
    absent = {entry.path for entry in parsed.events if experiment not in entry.experiments}
    is_steady = experiment in parsed.steady_starts
    held = [
        setting
        for setting in parsed.settings
        if setting.path[:2] not in absent and (is_steady or not setting.local.startswith(EARLIER))
    ]
    shared = {setting.local: setting for setting in held if setting.experiment is None}
    return shared | {setting.local: setting for setting in held if setting.is_own_of(experiment)}


def _resolve_shapes(
    parsed: ParsedStudy, settings: Mapping[str, Setting]
) -> tuple[dict[str, Shape], dict[str, Formula]]:
    """Return the shape of each array, and each setting's formula made ready for those shapes."""
    shapes = {name: shape for name, shape in parsed.shapes.items() if name not in settings}
    formulas = {}
    for name, setting in settings.items():
        shape = setting.shape
        with at(setting.place):
            if isinstance(setting.value, Formula):
                formula = setting.value.with_shapes(shapes)
                if setting.domain is None and setting.element_of is None:
                    shape = formula.shape
                formulas[name] = formula.broadcast_to(shape)
            elif isinstance(setting.value, Scheduled):
                for point in setting.value.all_formulas:
                    point.with_shapes(shapes).broadcast_to(())
        if shape:
            shapes[name] = shape
    return shapes, formulas


def _require_numbers(series: Series, shapes: Mapping[str, Shape]) -> None:
    """Raise an `InputError` if a series has an array where it needs one number."""
    if not series.bins:
        with at("observes"):
            series.observes.with_shapes(shapes).broadcast_to(())
        return
    for key, names in series.bins.names_read().items():
        if arrays := sorted(names & shapes.keys()):
            raise InputError(
                f'{key}: "{arrays[0]}" is an array. Give the element or the sum that you need a '
                "name under [parameters], and use that name here."
            )


def unused(parsed: ParsedStudy, resolved: list[ResolvedNames]) -> list[Setting]:
    """Return the settings that nothing reads. An estimate must be read where there are data."""

    def is_used(setting: Setting) -> bool:
        is_array = isinstance(setting.value, FixedArray) and bool(setting.shape)
        if (isinstance(setting.value, float) or is_array) and setting.domain is not None:
            return True  # at worst a default that every experiment overrides
        needs_data = isinstance(setting.value, Estimate) and bool(parsed.series)
        needs_data &= not setting.latent
        users = (one for one in resolved if one.series or not needs_data)
        return any(one.settings.get(setting.local) is setting for one in users)

    return [setting for setting in parsed.settings if not is_used(setting)]


def require_values(parsed: ParsedStudy, resolved: ResolvedNames) -> None:
    """Raise an `InputError` if a parameter has neither a default nor a setting."""
    unset = {k: p.value for k, p in parsed.parameters.items() if k not in resolved.settings}
    if lacking := [name for name, value in unset.items() if np.isnan(np.asarray(value)).any()]:
        names = ", ".join(lacking)
        raise InputError(f"[parameters]: the model has no default for {names}. Set each one.")


def require_used(parsed: ParsedStudy, idle: list[Setting]) -> None:
    """Raise an `InputError` about the likeliest cause of the `idle` settings, if there are any."""
    if not idle:
        return
    read = {name for setting in idle for name in names_read(setting.value)}
    setting = next((setting for setting in idle if setting.local not in read), idle[0])
    if setting.domain is not None:
        raise InputError(f"{setting.place}: no experiment with data uses it. Remove it.")
    options = parsed.model_source.entry.options if parsed.model_source else {}
    written = parsed.keys.parameters.keys() - {one.local for one in idle}
    own = sorted(written) if parsed.keys.equations else []
    hint = suggest(setting.local, [*parsed.parameters, *own, *options])
    if setting.local in options:
        hint = "It is an option: move it under [model]."
    raise InputError(
        f'{setting.place}: nothing uses "{setting.local}": it is not a parameter of the model, '
        f"and no formula in use reads it. {hint}"
    )


def _read_by_trait(
    series: Series, visible: Mapping[str, Setting], plain: set[str], parsed: ParsedStudy
) -> list[str]:
    """Check and return the names that a single value or a curve reads. None is of a run."""
    assert series.trait is not None
    along = series.trait.conditions.along
    read = {key: formula.names for key, formula in series.trait.formulas.items()}
    for key in NOISE_SETTINGS:
        if (setting := visible.get(f"{key}.{series.name}")) is not None:
            read[key] = names_read(setting.value)
    read["observes"] = series.observes.names
    for key, names in read.items():
        place = f"{parsed.place_of(series)}: {key}"
        known = plain | parsed.names_along(along) if key == "observes" else plain
        name = min(names - known, default=None)
        if key != "observes" and name in parsed.outputs:
            raise InputError(f'{place}: "{name}" is an output, and this can read only parameters.')
        if along is None and (name == "t" or name in parsed.outputs):
            raise InputError(
                f'{place}: "{name}" changes during a run, and a single value is of parameters and '
                "derived quantities. Give it as a [[series]], with a time or with conditions."
            )
        _require_names(names, known, [], place, parsed)
    return [name for names in read.values() for name in sorted(names)]


def _of_individuals(series: Series, parsed: ParsedStudy) -> set[str]:
    """Return the further names that a series can read if the size is one of its conditions."""
    by_size = series.conditions and SIZE in series.conditions.names and parsed.has_grid
    return {SIZE, *individual_names(parsed.model)} if by_size else set()


def _reads_outputs(setting: Setting) -> bool:
    """Return whether a setting may read outputs, as a noise scale and an event's formula may."""
    return setting.path[0] == "series" or setting.at_event


def _require_kind(series: Series, distributions: list[str], own: set[str], place: str) -> None:
    """Histograms observe one distribution, and no other series can read one."""
    text = series.observes.text
    visible = [name for name in distributions if name not in own]
    if series.bins and text not in visible:
        hint = suggest(text, visible) if visible else "This model has none."
        raise InputError(f'{place}: histograms observe a distribution, not "{text}". {hint}')
    if not series.bins and (name := min(series.observes.names & {*visible}, default=None)):
        raise InputError(
            f'{place}: "{name}" is a distribution. Observe it alone, and name the columns of the '
            'edges, as in bins = ["lower", "upper"]; or observe a total or a mean.'
        )


def _require_names(
    names: Iterable[str], known: set[str], outputs: list[str], place: str, parsed: ParsedStudy
) -> None:
    if (name := min(set(names) - known, default=None)) is None:
        return
    if name in outputs:
        raise InputError(
            f'{place}: "{name}" is an output of the model. Only observes, sd and what an event '
            "sets or waits for can read those; the formula of a parameter can read states."
        )
    if name in parsed.event_outputs():
        raise InputError(f'{place}: "{name}" is of an event that is not in this experiment.')
    if name in parsed.derived:
        raise InputError(
            f'{place}: "{name}" is under [derived], which is only reported. To read it here, move '
            "it under [parameters]."
        )
    raise InputError(f'{place}: there is no name "{name}". {suggest(name, sorted(known))}')


def _in_order(needs: Mapping[str, list[str]], visible: Mapping[str, Setting]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(dict(sorted(needs.items()))).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"{visible[circle[0]].place}: the formulas go round in a circle: "
            f"{' needs '.join(circle)}. Give one of them a number."
        ) from None


def _dependants(settings: Mapping[str, Setting], sources: set[str]) -> frozenset[str]:
    """Return the parameters whose formulas read any of `sources`, directly or not."""
    found = set()
    for name, setting in settings.items():
        is_formula = isinstance(setting.value, Formula) and "parameters" in setting.path[-2:-1]
        if is_formula and names_read(setting.value) & (sources | found):
            found.add(name)
    return frozenset(found)


def _require_constant(names: Iterable[str], place: str) -> None:
    if name := min(names, default=None):
        raise InputError(
            f'{place}: "{name}" varies with the size or with a state, so it has no one value here.'
        )


def _changing(settings: Mapping[str, Setting]) -> frozenset[str]:
    changing = {"t"}
    for name, setting in settings.items():
        if setting.at_event:
            continue
        moving = sorted(names_read(setting.value) & changing)
        constant = setting.path[0] in _OF_CONSTANTS or name.startswith(EARLIER)
        if moving and (isinstance(setting.value, Scheduled) or constant):
            raise InputError(f'{setting.place}: "{moving[0]}" changes with time. Use a constant.')
        if isinstance(setting.value, Scheduled) or (moving and isinstance(setting.value, Formula)):
            changing.add(name)
    return frozenset(changing)


def _momentary(settings: Mapping[str, Setting], moving: frozenset[str]) -> frozenset[str]:
    """Return the settings of events that read any of the `moving` names, or a table's column."""
    found = set()
    for name, setting in settings.items():
        if setting.at_event and names_read(setting.value) & (moving | setting.columns):
            found.add(name)
        elif setting.at_event and setting.path[2] == "when":
            raise InputError(
                f"{setting.place}: the condition reads nothing that changes, so it never turns "
                'true. Compare a state, an output or the time, as in "X > 5".'
            )
    return frozenset(found)

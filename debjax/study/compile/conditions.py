"""From the series that have conditions to the predictors that predict them."""

import dataclasses
from collections import defaultdict

import equinox as eqx
import numpy as np
from jaxtyping import Array

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import conserved, find_conservation_laws
from debjax.errors import InputError, require_known
from debjax.inference.experiment import INITIAL, Experiment
from debjax.inference.predictors.conditions import ConditionsPredictor
from debjax.models.inspection import describe_outputs, has_events, has_grid
from debjax.models.parameters import DOMAINS
from debjax.models.protocol import Model
from debjax.simulation.varying import SIZE
from debjax.study.compile.experiment import require_plain_states
from debjax.study.data.series import Series
from debjax.study.locations import at
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.values import Estimate, Scheduled, names_read


def plan_conditions(
    parsed: ParsedStudy,
    resolved: list[ResolvedNames],
    experiments: tuple[Experiment, ...],
    start: Array,
) -> tuple[tuple[ConditionsPredictor, ...], dict[str, tuple[int, np.ndarray]]]:
    """The predictors; and for each series of conditions, its predictor and the case of each value.

    Series that share their conditions' names share a predictor, so that no case is solved twice.
    """
    alike = defaultdict(list)
    for number, series in enumerate(parsed.series, 1):
        if series.conditions is not None and not series.trait:
            index = list(parsed.starts).index(parsed.experiment_of(series.keys))
            if series.keys.is_at_rest:
                with at(f"[[series]] {number}: duration"):
                    require_plain_states(parsed)
                alike[index, series.conditions.names, (), series.keys.duration].append(series)
                continue
            with at(f"[[series]] {number}"):
                names = _names(series, parsed.model, resolved[index])
                held = _held(series, parsed.model, experiments[index].model, resolved[index])
                _require_constant(names, held, experiments[index], resolved[index])
                _require_undisturbed(parsed, series, held, experiments[index], resolved[index])
            alike[index, names, held, series.keys.duration].append(series)
    predictors, places = [], {}
    for (index, names, held, duration), members in alike.items():
        rows = [series.conditions.values for series in members]
        cases, which = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
        ends = np.cumsum([len(own) for own in rows])[:-1]
        for series, own in zip(members, np.split(which.ravel(), ends), strict=True):
            places[series.name] = len(predictors), own
        predictors.append(
            _with_balances(
                ConditionsPredictor(index, names, held, (), cases, duration),
                experiments[index],
                start,
            )
        )
    return tuple(predictors), places


def _names(series: Series, model: Model, resolved: ResolvedNames) -> tuple[str, ...]:
    """Check the values of each condition, and return the experiment's name for it."""
    conditions = series.conditions
    states = model.starts()
    parameters = model.parameters()
    assert conditions is not None
    domains = {name: parameter.domain for name, parameter in parameters.items()}
    for name, state in states.items():
        domains[name] = domains[INITIAL + name] = DOMAINS[
            "non-negative" if state.positive else "real"
        ]
    known = [*domains, *filter(str.isidentifier, resolved.settings)]
    if has_grid(model):
        known.append(SIZE)
    for name, values in zip(conditions.names, conditions.values.T, strict=True):
        try:
            require_known(name, known, "parameter or state", "conditions")
        except InputError as error:
            raise InputError(
                f"{error} A name of your own needs a value under [parameters], for simulations, "
                "and a formula that reads it."
            ) from None
        domain = domains.get(name, DOMAINS["real"])
        setting = resolved.settings.get(name)
        if not (allowed := domain.holds(values)).all():
            row = allowed.argmin()
            raise InputError(
                f"{conditions.places[row]}: {name} must be {domain.words}, not {values[row]:g}."
            )
        if name in resolved.shapes or name.removeprefix(INITIAL) in resolved.shapes:
            raise InputError(
                f"conditions: {name} is an array, and a column gives one number. Make a name of "
                "your own the condition, and give the array a formula that reads it."
            )
        if name in resolved.varying:
            raise InputError(f"conditions: {name} is a function of size or of a state already.")
        replaced = all(one.conditions and name in one.conditions.names for one in resolved.series)
        if setting is not None and isinstance(setting.value, Estimate) and replaced:
            raise InputError(
                f"conditions: {name} comes from a column, so it cannot be estimated. Give it a "
                f"number at {setting.place}."
            )
    names = tuple(INITIAL + name if name in states else name for name in conditions.names)
    if len(set(names)) < len(names):
        raise InputError("conditions: a state is named twice, with initial. and without.")
    return names


def _held(series: Series, full: Model, model: Model, resolved: ResolvedNames) -> tuple[str, ...]:
    """Return the states that keep their starting values, and do not go to a steady state."""
    assert series.conditions is not None
    states = model.states()
    settle = series.keys.settle
    given = [name for name in series.conditions.names if name in full.starts()]
    if series.keys.duration is not None:
        return ()
    if settle is None:
        scale = resolved.settings.get(f"sd.{series.name}")
        read = series.observes.names | (names_read(scale.value) if scale else frozenset())
        moving = describe_outputs(full).keys() - full.derived().keys() - resolved.settings.keys()
        reads_states = bool(read & (moving | resolved.varying - resolved.sized))
        settle = reads_states and not given and SIZE not in series.conditions.names
    if isinstance(settle, bool):
        settle = [name for name in states if settle and name not in given]
    for name in settle:
        require_known(name, states, "state", "settle")
        if name in given:
            raise InputError(f"settle: {name} is a condition, so it is held. Leave it out.")
    if settle and (lost := [name for name in given if name not in states]):
        raise InputError(f"conditions: {lost[0]} is no state of the reduced model, so is not held.")
    if settle and has_events(model):
        raise InputError(
            "this model has events, such as the divisions of cohorts, so it never comes to rest. "
            "Use its lumped or full form for steady states."
        )
    return tuple(name for name in states if name not in settle)


def _require_constant(
    names: tuple[str, ...], held: tuple[str, ...], experiment: Experiment, resolved: ResolvedNames
) -> None:
    mend = "Give this series an experiment of its own, in which"
    for name, setting in resolved.settings.items():
        timed = isinstance(setting.value, Scheduled) or "t" in names_read(setting.value)
        if timed and name not in names and not setting.at_event:
            raise InputError(
                f"{name} changes with time, and this series has no times. {mend} {name} is "
                "constant, or make it one of the conditions."
            )
    if experiment.doses and len(held) < len(experiment.model.states()):
        raise InputError(f"a steady state or a trial takes no doses. {mend} there are none.")


def _require_undisturbed(
    parsed: ParsedStudy,
    series: Series,
    held: tuple[str, ...],
    experiment: Experiment,
    resolved: ResolvedNames,
) -> None:
    """Events happen only in a trial, and no case of a series starts from a steady state."""
    mend = "Give this series an experiment of its own"
    if series.keys.duration is not None:
        if experiment.steady_start is not None:
            raise InputError(f"a trial cannot start from a steady state. {mend}, with none.")
        return
    entries = parsed.events_of(resolved.name)
    if entries and len(held) < len(experiment.model.states()):
        raise InputError(
            f"{entries[0].place} disturbs the culture, so it comes to no steady state. {mend}, or "
            "a duration after which it is measured."
        )
    scale = resolved.settings.get(f"sd.{series.name}")
    read = series.observes.names | (names_read(scale.value) if scale else frozenset())
    if name := min(read & parsed.event_outputs().keys(), default=None):
        raise InputError(f'"{name}" is of an event, and this series has no times. Add a duration.')


def _with_balances(
    predictor: ConditionsPredictor, experiment: Experiment, start: Array
) -> ConditionsPredictor:
    """With the quantities that are conserved in its first and in its last case."""
    if predictor.duration or len(predictor.held) == len(experiment.model.states()):
        return predictor
    first, last = (
        conserved(find_conservation_laws(_flat(predictor, experiment, start, case)))
        for case in predictor.cases[[0, -1]]
    )
    return dataclasses.replace(predictor, conserved=last if len(first) == len(last) else ())


@eqx.filter_jit
def _flat(
    predictor: ConditionsPredictor, experiment: Experiment, start: Array, case: np.ndarray
) -> AutonomousSystem:
    return predictor.system_in(experiment, start, case)[0]

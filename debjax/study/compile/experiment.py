"""From one experiment's resolved names to the `Experiment` that inference works on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.dynamics.equilibria.start import steady_start_laws
from debjax.dynamics.reduction.reduced import Reduced
from debjax.errors import InputError
from debjax.formulas import Formula
from debjax.inference.experiment import EARLIER, Experiment, SteadyStart
from debjax.inference.interventions import AMOUNT, ListedTimes, PlannedDose, PlannedEvent
from debjax.models.inspection import is_reduced, is_spread
from debjax.models.parameters import as_float
from debjax.simulation.checks import require_suitable
from debjax.simulation.events import Event, Transfer
from debjax.simulation.solve import require_dosable
from debjax.study.compile.varying import varying_model
from debjax.study.locations import at
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.interventions.entries import DoseEntry, EventEntry, GivenTimes
from debjax.study.spec.interventions.steady_start import STEADY
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import Estimate, Scheduled


def build_experiment(
    parsed: ParsedStudy, resolved: ResolvedNames, places: Mapping[Setting, int]
) -> Experiment:
    """Build one experiment. `places` has the index of each estimate among the free parameters."""
    fixed, schedules = {}, {}
    estimated, formulas, points, scheduled, moved, changing = [], [], [], [], [], []
    for name, setting in resolved.settings.items():
        match setting.value:
            case Estimate():
                estimated.append((name, places[setting]))
            case Scheduled(schedule, values, times):
                schedules[name] = schedule
                for entries, named, suffix in ((values, scheduled, ""), (times, moved, ".time")):
                    for i, formula in entries.items():
                        point = f"{name}.{i + 1}{suffix}"
                        points.append((point, formula.with_shapes(resolved.shapes)))
                        named.append((name, i, point))
            case Formula():
                formula = resolved.formulas[name]
                # A noise scale may read outputs, so comes later.
                is_later = setting.path[0] == "series" or name in resolved.momentary
                if not is_later and name not in resolved.varying:
                    (changing if name in resolved.changing else formulas).append((name, formula))
            case FixedArray() as spread:
                fixed[name] = spread.start()
            case number:
                fixed[name] = as_float(number)
    doses = [one for one in parsed.doses if resolved.name in one.experiments]
    return Experiment(
        model=varying_model(parsed.model, resolved),
        t0=as_float(parsed.starts[resolved.name]),
        fixed=fixed,
        estimated=tuple(estimated),
        formulas=(*formulas, *points),
        schedules=schedules,
        scheduled=tuple(scheduled),
        moved=tuple(moved),
        changing=tuple(changing),
        doses=tuple(_dose(one) for one in doses if len(one.times.numbers)),
        events=tuple(_event(entry, resolved) for entry in parsed.events_of(resolved.name)),
        steady_start=_steady_start(parsed, resolved),
    )


def _listed(times: GivenTimes) -> ListedTimes:
    names = tuple(setting.local for setting in times.settings.values())
    return ListedTimes(np.sort(times.numbers[~np.isnan(times.numbers)]), names)


def _dose(dose: DoseEntry) -> PlannedDose:
    if isinstance(dose.amount, Setting):
        return PlannedDose(
            dose.state, _listed(dose.times), dose.amount.local, not dose.times.are_fixed
        )
    times, rows = np.unique(dose.times.numbers, return_inverse=True)
    listed = ListedTimes(times, columns={AMOUNT: np.bincount(rows, dose.amount)})
    return PlannedDose(dose.state, listed, None, movable=False)


def _event(entry: EventEntry, resolved: ResolvedNames) -> PlannedEvent:
    def term(setting: Setting) -> Formula | float:
        return resolved.formulas[setting.local] if setting.local in resolved.momentary else 1.0

    times = None if entry.times is None else _listed(entry.times)
    if log := entry.logs.get(resolved.name):
        times = ListedTimes(log.times, columns=dict(log.columns))
    keys: dict[str, Any] = {
        "every": None if entry.every is None else 1.0,
        "time": None if times is None else 1.0,
        "when": None if entry.when is None else term(entry.when),
        "name": entry.name,
        "values": entry.numbers,
    }
    values = {state: term(setting) for state, setting in entry.values.items()}
    if entry.keep is None:
        event = Event(values, **keys)
    else:
        event = Transfer(term(entry.keep), medium=values, **keys)
    return PlannedEvent(
        event=event,
        every=None if entry.every is None else entry.every.local,
        times=times,
        numbers=tuple(one.local for one in entry.changes if one.local not in resolved.momentary),
    )


def _steady_start(parsed: ParsedStudy, resolved: ResolvedNames) -> SteadyStart | None:
    if resolved.name not in parsed.steady_starts:
        return None
    names = sorted(k.removeprefix(EARLIER) for k in resolved.settings if k.startswith(EARLIER))
    for name in names:
        place = resolved.settings[EARLIER + name].place
        if name in resolved.varying:
            raise InputError(
                f"{place}: {name} is a function of size or of a state. Give the earlier value of a "
                "name that its formula reads."
            )
        if name not in resolved.settings and name not in parsed.parameters:
            raise InputError(f'{place}: the experiment "{resolved.name}" does not use "{name}".')
    start = SteadyStart(tuple(names), parsed.steady_starts[resolved.name])
    if parsed.keys.solver.get(STEADY) != "run":
        return start
    with at(f"[solver] {STEADY}"):
        require_plain_states(parsed)
        scheduled = (k for k, one in resolved.settings.items() if isinstance(one.value, Scheduled))
        if name := min({*scheduled} - {*names}, default=None):
            raise InputError(f"{name} has a schedule. Give its earlier value under steady.")
        if start.held:
            raise InputError("in a run every state changes. Remove steady_except.")
    tables = (getattr(parsed.keys, e.path[0])[e.path[1]] for e in parsed.events_of(resolved.name))
    shared = tuple(index for index, table in enumerate(tables) if "experiment" not in table)
    return dataclasses.replace(start, events=shared)


def require_plain_states(parsed: ParsedStudy) -> None:
    """Raise an `InputError` unless the study's model can be run until it rests."""
    if is_spread(parsed.model) or parsed.fast is not None or is_reduced(parsed.model):
        raise InputError(
            "a run until rest is for a full model without a grid or cohorts. Remove that key."
        )


def reduced(experiment: Experiment, fast: list[str], constants: Mapping[str, Any]) -> Experiment:
    """Reduce the experiment's model, with the conservation laws that hold at the start."""
    run = experiment.unsettled_run(constants)
    model = Reduced(run.model_at(run.t0, run.t0), fast)
    for dose in experiment.doses:
        require_dosable(model, dose.state)
    for event in run.events:
        require_suitable(model, event, run.t0)
    return dataclasses.replace(experiment, model=model)


def with_steady_laws(experiment: Experiment, start: Any) -> Experiment:
    """Find what is conserved on the way to a steady start, at the free parameters' `start`."""
    if (steady := experiment.steady_start) is None or steady.events is not None:
        return experiment
    with at("[initial] steady"):
        laws = steady_start_laws(experiment.earlier_run(experiment.constants(start)), steady.held)
    return dataclasses.replace(experiment, steady_start=dataclasses.replace(steady, laws=laws))

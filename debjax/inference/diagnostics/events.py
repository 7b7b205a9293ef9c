"""When a run's events happen, and whether any of them silently fails to."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from debjax.inference.diagnostics.failure import describe_event
from debjax.inference.diagnostics.watched_run import Watch, at_vector, planned_run, watch_events
from debjax.inference.experiment import Experiment
from debjax.inference.problem import Problem
from debjax.numerics.ode.options import Integrator
from debjax.simulation.events import AbstractEvent
from debjax.support.findings import Finding

# Of a periodic event's times, no more than this many are listed.
_MOST_LISTED = 100_000


@dataclasses.dataclass(frozen=True)
class EventHistory:
    """What one event did in one run.

    Attributes:
        event: its name, in words for a message.
        times: when it happened. Some are left out where they crowd too closely to be drawn.
        true_at_start: whether its condition held at the start, although it is meant to undo it.
        stuck_from: a time at which it happened and left such a condition true.
    """

    event: str
    times: Float[np.ndarray, " _"]
    true_at_start: bool = False
    stuck_from: float | None = None


def event_histories(
    problem: Problem, vector: np.ndarray, index: int, end: float
) -> list[EventHistory]:
    """Follow each event of one experiment until `end`. Only a condition needs a solve."""
    if not problem.experiments[index].events:
        return []
    experiment = at_vector(problem, vector, index)
    events, t0 = planned_run(experiment).events, float(experiment.t0)
    histories = {
        i: EventHistory(describe_event(event), set_times(event, t0, end))
        for i, event in enumerate(events)
        if event.when is None
    }
    if len(histories) < len(events):
        for i, watch in watch_events(experiment, problem.integrator, end).items():
            if np.isfinite(watch.count).all():
                histories[i] = _history(experiment, problem.integrator, i, watch, end)
    return [histories[i] for i in sorted(histories)]


def check_events(histories: Mapping[str, Sequence[EventHistory]], end: float) -> list[Finding]:
    """Warn of events that stop happening or never happen, in runs that last at most until `end`.

    The `histories` are listed under the name of each experiment, which is empty for the only one.
    """
    findings = []
    for event in dict.fromkeys(one.event for own in histories.values() for one in own):
        runs = [(k, one) for k, own in histories.items() for one in own if one.event == event]
        at_start = [name for name, one in runs if one.true_at_start]
        stuck = [(name, one.stuck_from) for name, one in runs if one.stuck_from is not None]
        if at_start:
            findings.append(Finding("event-true-at-start", event=event, experiments=at_start))
        if stuck:
            names = [name for name, _ in stuck]
            findings.append(
                Finding("event-stays-true", event=event, time=stuck[0][1], experiments=names)
            )
        if not (at_start or any(len(one.times) for _, one in runs)):
            findings.append(Finding("event-never-happens", event=event, end=end))
    return findings


def set_times(event: AbstractEvent, t0: float, end: float) -> np.ndarray:
    """List the times of an event that has a period or a list, until `end`."""
    if event.every is None:
        return np.asarray(event.time)[np.asarray(event.time) <= end]
    count = int(min((end - t0) / float(event.every) * (1 + 1e-12), 1e15))
    numbers = np.linspace(1, count, min(count, _MOST_LISTED)).round()
    return np.minimum(t0 + float(event.every) * numbers, end)


def _history(
    experiment: Experiment, integrator: Integrator, index: int, watch: Watch, end: float
) -> EventHistory:
    """Work out what an event did from its `watch`, of which each reading tells of the last two."""
    count, latest, interval, holds = map(np.asarray, watch[:4])
    numbers = np.append(count, count - 1).round()
    moments = np.append(latest, latest - interval)[numbers > 0]
    happened = moments[np.unique(numbers[numbers > 0], return_index=True)[1]]

    def is_meant_to_undo(reading: int) -> bool:
        time = np.linspace(float(experiment.t0), end, len(count))[reading]
        return bool(watch_events(experiment, integrator, time)[index].undoes)

    # Two readings in a row rule out one that merely falls on the threshold.
    stuck = np.flatnonzero((count[:-1] > 0) & (np.diff(count) == 0) & holds[:-1] & holds[1:])
    return EventHistory(
        describe_event(planned_run(experiment).events[index]),
        happened,
        true_at_start=bool(holds[0] and not count[0] and is_meant_to_undo(0)),
        stuck_from=float(latest[stuck[0]]) if len(stuck) and is_meant_to_undo(stuck[0]) else None,
    )

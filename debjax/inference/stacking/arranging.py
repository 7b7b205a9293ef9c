"""Turns alike experiments and their series into blocks of one shape.

Lengths are padded to a power of two, so that new data seldom have a new shape.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from debjax.inference.block import Block, BlockNumbers, JoinedSeries
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictor
from debjax.inference.predictors.time_course import TimeCoursePredictor
from debjax.inference.stacking.anonymous import Source, anonymous
from debjax.inference.stacking.choices import Groups, with_choices
from debjax.inference.stacking.joining import SeriesGroup, program_kind, series_groups

_SHORTEST_PADDED = 64


class SeriesPlace(NamedTuple):
    """Where a series is in its experiment's `Outcome`.

    Attributes:
        points: its values, of which a histogram has one for each bin.
        moments: its independent measurements, of which a whole histogram is one.
    """

    points: slice
    moments: slice


class Arranged(NamedTuple):
    """An experiment's block, and where its parts have gone.

    Attributes:
        block: the experiment with its data.
        places: the place in the problem's vector of each of the block's own free parameters.
        columns: which of those are real, and not padding.
        dropped: for each name that the block's experiment has lost, its place among the settings.
        series: the place of each series, by its index in the problem.
    """

    block: Block
    places: Int[np.ndarray, " own"]
    columns: Int[np.ndarray, " real"]
    dropped: dict[str, int]
    series: dict[int, SeriesPlace]


class Arrangement:
    """One experiment on its way to a block, which is made once those alike to it are known.

    Args:
        experiment: as the problem has it.
        observations: its series, by their indices in the problem.
        counted: which measurements count, for every series of the problem.
        predictors: all those of the problem.

    Attributes:
        is_one_run: whether each of its measurements is read alone off one solve.
        anonymous: the experiment without the names in which others may differ.
        predictors: those that its series need, by their indices in the problem.
        groups: for each of those predictors, its series by their kind.
    """

    def __init__(
        self,
        experiment: Experiment,
        observations: Mapping[int, Observation],
        counted: Sequence[Bool[np.ndarray, " _moments"]],
        predictors: Sequence[Predictor],
    ):
        self.is_one_run = bool(observations) and all(
            one.pointwise and isinstance(predictors[one.predictor], TimeCoursePredictor)
            for one in observations.values()
        )
        self.anonymous = anonymous(experiment, observations.values(), self.is_one_run)
        self.predictors: dict[int, Predictor] = {}
        self.groups: list[Groups] = []
        for index in dict.fromkeys(one.predictor for one in observations.values()):
            own = {i: one for i, one in observations.items() if one.predictor == index}
            self.predictors[index] = predictor = predictors[index].prepared_for([*own.values()])
            flags = {i: counted[i] for i in own}
            self.groups.append(series_groups(predictor, own, flags, self.anonymous.dropped))

    def solve_kind(self, experiment: Experiment) -> tuple:
        """Make a key that is shared by all whose form of the `experiment` is solved alike."""
        shortest = experiment.padded([1] * len(experiment.listed_times()))
        predictors = [one.padded(1) for one in self.predictors.values()]
        return self.is_one_run, program_kind((shortest, predictors))

    @property
    def series_kind(self) -> tuple:
        """A key that is shared by all that have the same kinds of series."""
        if self.is_one_run:
            return (frozenset(self.groups[0]),)
        return tuple(map(tuple, self.groups)), *map(len, self.own_places)

    @property
    def own_places(self) -> tuple[list[int], list[int]]:
        """The places in the vector of the parameters that a solve may read, and of the others."""
        of_model = _places(self.anonymous.of_model.values())
        others = [i for i in _places(self.anonymous.dropped.values()) if i not in of_model]
        return (of_model, others) if self.is_one_run else (of_model + others, [])

    @property
    def fixed_names(self) -> list[str]:
        """The names whose numbers the block keeps apart from its experiment."""
        sources = {**self.anonymous.of_model, **self.anonymous.dropped}
        return [name for name, source in sources.items() if source.place is None]


def padded_size(members: Sequence[Arrangement]) -> int:
    """Count the measurements that these would have as one stack, with all the padding."""
    every = _slots(members, _groups(members))
    return len(members) * sum(one.length for slots in every for one in slots.values())


def arranged(members: Sequence[Arrangement]) -> list[Arranged]:
    """Make the blocks of experiments that are solved alike."""
    first, groups = members[0], _groups(members)
    longest = np.max([[p.length for p in one.predictors.values()] for one in members], axis=0)
    listed = [one.anonymous.experiment.listed_times() for one in members]
    shape = _Shape(
        fixed=max(len(one.fixed_names) for one in members),
        of_solve=max(len(one.own_places[0]) for one in members),
        of_series=max(len(one.own_places[1]) for one in members),
        listed=[max(len(one.numbers) for one in same) for same in zip(*listed, strict=True)],
        predictors=[
            _round_length(length, _SHORTEST_PADDED) if predictor.pads else int(length)
            for predictor, length in zip(first.predictors.values(), longest, strict=True)
        ],
        series=_slots(members, groups),
    )
    return [_arranged(one, own, shape) for one, own in zip(members, groups, strict=True)]


class _Slot(NamedTuple):
    """The room for one kind of series, with an `example`. It is `optional` if some have none."""

    length: int
    example: SeriesGroup
    optional: bool


class _Shape(NamedTuple):
    """The lengths that all the blocks of a stack share.

    Attributes:
        fixed: of their fixed settings.
        of_solve: of their free parameters that a solve may read.
        of_series: of their other free parameters.
        listed: of each list of times among their doses and events.
        predictors: of each predictor.
        series: for each predictor, the room for each kind of series.
    """

    fixed: int
    of_solve: int
    of_series: int
    listed: list[int]
    predictors: list[int]
    series: list[dict[Hashable, _Slot]]


def _groups(members: Sequence[Arrangement]) -> list[list[Groups]]:
    """Return the groups of series of each member, for each of its predictors."""
    if not members[0].is_one_run:
        return [one.groups for one in members]
    return [[own] for own in with_choices([one.groups[0] for one in members])]


def _slots(
    members: Sequence[Arrangement], every_group: list[list[Groups]]
) -> list[dict[Hashable, _Slot]]:
    found = []
    for position, predictor in enumerate(members[0].predictors.values()):
        by_kind: dict[Hashable, list[SeriesGroup]] = {}
        for own in every_group:
            for kind, group in own[position].items():
                by_kind.setdefault(kind, []).append(group)
        slots = {}
        for kind, groups in by_kind.items():
            length, optional = max(group.length for group in groups), len(groups) < len(members)
            if predictor.pads:
                length = _round_length(length, 1 if optional else _SHORTEST_PADDED)
            slots[kind] = _Slot(length, groups[0], optional)
        found.append(slots)
    return found


def _arranged(member: Arrangement, own_groups: list[Groups], shape: _Shape) -> Arranged:
    names, (of_solve, of_series) = member.anonymous, member.own_places
    columns = np.append(np.arange(len(of_solve)), shape.of_solve + np.arange(len(of_series)))
    places = np.zeros(shape.of_solve + shape.of_series, int)
    places[columns] = of_solve + of_series
    column_of = dict(zip(of_solve + of_series, columns.tolist(), strict=True))

    sources, fixed_names = {**names.of_model, **names.dropped}, member.fixed_names
    fixed = np.zeros(shape.fixed)
    fixed[: len(fixed_names)] = [sources[name].number for name in fixed_names]
    setting_of = {name: place for place, name in enumerate(fixed_names)}
    for name, source in sources.items():
        if source.place is not None:
            setting_of[name] = shape.fixed + column_of[source.place]

    series, series_places, start = [], {}, np.zeros(2, int)
    for groups, slots in zip(own_groups, shape.series, strict=True):
        series.append([])
        for kind, slot in slots.items():
            if group := groups.get(kind):
                joined = group.joined(slot.length, setting_of.__getitem__)
                series_places |= _series_places(group, start)
            else:
                joined = slot.example.stand_in(slot.length)
            if slot.optional:
                joined = dataclasses.replace(joined, absent=np.asarray(group is None))
            series[-1].append(joined)
            start = start + _points_and_moments(joined)

    of_model = np.array([setting_of[name] for name in names.of_model], int)
    predictors = zip(member.predictors.values(), shape.predictors, strict=True)
    block = Block(
        experiment=names.experiment.padded(shape.listed),
        numbers=BlockNumbers(fixed, of_model, shape.of_solve),
        predictors=tuple(predictor.padded(length) for predictor, length in predictors),
        series=tuple(map(tuple, series)),
    )
    dropped = {name: setting_of[name] for name in names.dropped}
    return Arranged(block, places, columns, dropped, series_places)


def _series_places(group: SeriesGroup, start: np.ndarray) -> dict[int, SeriesPlace]:
    places = {}
    for index, part in group.parts.items():
        end = start + _points_and_moments(part.series)
        places[index] = SeriesPlace(*map(slice, start.tolist(), end.tolist()))
        start = end
    return places


def _places(sources: Iterable[Source]) -> list[int]:
    return list(dict.fromkeys(one.place for one in sources if one.place is not None))


def _points_and_moments(joined: JoinedSeries) -> np.ndarray:
    return np.array([len(joined.observation.values), len(joined.rows)])


def _round_length(length: int, shortest: int) -> int:
    return max(shortest, 1 << int(length - 1).bit_length())

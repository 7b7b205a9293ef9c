"""Arranges a problem so that its compiled code depends on its kind and not on its size.

Alike series of an experiment are joined end to end, and alike experiments are stacked along a new
axis. Lengths are padded to a power of two, so that new data seldom have a new shape.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from debjax.inference.block import Block, Joined
from debjax.inference.conditions import Assay
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.kalman import ObservationSchedule
from debjax.inference.likelihood.observation import Observation
from debjax.numerics.batching import map_rows
from debjax.simulation.forcing import Expression
from debjax.support.trees import take

_SHORTEST_PADDED = 64


class Stack(eqx.Module):
    """Alike blocks, whose arrays have a leading axis.

    Attributes:
        places: where each block's own unknowns are in the vector of all of them.
        logged: which of those are estimated as logarithms.
    """

    blocks: Block
    places: Int[np.ndarray, "blocks own"]
    logged: Bool[np.ndarray, "blocks own"]

    def map(
        self, function: Callable[[Block, Array, Array], Any], vector: Array, lanes: bool
    ) -> Any:
        """Stack `function(block, own part of the vector, which of those are logarithms)`."""
        arrays, static = eqx.partition(self.blocks, eqx.is_array)

        def of_one(row: tuple[Block, Array, Array]) -> Any:
            return function(eqx.combine(row[0], static), *row[1:])

        return map_rows(of_one, (arrays, vector[self.places], self.logged), lanes)


class ExperimentPlace(NamedTuple):
    """Where an experiment's block is. `renamed` gives the names that it has changed."""

    stack: int
    member: int
    renamed: Mapping[str, str]


class SeriesPlace(NamedTuple):
    """Where a series is among the points and the moments of its experiment's `Outcome`."""

    points: slice
    moments: slice


@dataclasses.dataclass(frozen=True)
class Stacking:
    """A problem's stacks, and where each of its experiments, series and assays has gone."""

    stacks: tuple[Stack, ...]
    experiments: list[ExperimentPlace]
    series: list[SeriesPlace]
    assays: list[int]

    def unknowns_of(self, experiment: int) -> Int[np.ndarray, " own"]:
        """The places in the vector of the unknowns that bear on an experiment."""
        place = self.experiments[experiment]
        return self.stacks[place.stack].places[place.member]


@dataclasses.dataclass(frozen=True)
class _Renamed:
    """An expression that reads some of its names under others. It is known by its new text."""

    text: str
    names: frozenset[str]
    original: Expression = dataclasses.field(compare=False)
    sources: Mapping[str, str] = dataclasses.field(compare=False)

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        return self.original({**scope, **{old: scope[new] for old, new in self.sources.items()}})


@dataclasses.dataclass
class _Run:
    """Alike series of one experiment, before they are joined."""

    members: list[int] = dataclasses.field(default_factory=list)
    parts: list[Joined] = dataclasses.field(default_factory=list)


def stack_up(
    logged: Bool[np.ndarray, " unknowns"],
    experiments: Sequence[Experiment],
    observations: Sequence[Observation],
    counted: Sequence[Bool[np.ndarray, " _moments"]],
    assays: Sequence[Assay],
    timetables: Sequence[ObservationSchedule],
) -> Stacking:
    """Arrange the parts of a problem. `counted` says which measurements of each series count."""
    series, conditions = defaultdict(dict), defaultdict(dict)
    for i, observation in enumerate(observations):
        series[observation.experiment][i] = observation, counted[i]
    for i, assay in enumerate(assays):
        conditions[assay.experiment][i] = assay
    tables = {table.experiment: table for table in timetables}
    drafts = [
        _Draft(experiment, series[e], conditions[e], tables.get(e))
        for e, experiment in enumerate(experiments)
    ]
    alike = defaultdict(list)
    for e, draft in enumerate(drafts):
        alike[_kind(draft.block([1] * len(draft.lengths)), len(draft.free_parameters))].append(e)

    stacks, homes, places = [], {}, {}
    for members in alike.values():
        lengths = [_round_length(n) for n in np.max([drafts[e].lengths for e in members], axis=0)]
        blocks = [drafts[e].block(lengths) for e in members]
        own = np.array([drafts[e].free_parameters for e in members], int)
        for member, e in enumerate(members):
            homes[e] = ExperimentPlace(len(stacks), member, drafts[e].renamed)
            places |= drafts[e].places(blocks[member])
        stacks.append(Stack(jax.tree.map(_stacked, *blocks), own, logged[own]))
    return Stacking(
        tuple(stacks),
        [homes[e] for e in range(len(experiments))],
        [places[i] for i in range(len(observations))],
        [list(conditions[assay.experiment]).index(i) for i, assay in enumerate(assays)],
    )


class _Draft:
    """One experiment on its way to a block, which is made once the padded lengths are known."""

    def __init__(
        self,
        experiment: Experiment,
        series: Mapping[int, tuple[Observation, np.ndarray]],
        assays: Mapping[int, Assay],
        timetable: ObservationSchedule | None,
    ):
        self.assays, self.timetable = assays, timetable
        estimated, noise = dict(experiment.estimated), {}
        for i, (one, _) in series.items():
            given = (name for name in one.names if name in estimated or name in experiment.fixed)
            noise[i] = sorted(name for name in given if name.endswith(f".{one.name}"))
        private = [name for names in noise.values() for name in names]
        shared = [name for name in estimated if name not in private]
        own = [*shared, *(name for name in private if name in estimated)]
        fixed = [name for name in private if name not in estimated]
        self.free_parameters = [estimated[name] for name in own]
        self.numbers = np.array([experiment.fixed[name] for name in fixed], float)
        self.sources = {name: place for place, name in enumerate([*own, *fixed])}

        doses = dict.fromkeys(name for _, name in experiment.doses)
        self.renamed = {name: f"dose.#{i}" for i, name in enumerate(doses)}
        self.experiment = _anonymous(experiment, shared, set(private), self.renamed)
        timed = [one.moments for one, _ in series.values() if one.assay is None]
        self.times = np.unique(np.concatenate(timed)) if timed and timetable is None else None

        runs: dict[Any, _Run] = {}
        for i, (one, counted) in series.items():
            joins = one.pointwise and (timetable is None or one.assay is not None)
            key = _kind(_cut(self._joined(one, counted, noise[i], 0), 1)) if joins else i
            run = runs.setdefault(key, _Run())
            run.members.append(i)
            run.parts.append(self._joined(one, counted, noise[i], list(runs).index(key)))
        self.runs = [*runs.values()]
        self.padded = [not isinstance(key, int) for key in runs]
        self.lengths = [0 if self.times is None else len(self.times)]
        self.lengths += [sum(len(part.rows) for part in run.parts) for run in self.runs]

    def _joined(self, one: Observation, counted: np.ndarray, noise: list[str], run: int) -> Joined:
        names = {name: f"{name.removesuffix(one.name)}#{run}" for name in noise}
        assay = None if one.assay is None else list(self.assays).index(one.assay)
        rows = one.places
        if assay is None:
            rows = np.searchsorted([] if self.times is None else self.times, one.moments)
        one = one.with_noise(lambda formula: _renamed(formula, names))
        return Joined(
            dataclasses.replace(one, name="", experiment=0, assay=assay),
            rows,
            counted,
            {new: np.full(len(rows), self.sources[old]) for old, new in names.items()},
        )

    def block(self, lengths: Sequence[int]) -> Block:
        """The block whose times, and each of whose joined series, have these `lengths`."""
        series = []
        for run, padded, length in zip(self.runs, self.padded, lengths[1:], strict=True):
            joined = (
                jax.tree.map(lambda *parts: np.concatenate(parts), *run.parts) if padded else None
            )
            series.append(run.parts[0] if joined is None else _cut(joined, length))
        timetable = self.timetable
        if timetable is not None:
            firsts = [run.members[0] for run in self.runs]
            own = tuple(map(firsts.index, timetable.series))
            timetable = dataclasses.replace(timetable, experiment=0, series=own)
        return Block(
            self.experiment,
            None if self.times is None else _resized(self.times, lengths[0]),
            tuple(series),
            self.numbers,
            tuple(dataclasses.replace(assay, experiment=0) for assay in self.assays.values()),
            timetable,
        )

    def places(self, block: Block) -> dict[int, SeriesPlace]:
        """Where each series is in the outcome of the `block`."""
        found, start = {}, np.zeros(2, int)
        for run, joined in zip(self.runs, block.series, strict=True):
            first = start
            for i, part in zip(run.members, run.parts, strict=True):
                last = first + _sizes(part)
                found[i], first = SeriesPlace(*map(slice, first.tolist(), last.tolist())), last
            start = start + _sizes(joined)
        return found


def _sizes(joined: Joined) -> np.ndarray:
    return np.array([len(joined.observation.values), len(joined.rows)])


def _anonymous(
    experiment: Experiment, estimated: list[str], dropped: set[str], renamed: Mapping[str, str]
) -> Experiment:
    """The experiment with these unknowns in turn, without some names and with others changed."""

    def new(name: str) -> str:
        return renamed.get(name, name)

    return dataclasses.replace(
        experiment,
        fixed={new(name): x for name, x in experiment.fixed.items() if name not in dropped},
        estimated=tuple((new(name), place) for place, name in enumerate(estimated)),
        formulas=tuple((new(name), formula) for name, formula in experiment.formulas),
        doses=tuple((dose, new(name)) for dose, name in experiment.doses),
    )


def _renamed(expression: Expression, names: Mapping[str, str]) -> Expression:
    sources, text = (
        {old: new for old, new in names.items() if old in expression.names},
        expression.text,
    )
    for old in sorted(sources, key=len, reverse=True):
        text = text.replace(old, sources[old])
    read = frozenset(sources.get(name, name) for name in expression.names)
    return _Renamed(text, read, expression, sources) if sources else expression


def _round_length(length: int) -> int:
    return max(_SHORTEST_PADDED, 1 << int(length - 1).bit_length())


def _resized(values: np.ndarray, length: int) -> np.ndarray:
    """Cut short, or with the last value repeated."""
    return values[np.minimum(np.arange(length), len(values) - 1)]


def _cut(joined: Joined, length: int) -> Joined:
    """The series at this length. What is added to it does not count."""
    resized = take(joined, np.minimum(np.arange(length), len(joined.rows) - 1))
    real = np.arange(length) < len(joined.rows)
    return dataclasses.replace(resized, counted=resized.counted & real)


def _kind(tree: Any, *more: Any) -> tuple:
    """What two trees must share to be one program."""
    leaves, layout = jax.tree.flatten(tree)
    return layout, *more, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def _stacked(*leaves: Any) -> Any:
    return np.stack([*map(np.asarray, leaves)]) if eqx.is_array(leaves[0]) else leaves[0]

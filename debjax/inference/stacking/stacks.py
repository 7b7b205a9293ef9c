"""Finds the experiments that are alike, and stacks them along a new axis."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from debjax.inference.block import Block
from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictor
from debjax.inference.stacking.arranging import Arrangement, SeriesPlace, arranged, padded_size
from debjax.numerics.batching import map_rows

# Experiments with different series share a stack unless it would then hold more measurements.
_MOST_PADDED = 200_000

type _Members = dict[int, Arrangement]
"""Some experiments, by their indices in the problem."""


class Stack(eqx.Module):
    """Alike blocks, whose arrays have a leading axis.

    Attributes:
        blocks: all of them as one pytree.
        places: where each block's own free parameters are in the vector of all of them. A
            block that has fewer than others is padded with places that it never reads.
        logged: which of those are estimated as logarithms.
    """

    blocks: Block
    places: Int[np.ndarray, "blocks own"]
    logged: Bool[np.ndarray, "blocks own"]

    def map(
        self, function: Callable[[Block, Array, Array], Any], vector: Array, vectorised: bool
    ) -> Any:
        """Stack `function(block, own part of the vector, which of those are logarithms)`."""
        arrays, static = eqx.partition(self.blocks, eqx.is_array)

        def of_one(row: tuple[Block, Array, Array]) -> Any:
            block, own, logged = row
            return function(eqx.combine(block, static), own, logged)

        return map_rows(of_one, (arrays, vector[self.places], self.logged), vectorised)


class ExperimentPlace(NamedTuple):
    """Where an experiment's block is.

    Attributes:
        stack: the index of its stack.
        member: its index in that stack.
        columns: which of the block's own free parameters are real, and not padding.
        renamed: the names that the block has changed.
        dropped: for each name that the block's experiment has lost, its place among the settings.
    """

    stack: int
    member: int
    columns: Int[np.ndarray, " real"]
    renamed: Mapping[str, str]
    dropped: Mapping[str, int]


@dataclasses.dataclass(frozen=True)
class Stacking:
    """A problem's stacks, and where each of its parts has gone.

    Attributes:
        stacks: one for each kind of experiment.
        experiments: the place of each experiment.
        series: the place of each series in its block's outcome.
        predictors: for each predictor that some series uses, its place among its block's.
    """

    stacks: tuple[Stack, ...]
    experiments: list[ExperimentPlace]
    series: list[SeriesPlace]
    predictors: dict[int, int]

    def parameters_of(self, experiment: int) -> Int[np.ndarray, " own"]:
        """Find the places in the vector of the free parameters that bear on an experiment."""
        place = self.experiments[experiment]
        return self.stacks[place.stack].places[place.member, place.columns]


def stack_up(
    logged: Bool[np.ndarray, " parameters"],
    experiments: Sequence[Experiment],
    observations: Sequence[Observation],
    counted: Sequence[Bool[np.ndarray, " _moments"]],
    predictors: Sequence[Predictor],
) -> Stacking:
    """Arrange the parts of a problem. `counted` says which measurements of each series count."""
    series_of = defaultdict(dict)
    for i, observation in enumerate(observations):
        series_of[observation.experiment][i] = observation
    everyone = {
        index: Arrangement(experiment, series_of[index], counted, predictors)
        for index, experiment in enumerate(experiments)
    }
    stacks, experiment_places, series_places, predictor_places = [], {}, {}, {}
    for members in _alike(everyone):
        blocks = arranged(list(members.values()))
        for member, ((index, one), made) in enumerate(zip(members.items(), blocks, strict=True)):
            experiment_places[index] = ExperimentPlace(
                len(stacks), member, made.columns, one.anonymous.renamed, made.dropped
            )
            series_places |= made.series
            predictor_places |= {key: place for place, key in enumerate(one.predictors)}
        own = np.array([made.places for made in blocks], int)
        stacked = jax.tree.map(_stacked, *(made.block for made in blocks))
        stacks.append(Stack(stacked, own, logged[own]))
    return Stacking(
        stacks=tuple(stacks),
        experiments=[experiment_places[index] for index in range(len(experiments))],
        series=[series_places[i] for i in range(len(observations))],
        predictors=predictor_places,
    )


def _alike(everyone: _Members) -> Iterator[_Members]:
    """Sort the experiments into stacks. Those that are one run may differ in the most ways."""
    runs = {index: one for index, one in everyone.items() if one.is_one_run}
    if len(runs) > 1:
        for members in _sorted_by(runs, lambda one: one.solve_kind(one.anonymous.all_fixed)):
            estimated = {name for one in members.values() for name in one.anonymous.of_model}
            for one in members.values():
                one.anonymous = one.anonymous.also_estimating(estimated)
    for members in _sorted_by(everyone, lambda one: one.solve_kind(one.anonymous.experiment)):
        listed = list(members.values())
        if listed[0].is_one_run and padded_size(listed) <= _MOST_PADDED:
            yield members
        else:
            yield from _sorted_by(members, lambda one: one.series_kind)


def _sorted_by(members: _Members, kind: Callable[[Arrangement], Hashable]) -> list[_Members]:
    found = defaultdict(dict)
    for index, one in members.items():
        found[kind(one)][index] = one
    return list(found.values())


def _stacked(*leaves: Any) -> Any:
    return np.stack([*map(np.asarray, leaves)]) if eqx.is_array(leaves[0]) else leaves[0]

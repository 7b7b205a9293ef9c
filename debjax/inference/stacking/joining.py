"""Series without their names, joined end to end with those that are the same program."""

import dataclasses
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from debjax.inference.block import JoinedSeries
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictor
from debjax.simulation.forcing import Expression
from debjax.support.trees import take


class AnonymousSeries(NamedTuple):
    """A series in which some names are numbered.

    Attributes:
        series: it has no `settings` yet.
        old_names: the name that each numbered one stands for, or `None` if it is not read.
    """

    series: JoinedSeries
    old_names: Mapping[str, str | None]

    def placed(self, place_of: Callable[[str], int]) -> JoinedSeries:
        """Give each measurement the places of its settings, which are found by their old names."""
        count = len(self.series.rows)
        places = {
            new: np.full(count, 0 if old is None else place_of(old))
            for new, old in self.old_names.items()
        }
        return dataclasses.replace(self.series, settings=places)


class SeriesKind(NamedTuple):
    """What the series that can be joined share: two formulas, and all else about their noise."""

    observes: Expression
    sd: Expression
    noise: Hashable


@dataclasses.dataclass
class SeriesGroup:
    """Alike series of one predictor, before they are joined.

    Attributes:
        joinable: whether they are joined and padded. If not, there is only one.
        parts: each series, by its index in the problem.
    """

    joinable: bool
    parts: dict[int, AnonymousSeries] = dataclasses.field(default_factory=dict)

    @property
    def length(self) -> int:
        """The number of their measurements."""
        return sum(len(part.series.rows) for part in self.parts.values())

    def joined(self, length: int, place_of: Callable[[str], int]) -> JoinedSeries:
        """Join the series, and pad them to a `length`."""
        parts = [part.placed(place_of) for part in self.parts.values()]
        if not self.joinable:
            return parts[0]
        return _resized(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), length)

    def stand_in(self, length: int) -> JoinedSeries:
        """Make a series of this kind that does not count, for an experiment that has none."""
        joined = self.joined(length, lambda _: 0)
        return dataclasses.replace(
            joined, rows=np.zeros_like(joined.rows), counted=np.zeros_like(joined.counted)
        )


def series_groups(
    predictor: Predictor,
    observations: Mapping[int, Observation],
    counted: Mapping[int, Bool[np.ndarray, " _moments"]],
    settings: Collection[str],
) -> dict[Hashable, SeriesGroup]:
    """Sort a predictor's series by their kind. The names among the `settings` are numbered."""
    groups: dict[Hashable, SeriesGroup] = {}
    for position, (index, observation) in enumerate(observations.items()):
        joinable = observation.pointwise and predictor.pointwise
        # A filter reads the settings of all its series from one scope.
        prefix = "#" if joinable else f"#{position}."
        part = _anonymous(predictor, observation, counted[index], settings, prefix)
        kind = _kind_of(part.series) if joinable else (position, program_kind(part.series))
        groups.setdefault(kind, SeriesGroup(joinable)).parts[index] = part
    return groups


def program_kind(tree: Any) -> tuple:
    """Make a key that two pytrees share if one compiled program can take either."""
    leaves, layout = jax.tree.flatten(tree)
    return layout, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def _kind_of(series: JoinedSeries) -> SeriesKind:
    """Series are alike if one measurement of each would be the same program."""
    first, observation = _resized(series, 1), series.observation
    bare = dataclasses.replace(first.observation, observes=None, sd=None)
    noise = program_kind(dataclasses.replace(first, observation=bare))
    return SeriesKind(observation.observes, observation.sd, noise)


def _anonymous(
    predictor: Predictor,
    observation: Observation,
    counted: np.ndarray,
    settings: Collection[str],
    prefix: str,
) -> AnonymousSeries:
    """Number the settings that a series reads, in the order in which its formulas name them."""
    rows, compared = predictor.rows(observation), predictor.compared(observation)
    read = sorted(name for name in observation.names if name in settings)
    named = _pattern(read).findall(f"{compared.observes.text} {compared.sd.text}")
    new_names = {old: f"{prefix}{i}" for i, old in enumerate(dict.fromkeys([*named, *read]))}
    compared = dataclasses.replace(
        compared.with_noise(lambda formula: _renamed(formula, new_names)),
        observes=_renamed(compared.observes, new_names),
        name="",
        experiment=0,
        predictor=0,
    )
    old_names = {new: old for old, new in new_names.items()}
    return AnonymousSeries(JoinedSeries(compared, rows, counted, settings={}), old_names)


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """Match any of the names in a formula, but no function and no part of a longer name."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    return re.compile(rf"(?<![\w.])(?:{choices})(?![\w.]| ?\()")


@dataclasses.dataclass(frozen=True)
class _RenamedExpression:
    """An expression that reads some of its names under others. It is known by its new text."""

    text: str
    names: frozenset[str]
    arrays: Hashable
    original: Expression = dataclasses.field(compare=False)
    new_names: Mapping[str, str] = dataclasses.field(compare=False)

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        return self.original({**scope, **{old: scope[new] for old, new in self.new_names.items()}})


def _renamed(expression: Expression, new_names: Mapping[str, str]) -> Expression:
    text = _pattern(new_names).sub(lambda match: new_names[match[0]], expression.text)
    names = frozenset(new_names.get(name, name) for name in expression.names)
    if (text, names) == (expression.text, expression.names):
        return expression
    arrays = getattr(expression, "arrays", ())
    return _RenamedExpression(text, names, arrays, expression, new_names)


def _resized(joined: JoinedSeries, length: int) -> JoinedSeries:
    """Cut the series short, or pad it with copies of its last measurement that do not count."""
    resized = take(joined, np.minimum(np.arange(length), len(joined.rows) - 1))
    real = np.arange(length) < len(joined.rows)
    return dataclasses.replace(resized, counted=resized.counted & real)

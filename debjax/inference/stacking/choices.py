"""Joins series that differ in their formulas, so that many observables are one short program.

Every formula is then computed at every measurement, and each measurement chooses its own.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.inference.block import CHOICE
from debjax.inference.stacking.joining import AnonymousSeries, SeriesGroup, SeriesKind
from debjax.simulation.forcing import Expression

# Fewer formulas than this compile soon enough apart.
_FEWEST_FORMULAS = 4
# They also stay apart if together they would be computed at more measurements than this.
_MOST_COMPUTED = 500_000

type Groups = dict[Hashable, SeriesGroup]


def with_choices(members: Sequence[Groups]) -> list[Groups]:
    """Join the groups of series, in each of some alike experiments, that have the same noise."""
    by_noise: dict[Hashable, dict[SeriesKind, SeriesGroup]] = {}
    for groups in members:
        for kind, group in groups.items():
            assert isinstance(kind, SeriesKind)
            by_noise.setdefault(kind.noise, {}).setdefault(kind, group)
    joined = [dict(groups) for groups in members]
    for noise, examples in by_noise.items():
        longest = max(sum(one[k].length for k in examples if k in one) for one in members)
        computed = len(examples) * len(members) * longest
        if len(examples) < _FEWEST_FORMULAS or computed > _MOST_COMPUTED:
            continue
        parts = [part for group in examples.values() for part in group.parts.values()]
        settings = sorted({name for part in parts for name in part.old_names})
        observes = _Choice(tuple(kind.observes for kind in examples))
        sd = _Choice(tuple(kind.sd for kind in examples))
        for groups in joined:
            for number, kind in enumerate(examples):
                for index, part in groups.pop(kind, SeriesGroup(True)).parts.items():
                    chosen = _choosing(part, number, observes, sd, settings)
                    groups.setdefault(noise, SeriesGroup(True)).parts[index] = chosen
    return joined


@dataclasses.dataclass(frozen=True)
class _Choice:
    """An expression that is, at each measurement, the one of the `options` that it chooses."""

    options: tuple[Expression, ...]

    @property
    def text(self) -> str:
        return f"choose({', '.join(option.text for option in self.options)})"

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(option.names for option in self.options))

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        # An observation guards its formulas, so that one that is not chosen may be NaN.
        first, *others = dict.fromkeys(self.options)
        value = first(scope)
        for option in others:
            numbers = [i for i, one in enumerate(self.options) if one == option]
            is_chosen = jnp.array([scope[CHOICE] == number for number in numbers]).any(axis=0)
            value = jnp.where(is_chosen, option(scope), value)
        return value


def _choosing(
    part: AnonymousSeries, number: int, observes: _Choice, sd: _Choice, settings: Sequence[str]
) -> AnonymousSeries:
    """Make a series choose the formulas that have this `number`, and take all the `settings`."""
    observation = dataclasses.replace(part.series.observation, observes=observes, sd=sd)
    choices = np.full(len(part.series.rows), number)
    series = dataclasses.replace(part.series, observation=observation, choices=choices)
    return AnonymousSeries(series, dict.fromkeys(settings) | dict(part.old_names))

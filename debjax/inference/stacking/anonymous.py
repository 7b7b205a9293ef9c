"""An experiment without the names in which alike experiments may differ."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from debjax.inference.experiment import Experiment
from debjax.inference.likelihood.observation import Observation
from debjax.simulation.forcing import Definitions, in_order


class Source(NamedTuple):
    """Where a number comes from: a `place` in the problem's vector, or else the fixed `number`."""

    place: int | None
    number: float = math.nan


@dataclasses.dataclass(frozen=True)
class AnonymousExperiment:
    """An experiment whose names do not say which estimates it reads.

    Attributes:
        experiment: its `estimated` names are numbered from 0, in the order of `of_model`.
        of_model: the source of each of those names.
        dropped: the source of each name that it has lost, because no run reads that name.
        renamed: the new name of each setting of a dose or an event.
    """

    experiment: Experiment
    of_model: Mapping[str, Source]
    dropped: Mapping[str, Source]
    renamed: Mapping[str, str]

    @property
    def all_fixed(self) -> Experiment:
        """The experiment with a stand-in for each estimate, which hides what is estimated."""
        fixed = self.experiment.fixed | dict.fromkeys(self.of_model, np.zeros(()))
        return dataclasses.replace(self.experiment, fixed=fixed, estimated=())

    def also_estimating(self, names: Collection[str]) -> Self:
        """Let some fixed names stand among the estimated ones, as they do in other experiments."""
        experiment = self.experiment
        numbers = _scalars({k: x for k, x in experiment.fixed.items() if k in names})
        moved = {name: one for name, one in numbers.items() if math.isfinite(one.number)}
        # A solve is then differentiated by them, and in log states a 0 makes that take more steps.
        if moved and any(state.positive for state in experiment.model.states().values()):
            moved = {name: one for name, one in moved.items() if one.number != 0}
        of_model = dict(sorted({**self.of_model, **moved}.items()))
        return dataclasses.replace(
            self, experiment=_numbered(experiment, of_model, without=moved), of_model=of_model
        )


def anonymous(
    experiment: Experiment, observations: Iterable[Observation], is_one_run: bool
) -> AnonymousExperiment:
    """Take the names from an experiment that has these series.

    If it `is_one_run`, its series are only read off a solve, which cannot depend on them. A formula
    that is only another name is then replaced by that name's source, and all the names that no run
    reads are dropped. Otherwise only the settings of the noise are.
    """
    sources = _scalars(experiment.fixed) | {k: Source(place) for k, place in experiment.estimated}
    unread = {
        name
        for one in observations
        for name in one.names & sources.keys()
        if name.endswith(f".{one.name}")
    }
    if is_one_run:
        experiment, sources = _without_aliases(experiment, sources)
        unread |= {name for name in sources if name.isidentifier()} - _read_by_run(experiment)

    leaves = jax.tree.leaves((experiment.doses, experiment.events))
    numbered = [leaf for leaf in leaves if isinstance(leaf, str)]
    renamed = {name: f"intervention.#{i}" for i, name in enumerate(numbered)}
    of_model = {
        renamed.get(name, name): source
        for name, source in sources.items()
        if source.place is not None and name not in unread
    }
    of_model = dict(sorted(of_model.items()))
    return AnonymousExperiment(
        experiment=_numbered(_with_names(experiment, renamed), of_model, without=unread),
        of_model=of_model,
        dropped={name: source for name, source in sources.items() if name in unread},
        renamed=renamed,
    )


def _scalars(fixed: Mapping[str, Any]) -> dict[str, Source]:
    """Return the source of each fixed name that is one number."""
    return {
        name: Source(None, float(value))
        for name, value in fixed.items()
        if getattr(value, "shape", None) == ()
    }


def _without_aliases(
    experiment: Experiment, sources: Mapping[str, Source]
) -> tuple[Experiment, dict[str, Source]]:
    """Give each formula that is one bare name the source of that name, and remove the formula."""
    # These have other values before a steady start, which their aliases must follow.
    had_other_values = experiment.steady_start.names if experiment.steady_start else ()
    sources, fixed, formulas = dict(sources), dict(experiment.fixed), []
    for name, formula in experiment.formulas:
        other = formula.text
        is_alias = other in formula.names and not getattr(formula, "shape", ())
        if not is_alias or other not in sources or other in had_other_values:
            formulas.append((name, formula))
            continue
        sources[name] = sources[other]
        if other in fixed:
            fixed[name] = fixed[other]
    return dataclasses.replace(
        experiment,
        fixed=fixed,
        formulas=in_order(tuple(formulas)),
        changing=in_order(experiment.changing),
    ), sources


def _read_by_run(experiment: Experiment) -> set[str]:
    formulas: Definitions = (*experiment.formulas, *experiment.changing)
    return set(experiment.model.parameters()).union(
        *(formula.names for _, formula in formulas),
        *(event.names_read for event in experiment.events),
    )


def _with_names(experiment: Experiment, renamed: Mapping[str, str]) -> Experiment:
    """Rename the settings of an experiment's doses and events."""

    def new(name: Any) -> Any:
        return renamed.get(name, name) if isinstance(name, str) else name

    return dataclasses.replace(
        experiment,
        fixed={new(name): value for name, value in experiment.fixed.items()},
        formulas=tuple((new(name), formula) for name, formula in experiment.formulas),
        doses=jax.tree.map(new, experiment.doses),
        events=jax.tree.map(new, experiment.events),
    )


def _numbered(
    experiment: Experiment, estimated: Iterable[str], without: Collection[str]
) -> Experiment:
    """Number the `estimated` names from 0, and leave out some of the fixed ones."""
    return dataclasses.replace(
        experiment,
        fixed={name: value for name, value in experiment.fixed.items() if name not in without},
        estimated=tuple((name, place) for place, name in enumerate(estimated)),
    )

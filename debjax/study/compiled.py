"""Everything that is known of a study once it has been read."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from debjax.inference.derived import Quantity, natural_draws
from debjax.inference.experiment import INITIAL
from debjax.inference.problem import Problem
from debjax.models.parameters import as_float
from debjax.models.protocol import Model, Output
from debjax.sbml.library import is_sbml_name
from debjax.study.compile.derived import derived_quantities
from debjax.study.compile.loss import read_pseudodata
from debjax.study.compile.problem import assemble
from debjax.study.compile.starting import fill_starts
from debjax.study.data.units import check_time_units, check_unconverted, known_units
from debjax.study.eager import without_compiling
from debjax.study.labels import Label, model_labels, own_quantities, reported_quantities
from debjax.study.locations import at
from debjax.study.sbml_models import with_sbml_model
from debjax.study.spec.descriptions import undescribed
from debjax.study.spec.groups import ungrouped
from debjax.study.spec.parse import parse_document
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import (
    ResolvedNames,
    require_used,
    require_values,
    resolve_names,
    unused,
)
from debjax.study.spec.schema import plain
from debjax.support.findings import Finding, listed


@dataclasses.dataclass(frozen=True)
class RawStudy:
    """A study as it was given.

    Attributes:
        document: the keys of a study file.
        name: a short name, for a title or a result folder.
        origin: the file's path or the model's name, for messages.
        folder: where its relative paths start.
        file: the file's path, if there is one.
        model: the model itself, if Python gave one in place of a name.
        changes: the names that have been set since.
        aliases: the names under `[parameters]` of an SBML model's starts, by `initial.NAME`.
    """

    document: Mapping[str, Any]
    name: str
    origin: str
    folder: Path
    file: str = ""
    model: Model | None = None
    changes: tuple[str, ...] = ()
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def source(self) -> str:
        """The name that messages give the study."""
        return f"{self.origin}, with {listed(self.changes)} set" if self.changes else self.origin

    def ungrouped(self) -> "RawStudy":
        """Return the study with an experiment for each group, and its descriptions in tables.

        An SBML model is written out as equations, so that a result needs its file no more.
        """
        with at(self.source):
            document = ungrouped(undescribed(self.document), self.folder)
        with contextlib.nullcontext() if is_sbml_name(self.file) else at(self.source):
            found = with_sbml_model(document, self.folder, self.model)
        if found is None:
            return dataclasses.replace(self, document=document)
        return dataclasses.replace(self, document=found.document, aliases=found.aliases, model=None)

    def with_solver(self, **keys: Any) -> "RawStudy":
        """Return the study with these keys of `[solver]`, leaving out any that are `None`."""
        table = self.document.get("solver", {})
        if not isinstance(table, Mapping):
            return self  # reading it will say so
        document = {**self.document, "solver": {**table, **plain(keys)}}
        return dataclasses.replace(self, document=document)


@dataclasses.dataclass(frozen=True)
class CompiledStudy:
    """A study that has passed every check.

    Attributes:
        raw: the study as it was given.
        parsed: its parts.
        resolved: the names of each experiment.
        problem: what inference works on.
        units: by name, as the study states them or its headings show them.
        derived: for each name of `[derived]`, its quantity in each experiment that has one.
    """

    raw: RawStudy
    parsed: ParsedStudy
    resolved: list[ResolvedNames]
    problem: Problem
    units: Mapping[str, str]
    derived: Mapping[str, list[Quantity]]

    @property
    def title(self) -> str:
        """The heading of a report."""
        return self.parsed.keys.title or self.raw.name

    @property
    def model_name(self) -> str:
        """The model, as the study names it."""
        if self.raw.model is not None:
            return type(self.raw.model).__name__
        return self.parsed.keys.model["name"]

    @functools.cached_property
    @without_compiling()
    def defaults(self) -> dict[str, Any]:
        """The parameters and starting values that the study leaves to the model.

        Each is a number, or a nested list for an array whose elements differ.
        """
        values = as_float([unknown.start for unknown in self.problem.free_parameters])
        defaults = {}
        for resolved, experiment in zip(self.resolved, self.problem.experiments, strict=True):
            run = experiment.unsettled_run(experiment.constants(values))
            # The start of a life history follows from its parameters, and no datum reads it.
            is_unread = self.problem.has_no_runs and run.model.axes()
            states = {} if is_unread else run.starting_model().starts()
            offered = {name: parameter.value for name, parameter in run.model.parameters().items()}
            offered |= {INITIAL + name: state.initial for name, state in states.items()}
            left = {
                k: np.asarray(v) for k, v in offered.items() if k not in {"t", *resolved.settings}
            }
            for name, value in left.items():
                if not value.min() < value.max():
                    defaults[name] = float(value.max())
                elif name.removeprefix(INITIAL) in self.parsed.shapes:  # and so not of cohorts
                    defaults[name] = value.tolist()
        return defaults

    @functools.cached_property
    def findings(self) -> list[Finding]:
        """Warnings of what looks wrong in the input, but can be used."""
        findings = [
            *self.parsed.sources.findings,
            *check_time_units(self.parsed, self.units.get("t"), self.defaults),
            *check_unconverted(self.parsed, self.units),
        ]
        # A table that several series read gives its warnings for each of them.
        return list({repr(finding): finding for finding in findings}.values())

    @functools.cached_property
    def model_labels(self) -> dict[str, Label]:
        """The labels of the model's own names."""
        return model_labels(self.parsed, self.units)

    @functools.cached_property
    def reported(self) -> tuple[tuple[Quantity, ...], dict[str, Label]]:
        """The quantities to report beside the free parameters, and the labels of both."""
        quantities, labels = reported_quantities(
            self.parsed, self.resolved, self.problem, self.units
        )
        return (*quantities, *self._own[0]), labels | self._own[1]

    @functools.cached_property
    def _own(self) -> tuple[tuple[Quantity, ...], dict[str, Label]]:
        return own_quantities(self.parsed, self.derived, self.problem, self.units)

    def for_sampling(self) -> "CompiledStudy":
        """Return the study with the priors that a sampler needs, which a fit may do without."""
        free_parameters = self.problem.free_parameters.for_sampling()
        if free_parameters == self.problem.free_parameters:
            return self
        problem = dataclasses.replace(self.problem, free_parameters=free_parameters)
        return dataclasses.replace(self, problem=problem)

    def derived_at(self, vector: np.ndarray) -> dict[str, float]:
        """Return the quantities of `[derived]` at one vector, by the names that results use."""
        quantities = self._own[0]
        values = natural_draws(self.problem, np.asarray(vector)[None], quantities)[0, len(vector) :]
        return {one.name: float(value) for one, value in zip(quantities, values, strict=True)}

    def outputs(self, experiment: int) -> dict[str, Output]:
        """Describe the outputs of the model, and of the named events of one experiment."""
        return self.parsed.outputs | self.parsed.event_outputs(self.resolved[experiment].name)


@without_compiling()
def compile_study(raw: RawStudy, droppable: Collection[str] = ()) -> CompiledStudy:
    """Read and check a study. A setting that nothing uses is an error unless it is `droppable`."""
    raw = raw.ungrouped()
    with at(raw.source):
        parsed = parse_document(raw.document, raw.folder, raw.model)
        fill_starts(parsed)
        resolved = [resolve_names(parsed, experiment) for experiment in parsed.starts]
        idle = unused(parsed, resolved)
        require_used(parsed, [s for s in idle if s.name not in droppable and not s.latent])
        if not idle:
            for one in resolved:
                require_values(parsed, one)
            problem = assemble(parsed, resolved)
            read_pseudodata(parsed, problem)  # which refuses a faulty [loss] or [pseudodata]
            derived = derived_quantities(parsed, resolved, problem)
            return CompiledStudy(raw, parsed, resolved, problem, known_units(parsed), derived)
    document = plain(raw.document)
    for setting in (setting for setting in idle if not setting.latent):
        table_at(document, setting.path[:-1]).pop(setting.path[-1], None)
        for table in ("units", "meanings"):
            document.get(table, {}).pop(setting.name, None)
    return compile_study(dataclasses.replace(raw, document=document))


def table_at(document: Any, path: tuple[str | int, ...]) -> Any:
    """Return the part of `document` that the keys in `path` lead to."""
    return functools.reduce(lambda table, key: table[key], path, document)

"""What a command is aimed at: a model, a study, or a result that has been fitted."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import diffrax

from debjax.errors import InputError, require_known
from debjax.inference.experiment import INITIAL
from debjax.inference.uncertainty.propagate import Draws, Uncertainty
from debjax.models.catalogue import CATALOGUE
from debjax.models.protocol import Model
from debjax.report.kinds.estimation import uncertainty_of
from debjax.report.loading import load
from debjax.report.result import Result
from debjax.sbml.library import is_sbml_name
from debjax.simulation.events import Event, Transfer
from debjax.simulation.schedules import Dose
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy, RawStudy
from debjax.study.opening import raw_study_of_model, read_raw_study
from debjax.study.prior.joint import JointPrior
from debjax.study.spec.interventions.written import tables_of
from debjax.study.study import Study, compiled_of
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import Location

# What rests on a fit is warned of a model error that is so likely, and widened an interval so much.
_LIKELY, _NOTABLE_WIDENING = 0.5, 1.5


@dataclasses.dataclass(frozen=True)
class Target:
    """What a command works on.

    Attributes:
        compiled: the study, with the user's changes.
        fitted: the fit or the posterior that it came from, if any.
        altered: whether the user has changed any value of it.
    """

    compiled: CompiledStudy
    fitted: Result | None
    altered: bool = False

    @property
    def is_point_estimate(self) -> bool:
        """Whether it was fitted by a loss, which says nothing of the uncertainty."""
        return self.fitted is not None and "loss" in self.fitted.summary

    @property
    def prior(self) -> JointPrior | None:
        """The earlier posterior that a prediction rests on, if the study has not been fitted."""
        prior = self.compiled.parsed.prior
        return prior if self.fitted is None and prior is not None and prior.names else None

    def changed(self, values: Mapping[str, Any]) -> "Target":
        """Copy the target with more values set."""
        return Target(changed(self.compiled.raw, values), self.fitted, altered=True)

    def experiment(self, name: str | None) -> tuple[int, list[Finding]]:
        """Find an experiment's index, with a warning if the user has not chosen among several."""
        names, findings = list(self.compiled.parsed.starts), []
        if name is None and len(names) > 1:
            findings.append(Finding("first-experiment", experiments=names))
        require_known(name or names[0], names, "experiment")
        return names.index(name or names[0]), findings

    def uncertainty(self) -> Uncertainty:
        """Give what is known of the free parameters that the changed study still has."""
        free_parameters = self.compiled.problem.free_parameters
        if self.prior is not None:
            return Draws(self.prior.vectors(free_parameters.names, free_parameters.start))
        if self.fitted is None or not free_parameters:
            return Draws(free_parameters.nominal[None])
        before = compiled_of(self.fitted.study).problem.free_parameters
        fitted = [(one.name, one.prior, one.logged) for one in before.for_sampling()]
        for parameter in free_parameters.for_sampling():
            if (parameter.name, parameter.prior, parameter.logged) not in fitted:
                raise InputError(
                    f"{parameter.name} cannot be estimated in a prediction. Give it a number, a "
                    "formula or a schedule."
                )
        return uncertainty_of(self.fitted, free_parameters)

    def methods(self, index: int) -> dict[str, Any]:
        """Record, for a summary's `methods`, the experiment and where its parameters come from."""
        experiments = list(self.compiled.parsed.starts)
        record = {"experiment": experiments[index]} if len(experiments) > 1 else {}
        if self.fitted is None:
            return record | {"basis": "start"}
        table, names = (
            self.fitted.tables.get("estimates"),
            self.compiled.problem.free_parameters.names,
        )
        rows = [] if table is None else table[table["name"].isin(names)].to_dict("records")
        basis = "posterior" if "posterior" in self.fitted.arrays else "fit"
        return record | {"basis": basis, "estimates": rows}

    def inherited(self) -> list[Finding]:
        """Remind the user of the warnings of the result that this rests on."""
        if self.fitted is None:
            return []
        if self.fitted.in_doubt:
            return [Finding("rests-on-doubt", doubt=True, cause=self.fitted.summary["doubts"][0])]
        findings = [Finding("rests-on-warnings")] if self.fitted.warnings else []
        findings += [Finding("loss-gives-no-bands")] if self.is_point_estimate else []
        found = self.fitted.summary.get("model_error", {})
        factor = max(found.get("factors", {}).values(), default=1)
        if factor > _NOTABLE_WIDENING and found["probability"] > _LIKELY:
            findings.append(Finding("model-error-left-out", factor=factor))
        return findings


def open_target(
    target: Model | Study | Result | Location,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    doses: Sequence[Dose] = (),
    events: Sequence[Event | Transfer] = (),
    solver: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
) -> Target:
    """Read a target, with these values and solver settings, and these doses and events added."""
    raw, fitted = open_raw_study(target)
    raw = raw.with_solver(method=solver, tolerance=tolerance)
    if added := {key: tables for key, tables in tables_of([*doses], [*events]).items() if tables}:
        longer = {key: [*raw.document.get(key, []), *tables] for key, tables in added.items()}
        raw = dataclasses.replace(raw, document={**raw.document, **longer})
    starts = {INITIAL + name: value for name, value in (initial or {}).items()}
    return Target(
        changed(raw, {**(parameters or {}), **starts}),
        fitted,
        bool(parameters or starts or added),
    )


def open_raw_study(target: Model | Study | Result | Location) -> tuple[RawStudy, Result | None]:
    """Give the target's study as it was written, and its result if it has been fitted."""
    if isinstance(target, Model):
        name = type(target).__name__
        return RawStudy({"model": {}}, name, f"the model {name}", Path.cwd(), model=target), None
    if isinstance(target, Study):
        return compiled_of(target).raw, None
    if not isinstance(target, Result):
        path = Path(target)
        named = isinstance(target, str) and (target in CATALOGUE or ".py:" in target)
        if named or not (path.suffix or path.exists() or len(path.parts) > 1):
            return raw_study_of_model(str(target)), None
        if path.suffix == ".toml" or path.is_file() or (is_sbml_name(path) and not path.is_dir()):
            return read_raw_study(path), None
        target = load(path)
    if not target.arrays.keys() & {"fit", "posterior"}:
        command = target.summary["command"]
        raise InputError(f"This is a result of {command}. To predict, give one of fit or sample.")
    return compiled_of(target.study).raw, target

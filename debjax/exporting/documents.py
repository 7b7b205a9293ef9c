"""From a study to the files of SBML or of PEtab."""

import dataclasses
import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.exporting.algebra import element_names
from debjax.exporting.cases import Case, places_of
from debjax.exporting.definitions import Definitions
from debjax.exporting.estimates import finite_bounds, lowest_version
from debjax.exporting.measurements import observable_of, observe
from debjax.exporting.naming import Identifiers
from debjax.exporting.refusals import require_petab, require_sbml
from debjax.exporting.solved import fix_solved, leave_out_unwritable
from debjax.exporting.system import FlatModel, assemble
from debjax.models.parameters import as_float
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.llvm.graph import UnsupportedError
from debjax.study.compiled import CompiledStudy
from debjax.support.findings import Finding, listed


@dataclasses.dataclass(frozen=True)
class Exported:
    """Some files that have not been written yet.

    Attributes:
        files: the content of each, by its name.
        summary: what they hold.
        findings: what a user must know about them.
    """

    files: Mapping[str, bytes]
    summary: Mapping[str, Any]
    findings: list[Finding]


def as_sbml(compiled: CompiledStudy, values: np.ndarray, experiment: int, file: str) -> Exported:
    """Export one experiment's model, with these natural `values` of the estimates."""
    require_sbml(compiled)
    _require_installed("SBML", "libsbml")
    from debjax.exporting.sbml import identifiers_of, sbml_text

    definitions = Definitions(compiled, [Case(experiment)], _by_name(compiled, values), False)
    system = _assembled(definitions)
    findings = []
    if compiled.problem.experiments[experiment].steady_start is not None:
        _start_at_steady_state(system, compiled, experiment, values)
        findings.append(Finding("export-steady-start"))
    findings += _finish(system, definitions)
    ids = identifiers_of(system)
    text = sbml_text(system, compiled, ids, _notes(compiled, findings))
    return Exported({file: text.encode()}, _summary(system, ids), findings)


def as_petab(compiled: CompiledStudy, values: np.ndarray, version: int | None) -> Exported:
    """Export a study, with these natural `values` as the nominal ones of the estimates."""
    require_petab(compiled, version)
    _require_installed("PEtab", "libsbml", "petab")
    from debjax.exporting.petab import Tables
    from debjax.exporting.sbml import identifiers_of, sbml_text

    series, free, places = (
        compiled.parsed.series,
        compiled.problem.free_parameters,
        places_of(compiled),
    )
    version = version or lowest_version([*free])
    runs = (case for own in places for place in own for case in (place.earlier, place.case))
    cases = [case for case in dict.fromkeys(runs) if case is not None]
    definitions = Definitions(compiled, cases, _by_name(compiled, values), True)
    times = (place.elapsed for own in places for place in own)
    system = _assembled(definitions, max(filter(np.isfinite, times), default=0.0))
    observables = [
        observable_of(one, own[0].case, definitions)
        for one, own in zip(series, places, strict=True)
    ]
    observe(system, series, observables)
    findings = _finish(system, definitions)
    ids = identifiers_of(system)
    text = sbml_text(system, compiled, ids, _notes(compiled, findings))
    files = Tables(definitions, system, ids, places, observables, version).files(text)

    bounds = {one.name: finite_bounds(one, definitions.nominal[one.name]) for one in free}
    chosen = {
        one.name: [*bounds[one.name]] for one in free if bounds[one.name] != (one.lower, one.upper)
    }
    findings += [Finding("export-bounds-chosen", names=[*chosen])] if chosen else []
    measured = {case.resolved(compiled).name for case in cases}
    if idle := [name for name in compiled.parsed.starts if name not in measured]:
        findings.append(Finding("export-left-out", what="experiments", names=idle))
    summary = {
        "version": version,
        **_summary(system, ids),
        "conditions": len(cases),
        "points": sum(map(len, places)),
        "estimates": {name: ids[symbol] for name, symbol in definitions.estimates.items()},
        "chosen_bounds": chosen,
    }
    return Exported(files, summary, findings)


def _require_installed(form: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise InputError(
            f'{form} needs further packages. Install them with: pip install "debjax[petab]"'
        )


def _by_name(compiled: CompiledStudy, values: np.ndarray) -> dict[str, float]:
    return dict(zip(compiled.problem.free_parameters.names, values.tolist(), strict=True))


def _assembled(definitions: Definitions, horizon: float = 0.0) -> FlatModel:
    try:
        return assemble(definitions, horizon)
    except UnsupportedError as error:
        raise InputError(f"SBML cannot hold the equations, since {error}.") from None


def _start_at_steady_state(
    system: FlatModel, compiled: CompiledStudy, index: int, values: np.ndarray
) -> None:
    """Make the steady state the starting values, since SBML has no pre-equilibration."""
    experiment = compiled.problem.experiments[index]
    run = experiment.run(experiment.constants(as_float(values)), compiled.problem.integrator)
    states = np.asarray(run.start())[: len(system.rates)]
    if not np.isfinite(states).all():
        raise InputError("[initial] steady: there is no stable steady state to start from.")
    system.starts |= zip(system.rates, states.tolist(), strict=True)


def _finish(system: FlatModel, definitions: Definitions) -> list[Finding]:
    """Add what `[derived]` defines, settle what has no formula, and say what that has cost."""
    parsed, g = definitions.compiled.parsed, definitions.g
    left_out = [k for k, one in parsed.outputs.items() if isinstance(one.value, Distribution)]
    left_out += leave_out_unwritable(system)
    fixed = fix_solved(system)
    for name, formula in parsed.derived.items():
        known = {*system.kept, *system.rules, *system.estimates}
        read = (x for k in formula.names for x in element_names(k, definitions.shapes.get(k, ())))
        if known.issuperset(read) and not any("." in k for k in formula.names):
            system.rules[name] = definitions.formula(formula).item()
        else:
            left_out.append(name)
    assert not any(root in g.procedural for root in system.dynamics())
    findings = [Finding("export-left-out", what="outputs", names=left_out)] if left_out else []
    if fixed:
        causes = sorted({name for read in fixed.values() for name in read})
        findings.append(Finding("export-fixed-numbers", names=[*fixed], causes=causes))
    starts = {definitions.start_time(case) for case in definitions.cases}
    return findings + ([Finding("export-time-shifted")] if starts != {0.0} else [])


def _notes(compiled: CompiledStudy, findings: list[Finding]) -> list[str]:
    """Write what a colleague who has only the file must know."""
    notes = [f"The model {compiled.model_name}, exported by debjax."]
    notes += ["The data of its study are synthetic."] if compiled.parsed.keys.synthetic else []
    for finding in findings:
        if finding.code == "export-fixed-numbers":
            notes.append(
                f"The numbers {listed(finding.data['names'])} were solved for. They do not follow "
                f"a change of {listed(finding.data['causes'])}."
            )
        elif finding.code == "export-steady-start":
            notes.append("The starting values are a steady state at the parameters given here.")
        elif finding.code == "export-time-shifted":
            starts = sorted({*compiled.parsed.starts.values()})
            notes.append(f"The time 0 is the study's {listed([f'{t:g}' for t in starts])}.")
    return [*notes, compiled.parsed.model.equations()]


def _summary(system: FlatModel, ids: Identifiers) -> dict[str, Any]:
    names = dict.fromkeys([*system.rates, *system.kept])
    return {
        "states": [ids[name] for name in system.rates],
        "outputs": [ids[name] for name in system.outputs],
        "events": len(system.jumps),
        "renamed": {name: ids[name] for name in names if ids[name] != name},
    }

"""Every equilibrium of a culture, and the cycles about the unstable ones."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.attractors import (
    SETTLES,
    UNBOUNDED,
    Observed,
    cycle_around,
    may_oscillate,
)
from debjax.dynamics.bifurcation.cycles import Orbit
from debjax.dynamics.bifurcation.regimes import UNDETERMINED, regime_name
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder
from debjax.dynamics.equilibria.spectrum import spectrum
from debjax.inference.uncertainty.equilibria import over_draws
from debjax.models.protocol import Model
from debjax.models.renewal import RenewingModel
from debjax.report.kinds import SteadyResult
from debjax.report.locking import locks_out
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.findings import Finding
from debjax.workflows.common.arguments import Location, whole_number
from debjax.workflows.common.job import Job
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import open_target
from debjax.workflows.common.verdict import headline
from debjax.workflows.equilibria.admission import constant_culture, require_equilibria
from debjax.workflows.equilibria.renewal import renewal_parts
from debjax.workflows.equilibria.resolution import check_equilibria
from debjax.workflows.equilibria.setup import ConstantCulture, complex_pairs, continuum
from debjax.workflows.equilibria.switches import equilibria_on_switches
from debjax.workflows.equilibria.transfers import cycle_parts

_MOST_EIGENVALUES = 40


@locks_out
def steady(
    target: Model | Study | Result | Location,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    experiment: str | None = None,
    draws: int = 500,
    seed: int = 0,
    out: Location | None = None,
) -> SteadyResult:
    """Find every non-negative equilibrium with its stability, and the cycle around an unstable one.

    For a study with periodic transfers or events, or a turbidostat, find instead the cycles that
    the culture can repeat, whether each is stable, and the dilution that washes it out.

    Args:
        target: as for `simulate`. A fitted result stands at its central values.
        parameters: values to use in place of the target's.
        initial: starting states. They set the totals of a closed system, and under transfers they
            are the inoculum whose fate is followed.
        experiment: which of a study's experiments to take.
        draws: how many of a posterior's to use for intervals and probabilities.
        seed: for the search, and for the choice of draws.
        out: a folder to save the result in.

    Returns:
        The `equilibria` with their `eigenvalues`, the `cycles`, and the `regime` that they make.
        Under transfers there are no equilibria, but `repeats` and `washout`.

    Examples:
        >>> found = steady("monod", parameters={"x_r": 50})
        >>> found.regime, found.equilibria["stable"].tolist()
        ('steady: x1, x2', [False, False, True])
    """
    culture, findings = constant_culture(open_target(target, parameters, initial), experiment, {})
    job, rng = Job("steady", culture.target.compiled, seed, out), np.random.default_rng(seed)
    job.record_experiment(culture.index)
    draws = whole_number(draws, "draws", 0)
    parts = None if culture.routine is None else cycle_parts(culture, draws, rng)
    if isinstance(culture.experiment.model, RenewingModel):
        parts = renewal_parts(culture, draws, rng)
    if parts is None:
        require_equilibria(culture)
        if culture.routine is not None:
            findings.append(Finding("event-does-not-recur"))
        parts = _equilibrium_parts(culture, draws, rng)
    parts.findings[:0] = findings
    states = parts.fields.setdefault("states", culture.states)
    parts.fields["labels"] = culture.labels(states)
    parts.verdict[0] = headline(parts.verdict[0], parts.findings, job.compiled.findings)
    return job.finish(SteadyResult, parts)


def _equilibrium_parts(
    culture: ConstantCulture, draws: int, rng: np.random.Generator
) -> ResultParts:
    """Find the equilibria, and the cycles about them."""
    finder = EquilibriumFinder(culture.faces, rng)
    found = finder(np.zeros(0))
    rows = culture.draws(draws, rng)
    entries, regimes = [_equilibrium(one) for one in found], []
    if rows is not None and found:
        additions, regimes = over_draws(finder, rows)
        entries = [entry | more for entry, more in zip(entries, additions, strict=True)]
    findings = [continuum(one.face) for one in found if not one.isolated]
    findings += [
        Finding("equilibrium-neutral", equilibrium=number)
        for number, one in enumerate(found, 1)
        if one.isolated and one.spectrum.neutral
    ]
    findings += check_equilibria(culture, found)

    cycles, courses, oscillating = [], [], []
    for index, equilibrium in ((i, one) for i, one in enumerate(found) if may_oscillate(one)):
        cycle = cycle_around(equilibrium)
        if isinstance(cycle, str):
            if cycle != SETTLES:
                findings.append(Finding("no-cycle", equilibrium=index + 1, reason=cycle))
            if cycle not in (SETTLES, UNBOUNDED) and equilibrium.spectrum.resists:
                oscillating.append(equilibrium.face)
            continue
        entry, course = _cycle(cycle)
        if not any(np.isclose(entry["period"], old["period"], rtol=1e-7) for old in cycles):
            cycles.append({**entry, "around": index})
            courses.append(pd.DataFrame({**course, "cycle": len(cycles)}))
            if entry["stable"] is not False:  # it is None for a cycle that a long run found
                oscillating.append(equilibrium.face)
    stable = [one.face for one in found if one.isolated and one.spectrum.stable]
    sliding = equilibria_on_switches(finder, len(entries) + 1)
    entries += sliding.entries
    findings += sliding.findings
    name = regime_name([*stable, *sliding.faces], oscillating)
    if name == UNDETERMINED:
        findings.append(Finding("no-attractor"))

    fields = {
        "equilibria": entries,
        "cycles": cycles,
        "regime": name,
        "methods": culture.methods() | {"draws": 0 if rows is None else len(rows)},
        "conserved": [balance.formula() for balance in culture.faces.problem.balances],
    }
    words = [_outcome(fields)]
    if regimes and not sliding.entries:
        fields["probabilities"] = {k: n / len(regimes) for k, n in Counter(regimes).items()}
        listing = "; ".join(f"{k}, {v:.1%}" for k, v in fields["probabilities"].items())
        words.append(f"Over {len(regimes)} draws of the posterior: {listing}.")
    table = [{**one["outputs"], "stable": int(one["stable"])} for one in entries]
    tables = {"equilibria": pd.DataFrame(table)} if table else {}
    tables |= {"cycles": pd.concat(courses, ignore_index=True)} if courses else {}
    return ResultParts(words, findings, fields, tables)


def _equilibrium(equilibrium: Equilibrium) -> dict[str, Any]:
    """Describe an equilibrium for the summary."""
    face = equilibrium.face
    roots = spectrum(face, equilibrium.point)
    return {
        "outputs": face.outputs(equilibrium.point),
        "stable": bool(roots.stable) and equilibrium.isolated,
        "eigenvalues": complex_pairs(roots.all[:_MOST_EIGENVALUES]),
        "present": face.living,
        "invadable": not roots.resists,
        "isolated": equilibrium.isolated,
    }


def _cycle(cycle: Orbit | Observed) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Describe a cycle for the summary, and give its outputs over one period."""
    if isinstance(cycle, Observed):
        ranges = {name: (values.min(), values.max()) for name, values in cycle.outputs.items()}
        entry = {"period": cycle.period, "range": ranges, "multipliers": None, "stable": None}
        return entry, {**cycle.outputs, "t": cycle.times}
    times = np.union1d(np.linspace(0, 1, 201), cycle.mesh.edges)
    entry = {
        "period": cycle.period,
        "range": cycle.ranges(),
        "multipliers": complex_pairs(cycle.multipliers),
        "stable": cycle.stable,
    }
    return entry, {**cycle.outputs(times), "t": times * cycle.period}


def _outcome(fields: Mapping[str, Any]) -> str:
    count, stable = len(fields["equilibria"]), sum(one["stable"] for one in fields["equilibria"])
    found = f"{count} equilibria, {stable} stable" if count != 1 else "1 equilibrium"
    periods = [f", and a cycle of period {one['period']:.6g}" for one in fields["cycles"]]
    return f'The regime is "{fields["regime"]}": {found}{"".join(periods)}.'

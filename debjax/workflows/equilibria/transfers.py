"""The cycles of a culture under periodic transfers or events, or in a turbidostat."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.dynamics.transfers.community import Community
from debjax.dynamics.transfers.cycle import CycleCourse, TransferCycle, name_of
from debjax.dynamics.transfers.period_map import PeriodMap
from debjax.dynamics.transfers.search import (
    Fate,
    fate_of,
    find_cycles,
    in_order,
    regime_of,
    surviving,
)
from debjax.dynamics.transfers.species_limits import washout_limits
from debjax.simulation.events import Transfer
from debjax.support.findings import Finding
from debjax.workflows.common.methods import solver_record
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.equilibria.resolution import check_cycles
from debjax.workflows.equilibria.setup import ConstantCulture, complex_pairs
from debjax.workflows.equilibria.transfer_intervals import add_intervals
from debjax.workflows.equilibria.transfer_verdict import cycle_verdict

_MOST_MULTIPLIERS = 40
# The table of a cycle's course has every so-many-th of the times from which its means are taken.
_THINNING = 3


def cycle_parts(
    culture: ConstantCulture, draws: int, rng: np.random.Generator
) -> ResultParts | None:
    """Find the cycles and the limits of washout, or `None` if the routine's event never recurs."""
    assert culture.routine is not None
    period_map = PeriodMap(culture.run, culture.numbers, culture.routine)
    community, usual = Community(period_map), period_map.usual
    cycles = find_cycles(community, usual, rng)
    fates = [fate_of(community, period_map.start(usual), usual, cycles)]
    filled = community.filled(usual)
    if not any(one.stable for one in cycles) and (filled != period_map.start(usual)).any():
        fates.append(fate_of(community, filled, usual, cycles))
    if fates[0].kind == "stops" and not cycles:
        return None
    cycles = in_order(cycles)
    courses = [one.course() for one in cycles]
    regime = regime_of(
        cycles, [surviving(community, f.history) for f in fates if f.kind == "irregular"]
    )
    if regime == UNDETERMINED and any(fate.kind == "unbounded" for fate in fates):
        regime = "unbounded"

    limits = washout_limits(cycles, culture.routine, culture.follows_clock)
    parts = ResultParts(findings=_findings(cycles, fates[0]) + check_cycles(culture, cycles))
    if regime == UNDETERMINED:
        parts.findings.append(Finding("no-attractor"))
    parts.fields = {
        "equilibria": [],
        "cycles": [_entry(*pair, fates[0]) for pair in zip(cycles, courses, strict=True)],
        "regime": regime,
        "methods": culture.target.methods(culture.index)
        | {"solver": solver_record(culture.experiment.model, period_map.integrator)},
        "conserved": community.law_formulas(),
        "routine": _routine(community),
        "washout": {name_of(one.species): one.entry(cycles) for one in limits},
    }
    probabilities = add_intervals(culture, parts.fields, cycles, limits, draws, rng)
    shown = [name_of(species) for species in community.species] or culture.states[:3]
    parts.verdict = cycle_verdict(parts.fields, shown, culture.target.compiled.units.get("t", ""))
    parts.verdict += probabilities
    if cycles:
        tables = [_table(course).assign(cycle=i) for i, course in enumerate(courses, 1)]
        parts.tables["cycles"] = pd.concat(tables, ignore_index=True)
    return parts


def _entry(cycle: TransferCycle, course: CycleCourse, fate: Fate) -> dict[str, Any]:
    """Describe a cycle for the summary."""
    community, outputs = cycle.community, course.outputs
    absent = [species for species in community.species if species not in cycle.present]
    invasion = {name_of(species): cycle.invasion(species) for species in absent}
    return {
        "period": float(cycle.passage.period),
        "turns": cycle.turns,
        "stable": cycle.stable,
        "attracts": cycle.attracts,
        "isolated": cycle.isolated,
        "reached": fate.cycle is cycle,
        "present": [name for species in cycle.present for name in species],
        "invadable": any(factor > 1 for factor in invasion.values()),
        "invasion": invasion,
        "multipliers": complex_pairs(cycle.multipliers[:_MOST_MULTIPLIERS]),
        "after": {name: values[-1] for name, values in outputs.items()},
        "before": {name: values[-2] for name, values in outputs.items()},
        "mean": course.means,
        "range": {name: (values.min(), values.max()) for name, values in outputs.items()},
        "gain": {name: outputs[name][-1] - outputs[name][0] for name in community.running_totals},
        "around": None,
    }


def _routine(community: Community) -> dict[str, Any]:
    """Describe the events that make the cycle."""
    routine, events = community.map.routine, community.map.system.system.run.events
    leading = events[routine.leading]
    transfers = all(isinstance(events[i], Transfer) for i in routine.closing)
    return {
        "kind": "transfer" if transfers else "event",
        "every": float(leading.every) if routine.timed else None,
        "when": None if leading.when is None else leading.when.text,
    }


def _table(course: CycleCourse) -> pd.DataFrame:
    table = pd.DataFrame({**course.outputs, "t": course.times})
    at_events = table["t"].duplicated(keep=False)
    return table.loc[at_events | (table.index % _THINNING == 0)]


def _findings(cycles: Sequence[TransferCycle], fate: Fate) -> list[Finding]:
    findings = []
    for number, cycle in enumerate(cycles, 1):
        if np.isnan(cycle.multipliers).any():
            findings.append(Finding("cycle-stability-unknown", doubt=True, cycle=number))
        elif cycle.neutral:
            findings.append(Finding("cycle-neutral", cycle=number, isolated=cycle.isolated))
    if fate.kind != "repeats":
        findings.append(
            Finding(
                "culture-does-not-repeat",
                doubt=fate.kind == "fails",
                kind=fate.kind,
                periods=len(fate.history) - 1,
                reason=fate.status.reason,
            )
        )
    return findings

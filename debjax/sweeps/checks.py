"""What went wrong in a sweep, and whether a few of its runs stand up to a stricter solve."""

import collections
import dataclasses
from typing import Any

import numpy as np

from debjax.inference.diagnostics.grid import check_spill
from debjax.models.inspection import has_grid
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.support.findings import Finding
from debjax.sweeps.cases import Cases
from debjax.sweeps.runner import BREACHED, SPILL, STATUS, Batcher, Kept
from debjax.sweeps.store import Chunks
from debjax.sweeps.summaries import REGIME

# How many runs are solved again more strictly, and the share by which they may then change.
_CHECKED = 32
_CHECKED_ON_A_GRID = 4
_DISAGREEMENT = 0.01


@dataclasses.dataclass
class StatusCounts:
    """How many runs ended in each way, and the index of the first run to end with each status."""

    statuses: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    regimes: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    first_runs: dict[int, int] = dataclasses.field(default_factory=dict)
    breached: int = 0
    spill: float = 0.0

    @classmethod
    def of(cls, chunks: Chunks) -> "StatusCounts":
        """Count over all the runs that are saved."""
        total = cls()
        for stretch, kept in chunks:
            for counter, name in ((total.statuses, STATUS), (total.regimes, REGIME)):
                codes, counts = np.unique(kept.get(name, []), return_counts=True)
                counter.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
            for code, row in zip(*np.unique(kept[STATUS], return_index=True), strict=True):
                first = int(stretch[int(row)])
                total.first_runs[int(code)] = min(first, total.first_runs.get(int(code), first))
            solved = kept[STATUS] == Status.OK
            total.breached += int(np.sum(kept.get(BREACHED, 0) * solved))
            total.spill = max(total.spill, float(np.where(solved, kept.get(SPILL, 0), 0).max()))
        return total

    @property
    def failed(self) -> int:
        """How many runs have no values."""
        return self.statuses.total() - self.statuses[Status.OK]

    def findings(self, cases: Cases) -> list[Finding]:
        """Warn of failed runs. Each is marked as such, so it puts the rest in no doubt."""
        runs, findings = self.statuses.total(), check_spill(self.spill)
        for status, count in sorted(self.statuses.items()):
            if status != Status.OK:
                name, doubt = Status(status).name.lower(), self.failed == runs
                row = cases.rows(np.array([self.first_runs[status]]))[0]
                first = dict(zip(cases.columns, row.tolist(), strict=True))
                findings.append(
                    Finding(
                        "runs-failed", doubt=doubt, count=count, runs=runs, status=name, first=first
                    )
                )
        if self.breached:
            findings.append(
                Finding("runs-violate-constraints", count=self.breached, variable=BREACHED)
            )
        return findings


def spot_rows(batcher: Batcher, cases: Cases) -> np.ndarray:
    """Pick the values of a few runs from all over the sweep."""
    count = _CHECKED_ON_A_GRID if has_grid(batcher.runner.experiment.model) else _CHECKED
    shares = np.append([0, 1], np.random.default_rng(0).uniform(size=count - 2))
    return cases.rows(np.unique(np.round(shares * (cases.runs - 1)).astype(int)))


def check_accuracy(
    batcher: Batcher, rows: np.ndarray, found: Kept, device: object
) -> list[Finding]:
    """Run the `rows` again at a tighter tolerance, and on a finer grid if there is one."""
    integrator, findings = batcher.runner.integrator, []
    tolerance = float(integrator.tolerance)

    def disagreement(stricter: Integrator) -> dict[str, Any]:
        """Say how the runs differ when they are solved so. It is empty if they agree."""
        runner = batcher.runner.with_integrator(stricter)
        other = dataclasses.replace(batcher, runner=runner)(rows, device)
        changes = {
            name: _changes(values, other[name])
            for name, values in found.items()
            if values.dtype == float and name != SPILL and values.shape == other[name].shape
        }
        moved = [name for name, change in changes.items() if change.max() > _DISAGREEMENT]
        if not moved:
            return {}
        worst = np.max([changes[name] for name in moved], axis=0)
        count = np.sum(worst > _DISAGREEMENT)
        return {"count": count, "checked": len(rows), "variables": moved, "change": worst.max()}

    if numbers := disagreement(integrator.at(tolerance / 30)):
        findings.append(Finding("runs-depend-on-tolerance", tolerance=tolerance, **numbers))
    if has_grid(batcher.runner.experiment.model) and (numbers := disagreement(integrator.finer())):
        findings.append(Finding("runs-depend-on-grid", **numbers))
    return findings


def _changes(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Give each run's largest change, as a share of its value or of 5% of the largest of all."""
    sizes = np.nan_to_num(np.abs(theirs), posinf=0)
    with np.errstate(invalid="ignore"):
        shares = np.abs(ours - theirs) / np.maximum(sizes, 0.05 * sizes.max() + 1e-12)
    return np.nan_to_num(shares).reshape(len(ours), -1).max(axis=1)

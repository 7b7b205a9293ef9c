"""The probability of each regime over a range, and credible bands for where it changes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.regime_map import RegimeChanges, RegimeMap
from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.numerics.nonlinear.coordinates import ContinuationParameter
from debjax.support.findings import Finding
from debjax.support.parallel import in_parallel
from debjax.support.progress import Progress

# By the number of axes: the places along each, and the relative precision of a boundary.
_PLACES, _PRECISION = {1: 161, 2: 31}, {1: 1e-4, 2: 3e-3}
SIDES = ("regime before", "regime after")
_TOGETHER = 32
# A boundary that fewer of the draws have than this is left out.
_RAREST = 0.025


class RegimeProbabilities(NamedTuple):
    """The tables of probabilities and of boundaries."""

    regimes: pd.DataFrame
    boundaries: pd.DataFrame
    findings: list[Finding]


def chances(survey: RegimeMap, draws: np.ndarray, progress: Progress) -> RegimeProbabilities:
    """For each draw, find the regime on a lattice, and bisect where neighbours differ."""
    axes = survey.faces.family.axes
    ends = [(axis.value(axis.ends[0]), axis.upper) for axis in axes]
    values = [np.linspace(lower, upper, _PLACES[len(axes)]) for lower, upper in ends]
    lattice = np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(
        len(values[0]), -1, len(axes)
    )
    places = np.stack([axis.coordinate(lattice[..., i]) for i, axis in enumerate(axes)], -1)
    sheets, done = survey.guesses(places.reshape(-1, len(axes))), []

    def some(rows: np.ndarray) -> tuple[np.ndarray, list[RegimeChanges]]:
        repeated = [(face, np.tile(points, (len(rows), 1))) for face, points in sheets]
        codes = survey.codes(repeated, np.repeat(rows, len(sheets[0][1]), axis=0))
        codes = codes.reshape(len(rows), *places.shape[:2])
        guides = [(face, points.reshape(*places.shape[:2], -1)) for face, points in sheets]
        changes = [
            survey.changes(places, guides, codes, rows, moving, _PRECISION[len(axes)])
            for moving in range(len(axes))
        ]
        done.append(len(rows))
        progress("Surveying the posterior", sum(done) / len(draws), f"{sum(done)} draws")
        return codes, changes

    firsts = range(0, len(draws), _TOGETHER)
    batches = in_parallel(some, [draws[first : first + _TOGETHER] for first in firsts])
    codes = np.concatenate([part[0] for part in batches])
    shares = {name: (codes == code).mean(axis=0).ravel() for code, name in enumerate(survey.names)}
    shares = {name: shares[name] for name in sorted(shares) if shares[name].any()}
    regimes = {axis.name: lattice[..., i].ravel() for i, axis in enumerate(axes)} | shares

    rows = []
    for moving in range(len(axes)):
        pieces = (
            p[1][moving]._replace(draw=p[1][moving].draw + k)
            for p, k in zip(batches, firsts, strict=True)
        )
        changes = RegimeChanges(*map(np.concatenate, zip(*pieces, strict=True)))
        along = codes.swapaxes(1, 2) if moving else codes
        rows += _bands(axes, moving, values, changes, along, survey.names)
    columns = ["name", *(axis.name for axis in axes), "lower", "upper", "probability", *SIDES]
    findings = []
    if (unknown := shares.get(UNDETERMINED, np.zeros(1)).max()) > _RAREST:
        findings.append(Finding("regime-undetermined", share=unknown, counted_as=UNDETERMINED))
    return RegimeProbabilities(pd.DataFrame(regimes), pd.DataFrame(rows, columns=columns), findings)


def _bands(
    axes: Sequence[ContinuationParameter],
    moving: int,
    values: list[np.ndarray],
    changes: RegimeChanges,
    codes: np.ndarray,
    names: list[str],
) -> list[dict[str, Any]]:
    """A draw without the boundary counts as having it beyond the range, so an end may be open."""
    rows, axis = [], axes[moving]
    table = pd.DataFrame(changes._asdict()).sort_values("coordinate")
    table["turn"] = table.groupby(["draw", "line", "before", "after"]).cumcount()
    for key, own in table.groupby(["line", "before", "after", "turn"]):
        line, before, after, _ = map(int, key)  # pyright: ignore[reportArgumentType]
        if len(own) < _RAREST * len(codes) or UNDETERMINED in (names[before], names[after]):
            continue
        found = axis.value(own["coordinate"].to_numpy())
        nearest = np.abs(values[moving] - np.median(found)).argmin()
        spots = np.where(codes[:, nearest, line] == after, -np.inf, np.inf)
        spots[own["draw"]] = found
        middle, lower, upper = np.quantile(spots, (0.5, *INTERVAL), method="inverted_cdf")
        rows.append(
            {other.name: values[1 - moving][line] for other in axes if other is not axis}
            | {"name": axis.name, axis.name: middle, "lower": lower, "upper": upper}
            | {
                SIDES[0]: names[before],
                SIDES[1]: names[after],
                "probability": len(own) / len(codes),
            }
        )
    return rows

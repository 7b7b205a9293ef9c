"""The tables of an inversion of sizes in steady growth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.inversion.budget import QUANTITIES, Budget
from debjax.inversion.derived import AddedSizes, DerivedQuantities, GenerationTimes
from debjax.inversion.direct import collins_richmond, direct_division_rate
from debjax.inversion.mode import Mode
from debjax.inversion.posterior import InversionPosterior
from debjax.inversion.problem import DEBRIS
from debjax.inversion.rates import SIZE
from debjax.inversion.setup import InversionSpec
from debjax.report.messages import note_on
from debjax.report.messages.assumptions import ASSUMPTIONS, values_tried
from debjax.report.variable_names import variable_name
from debjax.study.inversion.steady import SizeStudy
from debjax.support.findings import Finding

# Draws of a time that agree to this share differ by the grid's error alone.
_IDENTICAL = 5e-4
_MEANINGS = {
    "division_mean": ("size", "mean size at division, along a line of descent"),
    "division_sd": ("size", "standard deviation of that size"),
    "added_mean": ("size", "mean size added from birth to division"),
    "added_sd": ("size", "standard deviation of that size"),
    "generation_mean": ("t", "mean generation time, along a line of descent"),
    "generation_sd": ("t", "standard deviation of that time"),
    "doubling_time": ("t", "of the number of cells"),
    DEBRIS[0]: ("", "share of the snapshot that is debris"),
    DEBRIS[1]: ("size", "size over which debris falls by a factor of e"),
}


def band(name: str, draws: Any, level: float) -> dict[str, np.ndarray]:
    """Return the columns of a median and a central interval."""
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
    names = name, f"{name}_lower", f"{name}_upper"
    return dict(zip(names, np.quantile(draws, shares, axis=0), strict=True))


def rate_table(
    spec: InversionSpec, mode: Mode, draws: DerivedQuantities, level: float
) -> pd.DataFrame:
    """Tabulate the rates and the density of division sizes, over the sizes that the data reach."""
    table = pd.DataFrame({"size": np.exp(mode.inversion.balance.logs)})
    for name in ("division_rate", "growth_rate", "division_density"):
        table = table.assign(**band(name, getattr(draws, name), level))
    largest = max(
        histogram.span[1] / (spec.kernel.fraction if kind == "newborn" else 1.0)
        for kind, histogram in spec.histograms.items()
    )
    least = min(histogram.span[0] for histogram in spec.histograms.values())
    shown = (table["size"] >= least) & (table["size"].shift(1, fill_value=0) < largest)
    return table[shown].reset_index(drop=True)


def known_range(rates: pd.DataFrame) -> list[float]:
    """Return the range about the commonest division in which the rate is known within twofold."""
    median, low, high = (
        rates[f"division_rate{end}"].to_numpy() for end in ("", "_lower", "_upper")
    )
    known = (2 * low > median) & (high < 2 * median)
    commonest = rates["division_density"].argmax()
    stretch = np.cumsum(~known)
    sizes = rates["size"].to_numpy()[known & (stretch == stretch[commonest])]
    return [sizes[0], sizes[-1]] if known[commonest] else []


def time_table(times: GenerationTimes, level: float) -> pd.DataFrame:
    """Tabulate the density of generation times."""
    return pd.DataFrame({"time": times.times, **band("density", times.density, level)})


def added_table(added: AddedSizes, level: float) -> pd.DataFrame:
    """Tabulate an adder's hazard per unit of size added, and the density of what it adds."""
    curves = band("hazard", added.hazard, level) | band("density", added.density, level)
    return pd.DataFrame({"added": added.sizes, **curves})


def with_assumptions(table: pd.DataFrame, budget: Budget, level: float) -> pd.DataFrame:
    """Add to a table of estimates the intervals that allow for the assumptions, if it has any."""
    rows = table.set_index("name").loc[list(QUANTITIES)]
    ends = budget.widen(rows["estimate"].to_numpy(), rows[["lower", "upper"]].to_numpy().T, level)
    columns = {
        f"{end}_with_assumptions": table["name"].map(dict(zip(QUANTITIES, own, strict=True)))
        for end, own in zip(("lower", "upper"), ends, strict=True)
    }
    return table.assign(**columns)


def assumption_fields(budget: Budget) -> dict[str, dict[str, Any]]:
    """Return the summary's entry for each assumption, with the shares by which it moves things."""
    return {
        name: {
            "meaning": ASSUMPTIONS[name].meaning,
            "tried": list(tried),
            "tried_in_words": values_tried(name, tried),
            **dict(zip(QUANTITIES, np.expm1(budget.reach(name)).T.tolist(), strict=True)),
            "settled_by": ASSUMPTIONS[name].settled_by,
        }
        for name, tried in budget.shifts.items()
    }


def assumption_table(budget: Budget) -> pd.DataFrame:
    """Tabulate the share by which each value that was tried changes each quantity."""
    rows = [
        [name, values_tried(name, [value]), *np.expm1(shift)]
        for name, tried in budget.shifts.items()
        for value, shift in tried.items()
    ]
    return pd.DataFrame(rows, columns=["name", "note", *QUANTITIES])


def bin_table(study: SizeStudy, mode: Mode, draws: DerivedQuantities | None) -> pd.DataFrame:
    """Tabulate each bin of each histogram, with what the model puts there."""
    parts = []
    operators = {operator.kind: i for i, operator in enumerate(mode.inversion.operators)}
    for kind in study.tables:
        own = study.histogram(kind)
        columns = {"kind": kind, "lower": own.lower, "upper": own.upper, "count": own.counts}
        if kind in operators and draws is not None:
            columns |= band("fitted", own.total * draws.shares[operators[kind]], study.keys.level)
            weight = float(mode.inversion.operators[operators[kind]].weight)
            columns["standardised"] = (
                2 * np.sqrt(weight) * (np.sqrt(own.counts) - np.sqrt(columns["fitted"]))
            )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def direct_table(spec: InversionSpec, mode: Mode) -> dict[str, pd.DataFrame]:
    """Tabulate the direct formulas, if the data and the assumptions allow them."""
    histograms = spec.histograms
    kernel = spec.kernel
    if "snapshot" not in histograms or (spec.growth is None and len(histograms) < 3):
        return {}
    snapshot = histograms["snapshot"]
    law = spec.growth
    x = snapshot.centres
    sampling = kernel.sampling
    if law is None:
        others = histograms["newborn"], histograms["dividing"]
        growth = collins_richmond(snapshot, *others, spec.rate, sampling=sampling)
        # Divisions at a size, over the cells at that size.
        divided = np.interp(x, others[1].centres, others[1].density, left=0, right=0)
        rate = spec.rate / (1.0 if kernel.followed == 2 else np.log(2))
        division = rate * divided / np.where(np.isnan(growth), np.nan, snapshot.density)
    else:
        named: Any = mode.inversion.cycle(mode.vector).named

        def gain(sizes: np.ndarray) -> np.ndarray:
            return np.broadcast_to(law(named | {SIZE: sizes}), sizes.shape)

        growth = gain(x)
        division = direct_division_rate(
            snapshot, gain, sampling=sampling, daughter_fraction=kernel.fraction
        )
    return {"direct": pd.DataFrame({"size": x, "division_rate": division, "growth_rate": growth})}


def estimates(
    study: SizeStudy,
    mode: Mode,
    draws: DerivedQuantities,
    times: GenerationTimes,
    added: AddedSizes | None,
    findings: Sequence[Finding],
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Return the table of single numbers, and their draws by name."""
    values: dict[str, Any] = dict(zip(mode.inversion.named.estimated, draws.named.T, strict=True))
    values |= {"division_mean": draws.division_mean, "division_sd": draws.division_sd}
    if added is not None:
        values |= {"added_mean": added.mean, "added_sd": added.sd}
    values |= {"generation_mean": times.mean, "generation_sd": times.sd}
    if study.keys.sampling == "population":
        values["doubling_time"] = np.log(2) / np.asarray(draws.doubling_rate)
    rows = []
    for name, own in values.items():
        unit, meaning = _MEANINGS.get(name, ("", ""))
        estimate, lower, upper = band("", own, study.keys.level).values()
        note = note_on(name, findings)
        if unit == "t" and upper - lower < _IDENTICAL * estimate:
            lower, upper, note = estimate, estimate, "follows from the rate that was given"
        rows.append(
            {
                "name": name,
                "kind": "estimated" if name in mode.inversion.named.estimated else "derived",
                "estimate": estimate,
                "lower": lower,
                "upper": upper,
                "unit": study.units.get(unit, ""),
                "meaning": meaning,
                "note": note,
            }
        )
    return pd.DataFrame(rows), values


def posterior_tree(
    mode: Mode, sampled: InversionPosterior, values: dict[str, np.ndarray]
) -> xr.DataTree:
    """Arrange the draws and the sampler's statistics in the groups that ArviZ reads."""
    shape = sampled.vectors.shape[:2]
    axes = ("chain", "draw")
    coords = {axis: np.arange(length) for axis, length in zip(axes, shape, strict=True)}
    variables: dict[str, Any] = {
        variable_name(name): (axes, own.reshape(shape)) for name, own in values.items()
    }
    for name in ("division_rate", "growth_rate"):
        curves = getattr(sampled.derived, name).reshape(*shape, -1)
        variables[name] = (*axes, "x"), curves.astype(np.float32)
    statistics = {name: (axes, own) for name, own in sampled.transitions._asdict().items()}
    groups = {
        "posterior": xr.Dataset(variables, coords | {"x": np.exp(mode.inversion.balance.logs)}),
        "sample_stats": xr.Dataset(statistics, coords),
    }
    return xr.DataTree.from_dict(groups)


def inputs(study: SizeStudy, spec: InversionSpec, mode: Mode) -> dict[str, Any]:
    """Return the summary's record of the histograms and of the assumptions."""
    effective_counts = {
        operator.kind: operator.weight * operator.counts.sum()
        for operator in mode.inversion.operators
    }
    checksums = {table.source: table.checksum for table in study.sources.tables.values()}
    histograms = [
        {
            "kind": kind,
            "file": "/".join(filter(None, [keys.dataset, keys.file])) or sizes.source,
            "read": sizes.notes,
            "sha256": checksums.get(sizes.source),
            "bins": len(sizes.only().counts),
            "total": sizes.only().total,
            "independent": effective_counts.get(kind),
        }
        for kind, (keys, sizes) in study.tables.items()
    ]
    laws = {"growth": spec.growth, "division": spec.division}
    assumed = {
        name: "a free smooth curve" if law is None else law.text for name, law in laws.items()
    }
    assumed |= {k: f"{v:.10g}" for k, v in mode.inversion.named.fixed.items()}
    if spec.growth is None:
        assumed["rate"] = f"{spec.rate:.10g}"
    kernel = spec.kernel
    assumed["control"] = spec.control
    assumed |= {"sampling": kernel.sampling, "daughter_fraction": kernel.fraction}
    assumed |= {"daughter_sd": kernel.sd, "blur": spec.blur}
    return {
        "histograms": histograms,
        "assumed": assumed,
        "growth_inferred": spec.growth is None
        or bool(spec.growth.names & {*mode.inversion.named.estimated}),
        "size_unit": study.units.get("size", ""),
        "time_unit": study.units.get("t", ""),
    }

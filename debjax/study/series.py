"""One series of measurements, read and checked."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError, require_known
from debjax.inference.counting import COUNTINGS
from debjax.inference.noise import NOISES
from debjax.study.bins import HISTOGRAM_KEYS, Bins, read_instrument, usable_bins
from debjax.study.conditions import Conditions, select_cases
from debjax.study.formulas import Formula, parse_formula
from debjax.study.places import at
from debjax.study.schema import SeriesKeys
from debjax.study.sources import Sources


@dataclasses.dataclass(frozen=True)
class Series:
    """The values that are present, in order of time, with what a user should know of them.

    Attributes:
        keys: as the study gives them.
        name: unique in the study, and safe in any file.
        observes: what the values measure.
        times: increasing, with replicates repeated.
        values: the measurements.
        headings: of the time and value columns.
        source: the file.
        notes: how it was read.
        missing: how many rows had no value.
        bins: of the values, if they are histograms.
        conditions: of the values, if they have no times. `times` then tell the cases apart.
    """

    keys: SeriesKeys
    name: str
    observes: Formula
    times: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]
    headings: list[str]
    source: str
    notes: list[str]
    missing: int
    bins: Bins | None
    conditions: Conditions | None

    @property
    def label(self) -> str:
        """What to call the values on an axis."""
        return self.keys.label or self.headings[1]

    @property
    def sd_is_pure(self) -> bool:
        """Whether the noise scale has no unit."""
        return self.bins is not None or NOISES[self.keys.noise].relative


def read_series(keys: SeriesKeys, t0: float, sources: Sources, taken: list[str]) -> Series:
    """Read a series of a run that starts at `t0`, and name it apart from those `taken`."""
    keys = _settled(keys)
    with at("observes"):
        observes = parse_formula(keys.observes)
    columns, conditions = (*(keys.bins or ()), keys.value), None
    if keys.conditions:
        table, selection, conditions = select_cases(keys, sources, *columns)
        t0 = -np.inf
    else:
        table, selection = sources.timed(keys, *columns)
    filled = ~np.isnan(selection.values[:, -1])
    wanted = _during(keys, selection.values[:, 0], filled, table.source)
    present, notes, bins = filled & wanted, selection.notes, None
    if outside := (filled & ~wanted).sum():
        notes = [*notes, f"{outside} values at other times left out"]
    rows = selection.values[present]
    times, *_, values = rows.T
    places = [f"{table.source}, {place}" for place in np.array(selection.places)[present]]
    for row in np.flatnonzero(times < t0):
        raise InputError(
            f"{places[row]}: the time {times[row]:g} is before the start, at {t0:g}. Remove the "
            f"row, or start the clock earlier with t = {times.min():g} under [initial]."
        )
    order = np.lexsort((values, times))
    if keys.bins:
        order, more = usable_bins(keys, rows, places)
        notes, own = notes + more, [places[row] for row in order]
        bins = Bins(
            rows[order, 1], rows[order, 2], own, selection.headings[1], read_instrument(keys)
        )
    if keys.noise in NOISES and NOISES[keys.noise].relative:
        for row in np.sort(order[values[order] <= 0]):
            growing = (
                ", with a formula for sd if it should grow with the value, as in "
                'sd = "0.01 + 0.1 * x1"'
            )
            raise InputError(
                f"{places[row]}: {values[row]:g} cannot be measured under {keys.noise} noise, "
                f'which needs values above 0. Use noise = "normal"{growing * (bins is None)}.'
            )
    if conditions is not None:
        own = {"values": conditions.values[present][order], "places": [places[i] for i in order]}
        conditions = dataclasses.replace(conditions, **own)
    return Series(
        keys,
        _name(keys, observes, selection.headings[-1], taken),
        observes,
        times[order],
        values[order],
        [selection.headings[0], selection.headings[-1]],
        table.source,
        notes,
        int((wanted & ~filled).sum()),
        bins,
        conditions,
    )


def _during(keys: SeriesKeys, times: np.ndarray, filled: np.ndarray, source: str) -> np.ndarray:
    """Which rows have a time that the series uses."""
    first, last = keys.during or (-np.inf, np.inf)
    wanted = (times >= first) & (times <= last)
    if not (wanted & filled).any():
        raise InputError(
            f"{source} has no value from the time {first:g} to {last:g}. Give during two times "
            f"between {times[filled].min():g} and {times[filled].max():g}, the earlier first."
        )
    return wanted


def _settled(keys: SeriesKeys) -> SeriesKeys:
    """The keys with the default noise of their kind of series, if they suit that kind."""
    given = keys.model_fields_set
    if keys.bins and "noise" not in given:
        keys = keys.model_copy(update={"noise": "multinomial"})
    require_known(keys.noise, [*NOISES, *COUNTINGS], "noise model")
    if keys.settle is not None and not keys.conditions:
        raise InputError(
            "settle is for a series without times. Remove it, or name the columns of the "
            'conditions, as in conditions = { D = "dilution" }.'
        )
    misplaced = [key for key in HISTOGRAM_KEYS if key in given]
    misplaced += [f"{keys.noise} noise"] * (keys.noise in COUNTINGS)
    if misplaced and not keys.bins:
        raise InputError(
            f"{misplaced[0]} is for histograms. Remove it, or name the columns of their edges, as "
            'in bins = ["lower", "upper"].'
        )
    if keys.noise == "multinomial" and keys.sd is not None:
        raise InputError(
            'multinomial counts have no sd. Remove it, or use noise = "dirichlet-multinomial".'
        )
    return keys


def _name(keys: SeriesKeys, observes: Formula, heading: str, taken: list[str]) -> str:
    if keys.name is not None:
        if not re.fullmatch(r"\w[\w-]*", keys.name) or keys.name in taken:
            raise InputError(
                f'name "{keys.name}" must be unique, and only letters, digits, _ or -.'
            )
        return keys.name
    parts = [keys.experiment or "", observes.text if observes.is_name else heading]
    stem = re.sub(r"\W+", "_", " ".join(parts)).strip("_") or "series"
    numbered = (f"{stem}_{n}" for n in range(2, len(taken) + 3))
    return next(name for name in (stem, *numbered) if name not in taken)

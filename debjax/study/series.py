"""One series of measurements, read and checked."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError, require_known
from debjax.inference.noise import NOISES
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

    @property
    def label(self) -> str:
        """What to call the values on an axis."""
        return self.keys.label or self.headings[1]


def read_series(keys: SeriesKeys, t0: float, sources: Sources, taken: list[str]) -> Series:
    """Read a series of a run that starts at `t0`, and name it apart from those `taken`."""
    require_known(keys.noise, NOISES, "noise model")
    with at("observes"):
        observes = parse_formula(keys.observes)
    table, selection = sources.timed(keys, keys.value)
    present = ~np.isnan(selection.values[:, 1])
    times, values = selection.values[present].T
    places = [f"{table.source}, {place}" for place in np.array(selection.places)[present]]
    for row in np.flatnonzero(times < t0):
        raise InputError(
            f"{places[row]}: the time {times[row]:g} is before the start, at {t0:g}. Remove the "
            f"row, or start the clock earlier with t = {times.min():g} under [initial]."
        )
    for row in np.flatnonzero((values <= 0) & NOISES[keys.noise].relative):
        raise InputError(
            f"{places[row]}: {values[row]:g} cannot be measured under {keys.noise} noise, which "
            'needs values above 0. Use noise = "normal", with a formula for sd if it should grow '
            'with the value, as in sd = "0.01 + 0.1 * x1".'
        )
    order = np.lexsort((values, times))
    return Series(
        keys,
        _name(keys, observes, selection.headings[1], taken),
        observes,
        times[order],
        values[order],
        selection.headings,
        table.source,
        selection.notes,
        int((~present & ~np.isnan(selection.values[:, 0])).sum()),
    )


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

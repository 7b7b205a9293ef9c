"""Turns the keys of one dose, event or transfer into settings."""

import dataclasses
import math
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.limits import MOST_NAMED_TIMES, MOST_TIMES
from debjax.models.parameters import Domain
from debjax.study.locations import at
from debjax.study.spec.interventions.entries import GivenTimes
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.schema import number
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import is_schedule, read_value


@dataclasses.dataclass(frozen=True)
class EntryReader:
    """Adds the settings of the table at this `index` in a `section` such as `transfers`."""

    parsed: ParsedStudy
    section: str
    index: int
    experiment: str | None

    @property
    def stem(self) -> str:
        """What the names of its settings begin with, such as `transfer.1`."""
        return f"{self.section.removesuffix('s')}.{self.index + 1}"

    def add(self, path: tuple[str | int, ...], raw: Any, domain: Domain, **fields: Any) -> Setting:
        """Read the value at `path` within the table, and add it to the study's settings."""
        words = [str(key + 1 if isinstance(key, int) else key) for key in path]
        with at(" ".join(words)):
            if is_schedule(raw):
                raise InputError(
                    "only a parameter can follow a schedule. Give the schedule a name under "
                    "[parameters], and write that name here."
                )
            if isinstance(raw, list):
                raise InputError("it takes one number, a formula or an estimate, and not a list.")
            value = read_value(raw, self.parsed.sources)
        setting = Setting(
            local=".".join([self.stem, *words]),
            experiment=self.experiment,
            value=value,
            place=f"[[{self.section}]] {self.index + 1}: {' '.join(words)}",
            path=(self.section, self.index, *path),
            domain=domain,
        )
        self.parsed.settings.append(dataclasses.replace(setting, **fields))
        return self.parsed.settings[-1]

    def times(self, raw: Any) -> GivenTimes:
        """Read the key `time`. A lone time is a setting, as is any in a list that is no number."""
        t0 = max(self.parsed.starts_of(self.experiment).values())
        domain = Domain(
            t0, math.inf, True, False, f"a time that is not before the start, at {t0:g}"
        )
        listed = raw if isinstance(raw, list) else [raw]
        if len(listed) > MOST_TIMES:
            raise InputError(f"time may list {MOST_TIMES:,} times, not {len(listed):,}.")
        numbers = np.array([_time(one, t0) for one in listed], float)
        if not isinstance(raw, list):
            return GivenTimes(np.full(1, np.nan), {0: self.add(("time",), raw, domain)})
        named = np.flatnonzero(np.isnan(numbers)).tolist()
        if len(named) > MOST_NAMED_TIMES:
            raise InputError(
                f"time may list {MOST_NAMED_TIMES} formulas or estimates, not {len(named):,}. "
                "Give the others as numbers."
            )
        return GivenTimes(numbers, {i: self.add(("time", i), raw[i], domain) for i in named})


def one_for_each_time(listed: list[Any], times: Any, key: str) -> np.ndarray:
    """Read the numbers of a `key` that has one for each of the `times`, as the study gives both."""
    if not isinstance(times, list) or not all(isinstance(time, int | float) for time in times):
        raise InputError(
            f"{key} is a list, and so needs a list of plain numbers under time, with one for each."
        )
    if len(listed) != len(times):
        raise InputError(
            f"{key} has {len(listed)} numbers for {len(times)} times. Give one number, or one for "
            "each time."
        )
    return np.array([number(value, f"each value of {key}") for value in listed], float)


def _time(raw: Any, t0: float) -> float:
    """Return a time that is a number, and NaN for what may be a formula or an estimate."""
    if not isinstance(raw, int | float):
        return math.nan
    if (time := number(raw, "a time")) < t0:
        raise InputError(f"the time {time:g} is before the start, at {t0:g}.")
    if time == math.inf:
        raise InputError("a time must be finite.")
    return time

"""The tables of `[[doses]]`, `[[events]]` and `[[transfers]]`, once they have been read."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from debjax.study.data.logs import Log
from debjax.study.spec.setting import Setting
from debjax.tables.table import Column


@dataclasses.dataclass(frozen=True, eq=False)
class GivenTimes:
    """Listed times. `numbers` has NaN at each index for which one of the `settings` stands."""

    numbers: Float[np.ndarray, " times"]
    settings: Mapping[int, Setting]

    @property
    def are_fixed(self) -> bool:
        """Whether none of them is a formula or an estimate."""
        return all(isinstance(setting.value, float) for setting in self.settings.values())


@dataclasses.dataclass(frozen=True, eq=False)
class DoseEntry:
    """What is added to a `state` in the `experiments`: one `amount`, or one for each time."""

    experiments: tuple[str, ...]
    state: str
    times: GivenTimes
    amount: Setting | Float[np.ndarray, " times"]


@dataclasses.dataclass(frozen=True, eq=False)
class EventEntry:
    """An event or a transfer. It has one of `every`, `times`, `logs` and `when`.

    Attributes:
        path: where the study gives it, as keys of the document.
        experiments: those in which it happens.
        name: what the names of its outputs begin with, if it has any.
        every: its period.
        times: its times, if the study lists them.
        logs: its times with the values that go with them, for each of the experiments.
        columns: if those come from a table, the column that each name is read from.
        numbers: further names that its formulas read, each one number for all its times.
        when: the condition at which it happens.
        keep: the share of the culture that stays, if it is a transfer.
        values: for some states, their new values, or for a transfer those in fresh medium.
    """

    path: tuple[str, int]
    experiments: tuple[str, ...]
    name: str | None
    every: Setting | None
    times: GivenTimes | None
    logs: Mapping[str, Log]
    columns: Mapping[str, Column] | None
    numbers: Mapping[str, float]
    when: Setting | None
    keep: Setting | None
    values: Mapping[str, Setting]

    @property
    def place(self) -> str:
        """Where the study gives it, in words for messages."""
        return f"[[{self.path[0]}]] {self.path[1] + 1}"

    @property
    def changes(self) -> list[Setting]:
        """The settings that say what it does to the states: any `keep`, and then by their names."""
        return [*([self.keep] if self.keep else []), *(self.values[k] for k in sorted(self.values))]

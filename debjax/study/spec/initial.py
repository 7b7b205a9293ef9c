"""Fixed values that are more than one number: an array, some cohorts, or a histogram."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.errors import InputError
from debjax.models.parameters import as_float
from debjax.models.protocol import State
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Grid
from debjax.study.spec.schema import HistogramKeys, number


@dataclasses.dataclass(frozen=True, eq=False)
class FixedArray:
    """The fixed `values` of an array or of some cohorts, or the counts between `edges`."""

    values: np.ndarray
    edges: np.ndarray | None = None

    def start(self) -> Any:
        """Return the values in the form that a run takes."""
        if self.edges is None:
            return as_float(self.values)
        return Distribution(Grid(self.edges), self.values)


def read_distributed_start(raw: Any, state: State) -> FixedArray | None:
    """Read a histogram or a list of cohorts, or return `None` if `raw` is a single value."""
    if isinstance(raw, Mapping) and raw.keys() & {"edges", "counts"}:
        if state.grid is None:
            raise InputError("this state has no sizes. Give its starting value as a number.")
        return _read_histogram(HistogramKeys.read(raw))
    if not isinstance(raw, list):
        return None
    if state.grid is not None:
        raise InputError("give a total, or a histogram as { edges = [...], counts = [...] }.")
    shape = state.unit_amount(None).shape
    if shape and (len(raw),) != shape:
        raise InputError(
            f"there are {len(raw)} values for {shape[0]} cohorts. Give one value, or one for each, "
            "or change the number of cohorts under [model]."
        )
    return FixedArray(np.array([number(value, "each value") for value in raw])) if shape else None


def _read_histogram(keys: HistogramKeys) -> FixedArray:
    edges, counts = np.array(keys.edges), np.array(keys.counts)
    if not len(edges) == len(counts) + 1 > 1:
        raise InputError(
            f"there are {len(edges)} edges and {len(counts)} counts. Each count needs two edges."
        )
    if (falls := np.diff(edges) <= 0).any():
        i = falls.argmax()
        raise InputError(f"the edges must increase, but {edges[i + 1]:g} follows {edges[i]:g}.")
    return FixedArray(counts, edges)

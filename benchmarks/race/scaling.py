"""A gradient's time and memory when a job is ten times as large. The data are synthetic."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import debjax
from race.precision import seconds


def _study(model: Any, observes: str, points: int, experiments: int, end: float) -> debjax.Study:
    table = pd.DataFrame({"t": np.linspace(end / points, end, points), "x": 10.0})
    keys = {"data": table, "time": "t", "value": "x", "observes": observes, "sd": 1}
    rates = {f"jar{i}": f"rate * {1 + i / 100}" for i in range(experiments)}
    return debjax.Study(
        model,
        parameters={"rate": {"start": 0.03, "lower": 0}},
        experiments={name: {"parameters": {"D": rate}} for name, rate in rates.items()},
        series=[keys | {"experiment": name} for name in rates],
    )


def _cost(study: debjax.Study) -> np.ndarray:
    """Seconds, the bytes that XLA sets aside, and the seconds to compile."""
    built, start = [], study.start
    cold = seconds(
        lambda: built.append(jax.jit(jax.grad(study.log_density)).lower(start).compile())
    )
    assert np.isfinite(built[0](start)).all()
    warm = min(seconds(lambda: built[0](start).block_until_ready()) for _ in range(5))
    return np.array([warm, built[0].memory_analysis().temp_size_in_bytes, cold])


def ratios() -> Iterator[tuple[str, np.ndarray]]:
    usual = _cost(_study("debf", "x1", 200, 2, 300))
    yield "observations", _cost(_study("debf", "x1", 2000, 2, 300)) / usual
    yield "experiments", _cost(_study("debf", "x1", 200, 20, 300)) / usual
    coarse, fine = (
        _cost(_study({"name": "rotifer", "cells": n}, "N", 10, 1, 100)) for n in (40, 400)
    )
    yield "grid cells", fine / coarse

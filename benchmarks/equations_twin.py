"""The speed of a model that is written out as equations, against its built-in twin.

Both are the studies that `debjax init` writes, with the same synthetic data. The log density
and its gradient are timed at 32 points near the start, by turns and in CPU time. A ratio is the
median over the turns of the equations' time divided by the built-in model's.

    equations_twin.py [MODEL ...]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import debjax
from debjax.workflows.starter.init import write_starter

MODELS = ("monod", "debf", "monod-herbert", "heterotroph", "methanotroph", "mixotroph")
POINTS, TURNS, SECONDS = 32, 15, 0.02


def studies(model: str) -> list[debjax.Study]:
    found = []
    for equations in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            *_, file = write_starter(model, Path(folder), {}, 0, equations)
            found.append(debjax.Study.from_file(file))
    return found


def seconds(function: Callable[[Any], Any], points: Any, calls: int) -> float:
    """Return the CPU time of one point."""
    start = time.process_time()
    for _ in range(calls):
        jax.block_until_ready(function(points))
    return (time.process_time() - start) / calls / len(points)


def compare(model: str) -> None:
    pair = studies(model)
    assert pair[0].names == pair[1].names
    noise = np.random.default_rng(0).normal(0, 0.05, (POINTS, len(pair[0].names)))
    points = jax.vmap(pair[0].from_unconstrained)(pair[0].unconstrained_start + noise)
    for task, transform in (("solve", lambda f: f), ("gradient", jax.grad)):
        functions = [jax.jit(jax.vmap(transform(study.log_density))) for study in pair]
        built_in, written = (np.asarray(function(points)) for function in functions)
        difference = np.abs(written - built_in).max() / np.abs(built_in).max()
        calls = 1 + int(SECONDS / POINTS / seconds(functions[0], points, 1))
        times = np.array([[seconds(f, points, calls) for f in functions] for _ in range(TURNS)])
        usual = 1e6 * np.median(times, axis=0)
        ratio = np.median(times[:, 1] / times[:, 0])
        print(
            f"{model:<18} {task:<9} {usual[0]:>11.1f} {usual[1]:>12.1f} {ratio:>6.2f} "
            f"{difference:>11.1e}",
            flush=True,
        )


if __name__ == "__main__":
    print(f"{'model':<18} {'task':<9} built-in us equations us  ratio  difference")
    for name in sys.argv[1:] or MODELS:
        compare(name)

"""What a gradient costs, in solves, on the collection's PEtab problems of about a hundred states.

Usage: python benchmarks/large_networks.py Benchmark-Models
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import debjax
from debjax.study.study import compiled_of

PROBLEMS = ("SalazarCavazos_MBoC2020", "Lang_PLOSComputBiol2024")
TOLERANCE = 1e-6


def cpu_seconds(function: Callable[[Any], Any], vector: Any) -> float:
    began = time.process_time()
    found = jax.block_until_ready(function(vector))
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(found))
    return time.process_time() - began


def row(path: Path) -> str:
    study = debjax.Study(path, tolerance=TOLERANCE)
    problem = compiled_of(study).problem
    vector = np.clip(study.start, *problem.free_parameters.bounds)
    calls = jax.jit(jax.value_and_grad(study.log_likelihood)), jax.jit(study.log_likelihood)
    first, _ = (cpu_seconds(call, vector) for call in calls)
    gradient, solve = np.median([[cpu_seconds(c, vector) for c in calls] for _ in range(3)], axis=0)
    sizes = len(problem.experiments[0].model.states()), len(problem.experiments), len(vector)
    times = f"{first:.0f} s", f"{solve:.2g} s", f"{gradient:.2g} s", f"{gradient / solve:.1f}"
    return f"| {' | '.join(map(str, [path.stem, *sizes, *times]))} |"


if __name__ == "__main__":
    print("| Problem | States | Experiments | Estimates | Cold | Solve | Gradient | Ratio |")
    for name in PROBLEMS:
        path = Path(sys.argv[1], name, f"{name}.yaml")
        print(row(path) if path.exists() else f"| {name} | not in that folder |", flush=True)

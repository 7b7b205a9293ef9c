"""Whole commands, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import debjax
from race.problems import DENT

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from dent_posterior import faults


def run(*arguments: Any, cache: str = "") -> tuple[float, str]:
    """The seconds and the output. Without a `cache`, nothing is compiled beforehand."""
    command, began = [sys.executable, "-m", "debjax", *map(str, arguments)], time.perf_counter()
    keys = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run(command, env=os.environ | keys, capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def quick_commands() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        times = [run("simulate", "debf", "--times", "0:500:101", cache=cache)[0] for _ in range(4)]
    helps = [run("--help")[0] for _ in range(5)]
    return {
        "--help": np.median(helps),
        "simulate, cold": times[0],
        "simulate, again": np.median(times[1:]),
    }


def posterior(seed: int, further: int = 0) -> dict[str, Any]:
    """A cold `sample` of the Dent study, which may then be taken `further`, to that ESS."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        arguments = "sample", DENT / "posterior.toml", "--seed", seed, "--out", folder, "--json"
        spent, text = run(*arguments, cache=cache)
        found = {"seconds": spent, "faults": json.loads(text)["doubts"]}
        found["faults"] += faults(debjax.load(folder).posterior["posterior"])
        if further:
            more, text = run(*arguments, "--ess", further, cache=cache)
            parameters, draws = json.loads(text)["parameters"], debjax.load(folder).posterior
            found |= {
                "longer": spent + more,
                "ess": min(one["ess_bulk"] for one in parameters.values()),
                "draws": np.log([np.ravel(draws["posterior"][name]) for name in parameters]).T,
            }
    return found

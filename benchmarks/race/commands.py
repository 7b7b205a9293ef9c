"""Whole commands, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import debjax
from race.problems import DENT

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.helpers.dent_posterior import faults


class Finished(NamedTuple):
    """A process that has ended, with its wall time and its peak memory."""

    seconds: float
    gigabytes: float
    output: str


def python(*arguments: Any, cache: str = "") -> Finished:
    """Run Python. Without a `cache`, nothing is compiled beforehand, or kept."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=out, stderr=err)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if process.returncode not in (0, 3):
            raise RuntimeError(err.read())
        return Finished(seconds, usage.ru_maxrss * 1024 / 1e9, out.read())


def run(*arguments: Any, cache: str = "") -> Finished:
    """Run a command of debjax."""
    return python("-m", "debjax", *arguments, cache=cache)


def cold(*arguments: Any) -> Finished:
    """Run a command as for the first time: with an empty cache, and into a new folder."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        return run(*arguments, "--out", folder, "--json", cache=cache)


def quick_commands() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        runs = [run("simulate", "debf", "--times", "0:500:101", cache=cache) for _ in range(4)]
    diagram = cold("bifurcate", "debf", "--vary", "x_r=0:600", "--vary", "D=0:0.1")
    return {
        "--help": np.median([run("--help").seconds for _ in range(5)]),
        "simulate, cold": runs[0].seconds,
        "simulate, again": np.median([one.seconds for one in runs[1:]]),
        "demo, cold": cold("demo").seconds,
        "bifurcate, the operating diagram of debf, cold": diagram.seconds,
    }


def posterior(seed: int, further: int = 0) -> dict[str, Any]:
    """A cold `sample` of the Dent study, which may then be taken `further`, to that ESS."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        arguments = "sample", DENT / "posterior.toml", "--seed", seed, "--out", folder, "--json"
        spent, _, text = run(*arguments, cache=cache)
        found = {"seconds": spent, "faults": json.loads(text)["doubts"]}
        found["faults"] += faults(debjax.load(folder).posterior["posterior"])
        if further:
            regimes = "bifurcate", folder, "--vary", "x_r=0:3", "--vary", "D=0:0.5"
            found["map"] = cold(*regimes).seconds
            more, _, text = run(*arguments, "--ess", further, cache=cache)
            parameters, draws = json.loads(text)["parameters"], debjax.load(folder).posterior
            found |= {
                "longer": spent + more,
                "ess": min(one["ess_bulk"] for one in parameters.values()),
                "draws": np.log([np.ravel(draws["posterior"][name]) for name in parameters]).T,
            }
    return found

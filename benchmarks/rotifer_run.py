"""The rotifer shift experiment over 1000 hours: debjax beside SciPy on NumPy, in one run.

The error is the largest relative one in algae, animals, eggs and mass at five times, against
fifth-order differences on 1600 cells, which neither side uses. SciPy is tried with two grids, two
schemes, and three methods, each on the fewest cells that match debjax's error.
"""

import functools
import itertools
import platform
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from rotifer_peer import TIMES, Peer

import debjax

REFERENCE = np.array(
    [
        [27.361, 37.447, 101.06, 10.314],
        [2.8901, 61.401, 92.614, 15.617],
        [0.71928, 61.447, 1.0634, 12.940],
        [1.9286, 26.568, 43.893, 7.9989],
        [1.3358, 35.807, 28.510, 9.4360],
    ]
)
PEER_CELLS = (120, 140, 160, 180, 200, 220, 240, 280, 340, 400, 450, 500, 600)
SETTINGS = (("RK23", 1e-3), ("RK23", 1e-4), ("RK45", 1e-3), ("DOP853", 1e-3))


def error(values: Any) -> float:
    return float(np.abs(np.asarray(values)[: len(REFERENCE)] / REFERENCE - 1).max())


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def in_turns(functions: list[Callable[[], Any]], turns: int) -> np.ndarray:
    """Median milliseconds. Taking turns shares out whatever else the machine is doing."""
    return 1e3 * np.median([[seconds(f) for f in functions] for _ in range(turns)], axis=0)


def shift(model: debjax.Model, stretch: Any) -> Any:
    """The experiment, with both dilution rates kept for `stretch` times as long."""
    dilution = debjax.Steps([(0, 0.05), (500 * stretch, 0.02)])
    run = debjax.simulate(model, TIMES * stretch, parameters={"D": dilution})
    return jnp.stack([run.outputs[name] for name in "ANEM"], axis=1)


def own_calls(stretch: float) -> list[Callable[[], Any]]:
    """The run, and its gradient by all parameters."""
    model = debjax.model("rotifer")
    run = jax.jit(lambda model: shift(model, stretch))
    gradient = jax.jit(jax.grad(lambda model: jnp.log(shift(model, stretch)).sum()))
    assert np.isfinite(run(model)).all() and np.isfinite(jax.tree.leaves(gradient(model))).all()
    return [lambda: run(model), lambda: gradient(model)]


def trial(call: Callable[[], Any], allowed: float) -> float | None:
    """The seconds that a call takes, if it is accurate enough."""
    start = time.perf_counter()
    return time.perf_counter() - start if error(call()) <= allowed else None


def best_peer(allowed: float, graded: bool, limited: bool) -> tuple[str, Any] | None:
    for cells in PEER_CELLS:
        peer = Peer(cells, graded, limited)
        if error(peer.run(*SETTINGS[0])) > 1.2 * allowed:
            continue
        calls = [functools.partial(peer.run, *setting) for setting in SETTINGS]
        if timed := [(spent, call) for call in calls if (spent := trial(call, allowed))]:
            call = min(timed, key=lambda pair: pair[0])[1]
            grid, scheme = "graded" if graded else "uniform", "van Leer" if limited else "unlimited"
            return f"{cells} {grid} cells, {scheme}, {call.args[0]} at {call.args[1]:g}", call
    return None


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    print(f"{platform.machine()}, jax {jax.__version__}, scipy {scipy.__version__}")
    run, gradient = own_calls(1)
    print(f"Peak memory of the run and its gradient, with compilation: {peak_gigabytes():.2f} GB")
    times = in_turns([run, gradient, *own_calls(10)], 15)
    print("\n| hours | run, ms | gradient, ms | gradient over run |\n" + "| --- " * 4 + "|")
    for hours, (one, both) in zip((1000, 10_000), times.reshape(2, 2), strict=True):
        print(f"| {hours} | {one:.1f} | {both:.1f} | {both / one:.1f} |")
    print(f"| ratio | {times[2] / times[0]:.1f} | {times[3] / times[1]:.1f} | |")

    allowed = error(run())
    print(f"\ndebjax's error at its defaults: {allowed:.2e}")
    print("\n| SciPy | error | ms | debjax, ms | ratio |\n" + "| --- " * 5 + "|")
    for graded, limited in itertools.product((False, True), (True, False)):
        if (found := best_peer(allowed, graded, limited)) is None:
            print(f"| {graded=}, {limited=} | not reached on {PEER_CELLS[-1]} cells |")
            continue
        slow, quick = in_turns([found[1], run], 7)
        figures = f"{error(found[1]()):.2e} | {slow:.0f} | {quick:.1f} | {slow / quick:.1f}"
        print(f"| {found[0]} | {figures} |")


if __name__ == "__main__":
    main()

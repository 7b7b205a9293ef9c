"""How a solve's cost depends on the number of its events, and on a fast rate beside them.

Each case is compiled in a process of its own. Times are CPU times of `debjax.simulate`.

    events.py
"""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import debjax

COUNTS = (10, 100, 1000, 10_000)
PERIOD, TOLERANCE, REPEATS = 2.0, 1e-6, 5
FLASK = debjax.Chain([debjax.Monod(mu_m=0.4, y_m=0.5, k=5)], debjax.Batch(x_r=100))
TIMINGS: dict[str, Callable[[int], dict[str, Any]]] = {
    "periodic": lambda count: {"every": PERIOD},
    "listed": lambda count: {"time": PERIOD * np.arange(1, count + 1)},
    "threshold": lambda count: {"when": "x1 > 10"},
}


class Relay(debjax.Model):
    """Cells X grow on a reserve E, which follows them at the given rate."""

    rate: float = debjax.parameter(1.0)

    def states(self) -> dict[str, debjax.State]:
        return {"X": debjax.State(1.0), "E": debjax.State(1.0)}

    def rates(self, t: float, y: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {"X": 0.5 * y["E"], "E": self.rate * (y["X"] - y["E"])}


def cost(kind: str, count: int) -> tuple[int, float, float]:
    """Return the number of events, the seconds to compile, and the seconds of one run."""
    transfer = debjax.Transfer(0.5, name="cut", **TIMINGS[kind](count))
    start, end, seconds = {"x0": 90.0, "x1": 5.0}, PERIOD * count + 0.5, []
    simulate = debjax.simulate  # whose import is not to be timed
    for _ in range(REPEATS + 1):
        started = time.process_time()
        run = simulate(FLASK, [end], initial=start, events=[transfer], tolerance=TOLERANCE)
        events = round(float(run.outputs["cut_count"][0]))
        seconds.append(time.process_time() - started)
    usual = float(np.median(seconds[1:]))
    return events, seconds[0] - usual, usual


def steps(rate: float, tolerance: float) -> int:
    """Return the steps of a turbidostat over 30 hours."""
    halving = debjax.Event({"X": "X / 2"}, when="X > 2")
    return int(debjax.simulate(Relay(rate), [30], events=[halving], tolerance=tolerance).steps)


if __name__ == "__main__":
    print(f"{'kind':<10} {'events':>7} {'compile s':>10} {'run ms':>12} {'us an event':>12}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for kind in TIMINGS:
            for count in COUNTS:
                events, compiling, running = pool.apply(cost, (kind, count))
                print(
                    f"{kind:<10} {events:>7} {compiling:>10.1f} {1e3 * running:>12.2f} "
                    f"{1e6 * running / events:>12.1f}",
                    flush=True,
                )
    rates = (1.0, 1e2, 1e4, 1e6)
    print(f"\nSteps of a turbidostat whose fast rate is {', '.join(f'{r:g}' for r in rates)}:")
    for tolerance in (1e-6, 1e-8):
        print(f"at a tolerance of {tolerance:g}:", *(steps(rate, tolerance) for rate in rates))

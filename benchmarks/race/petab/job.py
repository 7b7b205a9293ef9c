"""One job of the race, in a process of its own on one core. It prints its result as JSON.

A job imports only the side that it times.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from race.petab import ladder
from race.petab.collection import Benchmark

# The tolerance of debjax's check of the reference, and of the judging of where a fit ended.
TIGHT = 1e-10
# pyPESTO's starts reach the best fit as often at this as at AMICI's default, in half the time.
PEER_TOLERANCE, PEER_ABSOLUTE = 1e-6, 1e-2
# The two sides take turns for about so many seconds at each error.
TURNS_SECONDS = 2


def own_cold(benchmark: Benchmark, _: Path) -> dict[str, Any]:
    from race.petab.own import Own

    return _first(Own(benchmark).first_gradient(benchmark.nominal))


def peer_cold(benchmark: Benchmark, models: Path) -> dict[str, Any]:
    from race.petab.peer import Peer, Setting

    return _first(Peer(benchmark, models).at(Setting(), 1e-7, benchmark.nominal))


def _first(answer: ladder.Answer) -> dict[str, Any]:
    if not np.isfinite([answer.value, *answer.gradient]).all():
        raise RuntimeError("The first gradient is not finite.")
    return {"seconds": sum(os.times()[:4])}  # with the compilers that it started


def gradients(benchmark: Benchmark, models: Path) -> dict[str, Any]:
    from race.petab.own import Own
    from race.petab.peer import Peer

    own, peer = Own(benchmark), Peer(benchmark, models)
    points, reference = peer.reference()
    tight = own.compiled_for(TIGHT / 10)
    pairs = [(tight(TIGHT / 10, x), truth) for x, truth in zip(points, reference, strict=True)]
    found: dict[str, Any] = {"apart": max(ladder.miss(*pair) for pair in pairs), "errors": {}}
    sides = {
        "own": ladder.fastest([*own.ways(), ladder.Way("reverse mode", tight)], points, reference),
        "peer": ladder.fastest(peer.ways(points[0], reference[0]), points, reference),
    }
    for allowed in ladder.ERRORS:
        rungs = {side: best[allowed] for side, best in sides.items() if allowed in best}
        a_turn = len(points) * sum(rung.bare for rung in rungs.values())
        times = [
            [[r.way.at(r.tolerance, point)[2:] for r in rungs.values()] for point in points]
            for _ in range(int(np.clip(TURNS_SECONDS / (a_turn or 1), 3, 30)))
        ]
        typical = np.median(times, axis=0).mean(axis=0)
        found["errors"][allowed] = {
            side: {"how": f"{r.way.how}, {r.tolerance:.0e}", "seconds": whole, "bare": bare}
            for (side, r), (whole, bare) in zip(rungs.items(), typical, strict=True)
        }
    return found


def own_fit(benchmark: Benchmark, models: Path, first: str, last: str) -> dict[str, Any]:
    from race.petab.own import Own

    own = Own(benchmark)
    own.fit(benchmark.nominal[None])  # neither side's compilation is counted
    return _judged(benchmark, models, *own.fit(benchmark.starts(int(last))[int(first) :]))


def peer_fit(benchmark: Benchmark, models: Path, first: str, last: str) -> dict[str, Any]:
    from race.petab.peer import Peer, Setting

    peer = Peer(benchmark, models)
    peer.choose(Setting(absolute=PEER_ABSOLUTE), PEER_TOLERANCE)
    ends, seconds = zip(*map(peer.fit, benchmark.starts(int(last))[int(first) :]), strict=True)
    return _judged(benchmark, models, ends, sum(seconds))


def _judged(benchmark: Benchmark, models: Path, ends: Any, seconds: float) -> dict[str, Any]:
    """AMICI judges both sides' ends."""
    from race.petab.peer import Peer, Setting

    peer = Peer(benchmark, models)
    values = np.full(len(ends), -np.inf)
    for tolerance in (TIGHT, 100 * TIGHT):
        peer.choose(Setting(), tolerance)
        for i in np.flatnonzero(~np.isfinite(values)):
            values[i] = -peer.problem.objective(ends[i])
    return {"seconds": seconds, "shortfalls": (benchmark.published - values).tolist()}


JOBS = {job.__name__: job for job in (own_cold, peer_cold, gradients, own_fit, peer_fit)}

if __name__ == "__main__":
    name, core, problem, models, *more = sys.argv[1:]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {int(core)})
    print(json.dumps(JOBS[name](Benchmark(problem), Path(models), *more)))

"""Runs the jobs, one on each core, and words their results as rows of the table."""

import json
import os
import queue
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import beta, gmean

from race.commands import python
from race.petab import collection
from race.petab.ladder import ERRORS

# Elowitz's best fit is reached by at most one or two starts in a hundred.
STARTS = {"Boehm": 200, "Elowitz": 600}
# A start has reached the best fit if it is within the first of the published log likelihood.
WITHIN = 0.1, 2.0
PEER_STARTS_IN_A_JOB = 50
type Row = tuple[str, str, str]


class PetabRace:
    """AMICI's models are kept in `models`, if that is given. One found there has no cold time."""

    def __init__(self, problems: list[str], models: Path | None, workers: int, starts: int | None):
        self.problems, self.starts = problems, starts
        self.scratch = tempfile.TemporaryDirectory()
        self.models = (models or Path(self.scratch.name)).resolve()
        pinnable = hasattr(os, "sched_getaffinity")
        chosen = sorted(os.sched_getaffinity(0) if pinnable else range(workers))[:workers]
        self.pool, self.cores, self.compiled = ThreadPoolExecutor(len(chosen)), queue.Queue(), {}
        for core in chosen:
            self.cores.put(core)

    def gradients(self) -> Iterator[Row]:
        if not collection.folder().is_dir():
            yield "PEtab", "not run: DEBJAX_DATA has no petab_benchmarks", ""
            return
        cold = {k: (self.submit("own_cold", k), self.compile(k)) for k in self.problems}
        # The largest go first, so that the cores finish together.
        races = {k: self.submit("gradients", k) for k in reversed(self.problems)}
        for name, (own, peer) in cold.items():
            yield _cold(name, own.result(), peer.result())
        ratios = {allowed: [] for allowed in ERRORS}
        for name, future in races.items():
            if "failed" in (found := future.result()):
                yield f"{name}, gradient", found["failed"], ""
                continue
            yield f"{name}, the two tightest gradients differ by", f"{found['apart']:.0e}", ""
            for allowed, sides in zip(ERRORS, found["errors"].values(), strict=True):
                yield _gradient(name, allowed, sides, ratios[allowed])
        for allowed, pairs in ratios.items():
            if pairs:
                (bare, whole), least = gmean(pairs), np.min(pairs, axis=0)[0]
                measure = f"gradient to {allowed:.0e}, geometric mean of {len(pairs)} problems"
                peers = f"AMICI **{bare:.1f}**, least {least:.2g}; by pyPESTO **{whole:.1f}**"
                yield measure, "", peers

    def fits(self) -> Iterator[Row]:
        if not collection.folder().is_dir():
            yield "PEtab fits", "not run: DEBJAX_DATA has no petab_benchmarks", ""
            return
        counts = {k: self.starts or n for k, n in STARTS.items() if k in self.problems}
        for name in counts:
            self.compile(name)
        jobs = {
            name: [
                self.submit("own_fit", name, 0, count),
                *(
                    self.submit("peer_fit", name, i, min(i + PEER_STARTS_IN_A_JOB, count))
                    for i in range(0, count, PEER_STARTS_IN_A_JOB)
                ),
            ]
            for name, count in counts.items()
        }
        for name, futures in jobs.items():
            own, *peer = found = [future.result() for future in futures]
            if failed := [one["failed"] for one in found if "failed" in one]:
                yield f"{name}, fit", failed[0], ""
                continue
            for within in WITHIN:
                measure = f"{name}, CPU s for each start within {within:g} of the best fit"
                yield measure, *_fit(_tally([own], within), _tally(peer, within), counts[name])

    def compile(self, problem: str) -> Future:
        if problem not in self.compiled:
            if (self.models / collection.SHORT[problem]).exists():
                self.compiled[problem] = Future()
                self.compiled[problem].set_result({"failed": "was compiled beforehand"})
            else:
                self.compiled[problem] = self.submit("peer_cold", problem)
        return self.compiled[problem]

    def submit(self, job: str, problem: str, *more: Any) -> Future:
        compiling = None if job.endswith("cold") else self.compiled[problem]

        def run() -> dict[str, Any]:
            if compiling:
                compiling.result()
            core = self.cores.get()
            try:
                done = python("-m", "race.petab.job", job, core, problem, self.models, *more)
                return json.loads(done.output.splitlines()[-1]) | {"gigabytes": done.gigabytes}
            except RuntimeError as error:
                print(f"{job} failed on {problem}:\n{error}", file=sys.stderr)
                last = (str(error).strip().splitlines() or ["it was killed"])[-1]
                return {"failed": f"failed: {last[:120]}".replace("|", "/")}
            finally:
                self.cores.put(core)

        return self.pool.submit(run)


def _cold(name: str, own: dict[str, Any], peer: dict[str, Any]) -> Row:
    ours = own.get("failed") or f"{own['seconds']:.1f}, in {own['gigabytes']:.2f} GB"
    theirs = "AMICI " + (peer.get("failed") or f"{peer['seconds']:.1f}")
    if "seconds" in own and "seconds" in peer:
        theirs += f": **{peer['seconds'] / own['seconds']:.1f}**"
    return f"{name}, from the files to the first gradient, CPU s", ours, theirs


def _gradient(name: str, allowed: float, sides: dict[str, Any], ratios: list[Any]) -> Row:
    """The ratios by AMICI's bare time and by pyPESTO's whole call are added to `ratios`."""
    own, peer = sides.get("own"), sides.get("peer")
    ours = f"{1e3 * own['seconds']:.3g} ({own['how']})" if own else "did not reach it"
    theirs = "AMICI did not reach it"
    if peer:
        leads = np.divide([peer["bare"], peer["seconds"]], own["seconds"] if own else np.nan)
        theirs = f"AMICI ({peer['how']}) {1e3 * peer['bare']:.3g}: **{leads[0]:.1f}**; "
        theirs += f"by pyPESTO {1e3 * peer['seconds']:.3g}: **{leads[1]:.1f}**"
        ratios += [leads] if own else []
    return f"{name}, gradient to {allowed:.0e}, CPU ms", ours, theirs


def _tally(jobs: list[dict[str, Any]], within: float) -> tuple[float, int]:
    reached = sum(shortfall <= within for job in jobs for shortfall in job["shortfalls"])
    return sum(job["seconds"] for job in jobs), reached


def _fit(own: tuple[float, int], peer: tuple[float, int], starts: int) -> tuple[str, str]:
    """The ratio's 95% interval is the exact one for two Poisson counts, and so is cautious."""

    def words(seconds: float, reached: int) -> str:
        each = f"{seconds / reached:.3g}" if reached else "never"
        return f"{each} ({reached} of {starts} starts, in {seconds:.3g} s)"

    ours, theirs = own[1], peer[1]
    if not ours + theirs:
        return words(*own), f"pyPESTO with Fides {words(*peer)}"
    shares = [
        ours / (ours + theirs),
        beta.ppf(0.025, ours, theirs + 1) if ours else 0.0,
        beta.ppf(0.975, ours + 1, theirs) if theirs else 1.0,
    ]
    with np.errstate(divide="ignore"):
        ratio, low, high = peer[0] / own[0] * np.divide(shares, np.subtract(1, shares))
    return words(*own), f"pyPESTO with Fides {words(*peer)}: **{ratio:.1f}** ({low:.1f}-{high:.0f})"

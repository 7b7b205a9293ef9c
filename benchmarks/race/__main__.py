"""Runs every contest, and writes one table and the work-precision plots."""

import argparse
import functools
import logging
import platform
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import sweep_speed

from debjax.errors import InputError
from debjax.support.parallel import cores
from race import commands, entries, fitting, grid, jobs, precision, problems, sampling, scaling
from race.amici_peer import Compiled
from race.petab.collection import SHORT
from race.petab.rows import PetabRace

PARTS = (
    *("tutorial", "studies", "sample", "commands"),
    *("dent", "producer-consumer", "symbiosis", "grid", "fit", "sweep", "scaling"),
    *("petab", "petab-fit"),
)
# Stock diffrax's solvers, each with room for its steps. On these problems no other is faster.
STOCK = {
    "dent": {"Tsit5": 2**15},
    "producer-consumer": {"Tsit5": 2**10, "Dopri8": 2**9},
    "symbiosis": {"Tsit5": 2**15, "Kvaerno5": 2**10},
}
type Row = tuple[str, str, str]


class Contests:
    """Each yields rows: what is measured, debjax's figure, and the peers' with debjax's lead."""

    def __init__(self, options: Any):
        self.options, self.surveys, self.built = options, {}, {}

    def amici(self, problem: problems.Problem) -> tuple[Compiled | None, float]:
        if problem.name not in self.built:
            began = time.perf_counter()
            try:
                self.built[problem.name] = Compiled(problem), time.perf_counter() - began
            except Exception as error:
                print(f"AMICI is missing for {problem.name}: {error!r}")
                self.built[problem.name] = None, 0.0
        return self.built[problem.name]

    def equations(self, part: str) -> Iterator[Row]:
        problem = getattr(problems, part.replace("-", "_"))()
        (compiled, building), ways = self.amici(problem), [*entries.own(problem)]
        ways += entries.own(problem, "Tsit5") if part == "producer-consumer" else ()
        ways += [
            one for pair in STOCK[part].items() for one in entries.stock_diffrax(problem, *pair)
        ]
        ways += [*entries.scipy(problem), *(entries.amici(compiled) if compiled else ())]
        cold = {"AMICI": building} if compiled else {}
        problem.error("solve", 0.0)  # the reference is no part of anyone's cold time
        self.surveys[problem.name] = points = precision.survey(ways, problem.error, cold)
        for allowed in precision.ERRORS:
            yield from _raced(problem.name, points, allowed, "" if compiled else "AMICI is missing")
        yield _cold(problem.name, cold)

    def grid(self) -> Iterator[Row]:
        points, allowed = grid.points(cold := {})
        yield from _raced("rotifer grid", points, allowed, "AMICI is not run", grid.TASKS)
        yield _cold("rotifer grid", cold)

    def fit(self) -> Iterator[Row]:
        found = fitting.time_to_best(dent := problems.dent(), self.amici(dent)[0])
        ours, reached = found.pop("debjax")
        peers = [f"{k} {s:.2g} s, {n} starts: **{s / ours:.1f}**" for k, (s, n) in found.items()]
        measure = f"Dent, time to the best fit, of {fitting.STARTS} starts"
        yield measure, f"{ours:.2g} s, {reached} starts", "; ".join(peers) or "pyPESTO is missing"

    @functools.cached_property
    def petab_race(self) -> PetabRace:
        options = self.options
        return PetabRace(options.problems, options.models, options.workers, options.starts)

    def petab(self) -> Iterator[Row]:
        return self.petab_race.gradients()

    def petab_fit(self) -> Iterator[Row]:
        return self.petab_race.fits()

    def rows(self, part: str) -> Iterator[Row]:
        """A part that breaks says so in a row, and the others go on."""
        try:
            if part in STOCK:
                yield from self.equations(part)
            else:
                yield from getattr(self, part.replace("-", "_"))()
        except InputError:
            raise
        except Exception as error:
            traceback.print_exc()
            yield part, f"failed: {type(error).__name__}", ""

    def scaling(self) -> Iterator[Row]:
        for what, (warm, memory, cold) in scaling.ratios():
            figures = f"time x {warm:.1f}, memory x {memory:.1f}, compilation x {cold:.1f}"
            yield f"a gradient at ten times the {what}", figures, ""

    def tutorial(self) -> Iterator[Row]:
        return jobs.tutorial()

    def studies(self) -> Iterator[Row]:
        return jobs.studies()

    def sweep(self) -> Iterator[Row]:
        return sweep_speed.speeds()

    def commands(self) -> Iterator[Row]:
        for what, spent in commands.quick_commands().items():
            yield f"debjax {what}", f"{spent:.2g} s", ""

    def sample(self) -> Iterator[Row]:
        for seed in range(self.options.seeds):
            found = commands.posterior(seed, sampling.ESS * (seed == 0))
            verdict = "; ".join(found["faults"]) or "accurate"
            yield (
                f"debjax sample on Dent, cold, seed {seed}",
                f"{found['seconds']:.0f} s, {verdict}",
                "",
            )
            if seed == 0:
                spent = found["map"]
                yield "debjax bifurcate, Dent's regimes from 500 draws, cold", f"{spent:.0f} s", ""
                yield self._effective_draws(found)

    def _effective_draws(self, ours: dict[str, Any]) -> Row:
        rate, dent = ours["ess"] / ours["longer"] / cores(), problems.dent()
        found = sampling.peers(dent, self.amici(dent)[0], ours["draws"], self.options.patience)
        peers = [
            f"{who} {ess / spent:.2g} ({ess:.0f} in {spent:.0f} s): **{rate * spent / ess:.1f}**"
            for who, (ess, spent) in found.items()
        ]
        figure = f"{rate:.2g} ({ours['ess']:.0f} in {ours['longer']:.0f} s on {cores()} cores)"
        return "Dent, smallest bulk ESS a second and a core", figure, "; ".join(peers)


def _raced(
    name: str,
    points: list[precision.Point],
    allowed: float,
    note: str,
    tasks: tuple[str, ...] = ("solve", "gradient"),
) -> Iterator[Row]:
    for task in tasks:
        found = precision.race(points, task, allowed)
        ours = found.pop("debjax", ("", float("nan")))[1]
        peers = [f"{k} ({how}) {1e3 * s:.3g}: **{s / ours:.1f}**" for k, (how, s) in found.items()]
        short = {point.who for point in points if task != grid.SAME_FOUR} - {"debjax", *found}
        peers += [f"{who} did not reach it" for who in sorted(short)] + [note] * bool(note)
        yield f"{name}, {task} to {allowed:.0e}, ms", f"{1e3 * ours:.3g}", "; ".join(peers)


def _cold(name: str, cold: dict[str, float]) -> Row:
    peers = "; ".join(f"{who} {spent:.2g}" for who, spent in cold.items() if who != "debjax")
    return f"{name}, cold: compiling both, s", f"{cold['debjax']:.2g}", peers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default all")
    parser.add_argument("--seeds", type=int, default=5, help="of the Dent posterior")
    parser.add_argument("--patience", type=float, default=30, help="seconds for a peer's sampler")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    petab = parser.add_argument_group("for the PEtab problems")
    petab.add_argument("--problems", nargs="+", choices=SHORT, default=list(SHORT))
    petab.add_argument("--models", type=Path, help="a folder that keeps AMICI's compiled models")
    petab.add_argument("--workers", type=int, default=2, help="jobs at once, each on one core")
    petab.add_argument("--starts", type=int, help="of each fit")
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    logging.disable(logging.CRITICAL)  # the peers log each failed solve
    contests = Contests(options)
    lines = [
        f"{platform.machine()}, {cores()} cores, jax {jax.__version__}. In bold: times as fast."
    ]
    lines += ["", "| Measure | debjax | Peers |", "| --- | --- | --- |"]
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        for row in contests.rows(part):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
            (options.out / "table.md").write_text("\n".join(lines) + "\n")
        if part in STOCK and contests.surveys:
            precision.plot(contests.surveys, options.out / "work-precision.png")


if __name__ == "__main__":
    try:
        main()
    except InputError as fault:
        raise SystemExit(f"Error: {fault}") from None

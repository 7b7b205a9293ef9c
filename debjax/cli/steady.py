"""The command `debjax steady`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from debjax.cli import options, printing

if TYPE_CHECKING:
    from debjax.report.result import Result


def steady(
    target: options.Target,
    experiment: options.Experiment = None,
    draws: options.Draws = 500,
    values: options.Set = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find every equilibrium and its stability, and any cycle. Saves only with --out.

    With periodic transfers, find the repeating cycle, and the dilution that washes it out.
    """
    changes = options.read_values(values)

    from debjax.workflows.equilibria.steady import steady

    with printing.quietly():
        result = steady(
            target, parameters=changes, experiment=experiment, draws=draws, seed=seed, out=out
        )
    printing.finish(result, out, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print the verdict, a row for each equilibrium, and the range of each cycle."""
    from debjax.report.numbers import complex_number, short

    printing.print_verdict(result)
    states = result.summary["states"]
    if "routine" in result.summary:
        _describe_repeats(result.summary)
        return
    rows = [
        [
            number,
            *(short(one["outputs"][name], 6) for name in states),
            _stability(one),
            "".join(map(complex_number, one["eigenvalues"][:1])),
        ]
        for number, one in enumerate(result.summary["equilibria"], 1)
    ]
    printing.print_table(["", *states, "", "leading eigenvalue"], rows)
    for one in result.summary["cycles"]:
        ranges = [[name, *(short(end, 6) for end in one["range"][name])] for name in states]
        printing.print_table([f"cycle around {one['around'] + 1}", "least", "greatest"], ranges)


def _describe_repeats(summary: Mapping[str, Any]) -> None:
    """Print each cycle of transfers, with its states just after and just before one."""
    from debjax.report.numbers import complex_number, cycle_stability, short

    noun = summary["routine"]["kind"]
    for number, one in enumerate(summary["cycles"], 1):
        words = [f"period {short(one['period'], 6)}", cycle_stability(one)]
        words += [f"largest multiplier {complex_number(x)}" for x in one["multipliers"][:1]]
        print(f"Cycle {number}: {'; '.join(words)}")
        rows = [
            [name, *(short(one[side][name], 6) for side in ("after", "before", "mean"))]
            for name in summary["states"]
        ]
        printing.print_table(["", f"after the {noun}", "before the next", "mean"], rows)


def _stability(equilibrium: dict[str, Any]) -> str:
    """Name an equilibrium's stability."""
    if equilibrium["stable"]:
        return "stable, on a switch" if equilibrium.get("on_switch") else "stable"
    return "unstable" if equilibrium["isolated"] else "not isolated"

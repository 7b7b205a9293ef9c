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
    if "routine" in result.summary:
        _describe_repeats(result.summary)
        return
    states, headings = result.summary["states"], _state_headings(result.summary)
    time_unit = result.summary["time_unit"]
    eigenvalue = _with_unit("leading eigenvalue", time_unit and f"1/{time_unit}")
    rows = [
        [
            number,
            *(short(one["outputs"][name], 6) for name in states),
            _stability(one),
            "".join(map(complex_number, one["eigenvalues"][:1])),
        ]
        for number, one in enumerate(result.summary["equilibria"], 1)
    ]
    printing.print_table(["", *headings.values(), "", eigenvalue], rows)
    for one in result.summary["cycles"]:
        ranges = [
            [headings[name], *(short(end, 6) for end in one["range"][name])] for name in states
        ]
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
            [heading, *(short(one[side][name], 6) for side in ("after", "before", "mean"))]
            for name, heading in _state_headings(summary).items()
        ]
        printing.print_table(["", f"after the {noun}", "before the next", "mean"], rows)


def _state_headings(summary: Mapping[str, Any]) -> dict[str, str]:
    """Give each state that is shown its name with its unit."""
    return {name: _with_unit(name, summary["labels"][name]["unit"]) for name in summary["states"]}


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _stability(equilibrium: dict[str, Any]) -> str:
    """Name an equilibrium's stability."""
    if equilibrium["stable"]:
        return "stable, on a switch" if equilibrium.get("on_switch") else "stable"
    return "unstable" if equilibrium["isolated"] else "not isolated"

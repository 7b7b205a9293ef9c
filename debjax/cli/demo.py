"""The command `debjax demo`."""

from pathlib import Path

from debjax.cli import options, printing


def demo(
    values: options.Set = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Make synthetic data, fit, sample and report. Saves to results/demo by default."""
    from debjax.workflows.starter.demo import demo

    folder = out or Path("results/demo")
    result = demo(seed, options.read_values(values), folder)
    printing.finish(result, folder, as_json, printing.print_estimates)

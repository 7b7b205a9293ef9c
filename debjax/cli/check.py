"""The command `debjax check`."""

from typing import TYPE_CHECKING

from debjax.cli import options, printing
from debjax.cli.losses import print_start_loss

if TYPE_CHECKING:
    from debjax.report.result import Result

# With more series than this, each gets one line. More values than this are only counted.
_MOST_DESCRIBED = 24
_MOST_VALUES = 200


def check(
    study: options.StudyFile,
    values: options.Set = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Read a study, solve it once, and say how it was understood."""
    from debjax.workflows.fitting.check import check

    with printing.quietly():
        result = check(options.open_study(study, values, tolerance), seed=seed, out=out)
    printing.finish(result, out, as_json, _describe)


def _describe(result: "Result") -> None:
    """Print how each series and parameter was read, and the fit at the starting values."""
    from debjax.report.numbers import short
    from debjax.report.traits.cells import prediction_text, value_cells

    summary = result.summary
    print(f"{summary['verdict'][0]} The model is {summary['model']}.\n")
    series = [one for one in summary["series"] if not one.get("single")]
    if len(series) > _MOST_DESCRIBED and "loss" not in summary:
        columns = ("name", "points", "missing", "noise", "observes")
        printing.print_table(
            ["series", *columns[1:]], ([one[k] for k in columns] for one in series)
        )
        for source in dict.fromkeys(f"{one['file']} ({'; '.join(one['read'])})" for one in series):
            print(f"From {source}")
        print("With --json, each series has its first and its last row too.\n")
        series = []
    for one in series:
        noise = "" if "loss" in summary else f", with {one['noise']} noise"
        print(f"{one['name']}: {prediction_text(one) if 'axis' in one else one['observes']}{noise}")
        print(f"  {one['points']} values and {one['missing']} missing, in {one['label']}")
        if one.get("at_rest"):
            print("  once its experiment has come to rest")
        elif "conditions" in one:
            settled = ", ".join(one["settle"])
            how = f"with {settled} at their steady state" if settled else "at the starting states"
            print(f"  for each {', '.join(one['conditions'])}, {how}")
        for word, end in zip(("first", "last"), one["ends"], strict=True):
            at = "" if "conditions" in one else f" at the time {end['time']:.10g}"
            at = f" at x = {end['time']:.10g}" if "axis" in one else at
            print(f"  the {word}, in {end['place']}, is {end['value']:.10g}{at}")
        print(f"  from {one['file']} ({'; '.join(one['read'])})\n")
    if "values" in result.tables and "loss" not in summary:
        headings, *rows = value_cells(summary, result.tables["values"])
        printing.print_table(headings, rows)
    if summary["conversions"]:
        rows = [
            [one["column"], one["file"], one["from"], one["to"], f"{one['factor']:.6g}"]
            for one in summary["conversions"]
        ]
        printing.print_table(["converted", "in", "from", "to", "factor"], rows)
    if summary["parameters"]:
        rows = [
            [name, *(short(given[key]) for key in ("start", "lower", "upper")), given["prior"]]
            for name, given in summary["parameters"].items()
        ]
        printing.print_table(["estimated", "start", "lower", "upper", "prior"], rows)
    for key, heading in (("fixed", "given"), ("defaults", "left to the model's default")):
        if len(summary[key]) > _MOST_VALUES:
            print(f"{len(summary[key])} values are {heading}. With --json they are under {key}.\n")
        elif summary[key]:
            printing.print_table([heading, "value"], summary[key].items())
    if "loss" in summary:
        print_start_loss(result)
        return
    printing.print_derived(result)
    if not summary["series"] or any("axis" not in one for one in summary["series"]):
        print("Solver: {solver} at tolerance {tolerance:g}, {steps} steps.".format_map(summary))
    print(
        f"At the starting values: {summary['points']} points, sum of squares "
        f"{short(summary['rss'], 7)}, log likelihood {short(summary['log_likelihood'], 7)}."
    )

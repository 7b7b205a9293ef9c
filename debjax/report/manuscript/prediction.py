"""The paragraphs of the commands that run a model in time: simulate, init, sweep and reduce."""

from collections import defaultdict

from debjax.report.manuscript.inputs import basis_sentences, named, solver_sentences
from debjax.report.manuscript.markup import cite, symbol
from debjax.report.manuscript.models import model_sentences
from debjax.report.manuscript.wording import (
    MOST_NAMED,
    Summary,
    counted,
    joined,
    number,
    recorded,
    with_unit,
)

_BANDS = {
    "posterior": "Curves are posterior medians with central 95% bands, without measurement noise.",
    "fit": "The 95% bands are from a linear approximation about the best fit, without measurement "
    "noise.",
}


def simulate(summary: Summary) -> list[str]:
    """Describe a simulation, or a prediction with its bands."""
    methods = recorded(summary)
    sentences = [*_run_sentences(summary), f"The model was simulated {_span(summary)}."]
    if "failure" in summary:
        sentences.append("The run failed before its end.")
    if methods.get("filtered"):
        sentences.append(
            "With process noise, the states were smoothed and forecast from the measurements by "
            f"an extended Kalman filter {cite('jazwinski1970')}; the 95% bands are approximate."
        )
    elif "bands" in summary and methods.get("basis") in _BANDS:
        sentences.append(_BANDS[methods["basis"]])
    elif "bands" in summary and methods.get("prior"):
        sentences.append(_BANDS["posterior"])
    elif "bands" in summary:
        sentences.append("The other parameters and the 95% bands are from an earlier estimation.")
    return sentences + _without_process_noise(summary)


def init(summary: Summary) -> list[str]:
    """Describe how the synthetic data of a starter study were made."""
    made = recorded(summary)["synthetic"]
    states: dict[tuple[str, str], list[str]] = defaultdict(list)
    censored = []
    for name, (noise, sd, *limits) in made["noises"].items():
        states[noise, number(sd, 2)].append(symbol(name))
        if ends := [f"{limit:g}" for limit in limits if limit is not None]:
            censored.append(f"{symbol(name)} at {joined(ends)}")
    noises = [
        f"normal noise with a standard deviation of {sd} to "
        f"{'the logarithm of ' if noise == 'lognormal' else ''}{joined(names)}"
        for (noise, sd), names in states.items()
    ]
    sentences = [
        "The data are synthetic: they were simulated, not measured.",
        *_run_sentences(summary),
        f"The model was read at {len(summary['t'])} evenly spaced times {_span(summary)}.",
    ]
    if noises:
        sentences.append(f"Measurements were made by adding independent {', and '.join(noises)}.")
    if censored:
        sentences.append(f"Values were then censored: {joined(censored)}.")
    if sizes := made.get("histograms"):
        sentences.append(
            f"Size histograms were drawn as multinomial samples of {sizes['counted']} individuals "
            f"in {sizes['bins']} bins, with a relative error of {number(sizes['blur'])} in each "
            "size."
        )
    return sentences


def sweep(summary: Summary) -> list[str]:
    """Describe a sweep, and any Sobol indices."""
    methods = recorded(summary)
    runs = counted(summary["runs"], "time")
    designs = [_design(one) for one in methods.get("sweep", ())]
    over = f"every combination of {joined(designs)}" if len(designs) > 1 else joined(designs)
    over = over or f"values of {named(summary['varied'], 'parameter')}"
    until = f" up to t = {_time(summary, methods['end'])}" if "end" in methods else ""
    sentences = [*_run_sentences(summary), f"The model was run {runs}{until}, for {over}."]
    if summary["failed"]:
        sentences.append(f"Of these runs, {summary['failed']:,} failed.")
    if summary.get("sensitivity"):
        sentences.append(
            f"First-order and total Sobol indices were estimated {cite('saltelli2010')}, with 95% "
            "percentile bootstrap intervals."
        )
    return sentences + _without_process_noise(summary)


def _design(dimension: Summary) -> str:
    """Describe one dimension of a sweep."""
    count, ranges = dimension["count"], dimension["ranges"]
    each = [
        f"{symbol(name)} from {number(low, 4)} to {number(high, 4)}"
        + (" on a logarithmic scale" if name in dimension["logarithmic"] else "")
        for name, (low, high) in ranges.items()
    ]
    spans = joined(each) if len(each) <= MOST_NAMED else f"{len(each)} parameters"
    sequence = f"a scrambled Sobol sequence {cite('joe2008')}"
    return {
        "grid": f"{counted(count, 'value')} of {spans}",
        "table": f"{counted(count, 'listed case')} with {spans}",
        "sobol": f"{counted(count, 'point')} of {sequence} over {spans}",
        "saltelli": f"{counted(count, 'point')} of Saltelli's design, from {sequence} over {spans}",
        "posterior": f"{counted(count, 'draw')} from the posterior",
        "fit": f"{counted(count, 'draw')} from the fit's normal approximation",
    }[dimension["kind"]]


def reduce(summary: Summary) -> list[str]:
    """Describe a reduction, and how it was compared with the full model."""
    sentences = _run_sentences(summary)
    if balances := [one["formula"] for one in summary["balances"]]:
        sentences.append(
            "Combinations of states that are conserved or relax at a constant rate were found "
            f"from the model's rates ({'; '.join(balances)})."
        )
    else:
        sentences.append("The model's rates were searched for balances, and none was found.")
    if fast := summary["fast"]:
        sentences.append(
            f"A quasi-steady-state approximation for {named(fast, 'state')} reduced the model "
            f"from {len(summary['states'])} to {counted(len(summary['slow']), 'state')}, and both "
            f"forms were simulated {_span(summary)} to measure its error."
        )
    if breakdown := summary["breakdown"]:
        sentences.append(
            f"The approximation broke down at t = {_time(summary, breakdown['time'])}."
        )
    return sentences


def _run_sentences(summary: Summary) -> list[str]:
    return [*model_sentences(summary), *basis_sentences(summary), *solver_sentences(summary)]


def _without_process_noise(summary: Summary) -> list[str]:
    is_left_out = any(
        one["code"] == "process-noise-left-out" for one in summary.get("findings", ())
    )
    return ["The study's process noise was left out."] if is_left_out else []


def _span(summary: Summary) -> str:
    start = recorded(summary).get("start")
    end = _time(summary, max(summary["t"]))
    return f"up to t = {end}" if start is None else f"from t = {number(start)} to {end}"


def _time(summary: Summary, time: float) -> str:
    return with_unit(number(time, 4), summary["time_unit"])

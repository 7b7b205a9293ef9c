"""The sentences that many commands share: data, noise, parameters, solver and software."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from debjax.report.manuscript.given import given_values, split_name
from debjax.report.manuscript.markup import TABLE, cite, symbol
from debjax.report.manuscript.traits import (
    is_trait,
    prediction_sentences,
    shared_noise_sentences,
    trait_amounts,
)
from debjax.report.manuscript.wording import (
    MOST_NAMED,
    Summary,
    counted,
    joined,
    number,
    package,
    quoted,
    recorded,
    with_unit,
)

_NOISES = {
    "normal": "normal errors",
    "lognormal": "log-normal errors",
    "student-t": "Student-t errors",
    "log-student-t": "Student-t errors on the logarithmic scale",
    "laplace": "Laplace errors",
    "log-laplace": "Laplace errors on the logarithmic scale",
    "poisson": "Poisson counts",
    "negative-binomial": "negative binomial counts",
    "binomial": "binomial counts",
    "beta-binomial": "beta-binomial counts",
    "multinomial": "multinomial counts",
    "dirichlet-multinomial": "Dirichlet-multinomial counts",
}
_NOISE_FEATURES = {
    "errors": "scales in proportion to each value's stated error",
    "relative_sd": "an added error in proportion to the prediction",
    "correlation_time": "a correlation that decays exponentially with time",
}
# The solvers of diffrax that have a paper of their own.
_SOLVER_SOURCES = {
    "Tsit5": "tsitouras2011",
    "Dopri5": "dormand1980",
    "Dopri8": "prince1981",
    **dict.fromkeys(("Kvaerno3", "Kvaerno4", "Kvaerno5"), "kvaerno2004"),
    **dict.fromkeys(("KenCarp3", "KenCarp4", "KenCarp5"), "kennedy2003"),
}
_INTERVENTIONS = {"doses": "doses", "transfers": "transfers to fresh medium", "events": "events"}


def named(names: Iterable[str], noun: str, plural: str = "") -> str:
    """Name a few things, or count many."""
    names = list(dict.fromkeys(names))
    if len(names) > MOST_NAMED:
        return counted(len(names), noun, plural)
    return joined(map(symbol, names))


def data_sentences(summary: Summary) -> list[str]:
    """Say what was measured, and whether it was synthetic."""
    origin = "were synthetic (simulated, not measured), and " if summary["synthetic"] else ""
    traits = trait_amounts(summary)
    sentences = _series_sentences(summary, origin)
    if traits:
        sentences.append(
            f"{'They also' if sentences else f'The data {origin}'.strip()} comprised {traits}."
        )
    if missing := sum(one["missing"] for one in summary["series"]):
        were = "was" if missing == 1 else "were"
        sentences.append(f"{counted(missing, 'row')} without a value {were} left out.")
    return sentences


def _series_sentences(summary: Summary, origin: str) -> list[str]:
    """Say what was measured along runs and under conditions."""
    pairs = zip(summary["series"], _details(summary), strict=True)
    if not (own := [pair for pair in pairs if not is_trait(pair[0])]):
        return []
    series, details = zip(*own, strict=True)
    totals: dict[str, int] = defaultdict(int)
    meanings = {}
    for one, more in zip(series, details, strict=True):
        totals[one["observes"]] += one["points"]
        meanings[one["observes"]] = more.get("meaning")
    binned = sum(
        one["points"] for one, more in zip(series, details, strict=True) if "histograms" in more
    )
    single = sum(totals.values()) - binned
    amounts = [counted(single, "value")] if single else []
    if binned:
        histograms = counted(sum(more.get("histograms", 0) for more in details), "histogram")
        amounts.append(f"{counted(binned, 'bin')} of {histograms}")
    observed = [symbol(name) + (f" ({text})" if text else "") for name, text in meanings.items()]
    what = joined(observed) if len(observed) <= MOST_NAMED else f"{len(observed)} quantities"
    experiments = len({one["experiment"] for one in series})
    parts = f"in {len(series)} series " if len(series) > experiments else ""
    source = "one experiment" if experiments == 1 else f"{experiments} experiments"
    return [f"The data {origin}comprised {joined(amounts)} of {what}, {parts}from {source}."]


def noise_sentences(summary: Summary) -> list[str]:
    """Say how the measurements were compared with the model."""
    details = _details(summary)
    groups: dict[str, list[Mapping[str, Any]]] = defaultdict(list)
    for one, more in zip(summary["series"], details, strict=True):
        noise = _NOISES.get(one["noise"], f"{one['noise']} errors")
        features = [words for key, words in _NOISE_FEATURES.items() if more.get(key)]
        if freedom := more.get("degrees_of_freedom"):
            features.insert(0, f"{number(freedom)} degrees of freedom")
        if more and not more.get("correlation_time") and "histograms" not in more:
            noise = f"independent {noise}"
        groups[f"{noise} with {joined(features)}" if features else noise].append(one)
    if not groups:
        return []
    # The series are named by what they observe, as the data were, if that tells them apart.
    observed = [{one["observes"] for one in own} for own in groups.values()]
    key = "observes" if sum(map(len, observed)) == len(set().union(*observed)) else "name"
    key = "name" if any(map(is_trait, summary["series"])) else key
    parts = [
        f"{noise} for {named((one[key] for one in own), 'series', 'series')}"
        for noise, own in groups.items()
    ]
    sentences = [f"The likelihood assumed {', and '.join(parts if len(parts) > 1 else groups)}."]
    sentences += _scale_sentences(summary, details) + shared_noise_sentences(summary)
    if censored := sum(more.get("censored", 0) for more in details):
        sentences.append(
            f"We treated {counted(censored, 'value')} beyond a detection limit as censored."
        )
    if states := recorded(summary).get("process_noise"):
        sentences.append(
            f"Process noise acted on {named(states, 'state')}, and the likelihood was computed "
            f"with a continuous-discrete extended Kalman filter {cite('jazwinski1970')}."
        )
    return sentences


def _scale_sentences(summary: Summary, details: list[Mapping[str, Any]]) -> list[str]:
    """Point out a noise scale that was fixed, since the intervals rest on it."""
    numbers = {one.name for one in given_values(summary) if one.kind == "fixed"}
    fixed = [
        one["name"]
        for one, more in zip(summary["series"], details, strict=True)
        if f"sd.{one['name']}" in numbers and not more.get("errors")
    ]
    if not fixed:
        return []
    which = "" if len(fixed) == len(details) else f" of {named(fixed, 'series', 'series')}"
    return [f"The noise scale{which} was fixed, not estimated."]


def prior_sentences(priors: Mapping[str, str]) -> list[str]:
    """Say what the `priors` were. They are by parameter, and empty for one that has none."""
    by_prior: dict[str, list[str]] = defaultdict(list)
    for name, prior in priors.items():
        by_prior[prior].append(name)
    without = by_prior.pop("", [])
    if not by_prior:
        return []
    if len(priors) - len(without) > MOST_NAMED:
        families = joined(prior.partition("(")[0] for prior in by_prior)
        sentence = f"The priors were {families} distributions, as given in {TABLE}"
    else:
        each = [f"{prior} for {named(names, 'parameter')}" for prior, names in by_prior.items()]
        sentence = f"The {'prior was' if len(each) == 1 else 'priors were'} {joined(each)}"
    return [f"{sentence}; {named(without, 'parameter')} had none." if without else f"{sentence}."]


def structure_sentences(summary: Summary) -> list[str]:
    """Say which parameters differed between experiments, and which were unknown functions."""
    methods, sentences = recorded(summary), []
    owners = Counter(split_name(summary, name)[1] for name in methods.get("free", ()))
    if separate := [name for name, count in owners.items() if count > 1]:
        sentences.append(
            f"Experiments or groups of them had separate values of {named(separate, 'parameter')}."
        )
    pools: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, pool in methods.get("pooling", {}).items():
        pools[pool["across"], pool["distribution"].replace("log", "log-")].append(name)
    for (across, distribution), names in pools.items():
        sentences.append(
            f"The values of {named(names, 'parameter')} were partially pooled across {across}, as "
            f"{distribution} random effects about a typical value."
        )
    if prior := methods.get("prior"):
        sentences.append(
            f"The joint prior of {named(prior['names'], 'parameter')} was a multivariate normal, "
            "on logarithmic or logit scales for bounded ones, with the mean and covariance of "
            f"{counted(prior['draws'], 'draw')} from an earlier posterior."
        )
    stored = {name: one["of"] for name, one in summary.get("functions", {}).items()}
    if functions := methods.get("functions", stored):
        each = joined(f"{symbol(name)} of {argument}" for name, argument in functions.items())
        sentences.append(
            f"Unknown smooth functions ({each}) were represented by trigonometric series with the "
            "prior of a cubic smoothing spline."
        )
    kinds = [
        "the spread of the random effects" if name.startswith("between.") else "the roughness"
        for name in methods.get("empirical_bayes", ())
    ]
    if kinds:
        sentences.append(
            f"Empirical Bayes, in Laplace's approximation, was used to choose {joined(kinds)}; "
            "this choice was then held fixed, so the intervals omit its uncertainty."
        )
    return sentences


def fixed_sentences(summary: Summary) -> list[str]:
    """Say what was not estimated: by value if that is little, and else by the table."""
    values = [one for one in given_values(summary) if one.kind not in ("chosen", "function")]
    if not values:
        return []
    # The first release did not record their units.
    is_short = len(values) <= MOST_NAMED and recorded(summary)
    if is_short and all(one.kind == "fixed" for one in values):
        each = (f"{symbol(one.name)} = {with_unit(one.value, one.unit)}" for one in values)
        return [f"We fixed {joined(each)}."]
    defaults = sum(one.kind == "default" for one in values)
    share = "all" if defaults == len(values) else str(defaults)
    ending = f"; {share} of them are the model's defaults"
    if defaults == 1:
        ending = "; one is the model's default"
    return [f"The values that were held fixed are given in {TABLE}{ending if defaults else ''}."]


def solver_sentences(summary: Summary, series: bool = False) -> list[str]:
    """Say how the model was solved. With `series`, that is how each series was predicted."""
    methods, sentences = recorded(summary), []
    cases = [one for one in summary["series"] if series and "conditions" in one]
    if any(one.get("at_rest") for one in cases):
        sentences.append("Steady states were found by integrating until no state changed.")
    cases = [one for one in cases if not one.get("at_rest")]
    if any(one["settle"] for one in cases):
        sentences.append(
            "The stable steady state under each set of conditions was found by pseudo-transient "
            "continuation."
        )
    if any(not one["settle"] and not one.get("duration") for one in cases):
        sentences.append(
            "Instantaneous rates were evaluated directly under each set of conditions."
        )
    traits = [one for one in summary["series"] if series and is_trait(one)]
    sentences += prediction_sentences(summary) if traits else []
    untimed = len(cases) + len(traits)
    if untimed and untimed == len(summary["series"]) and not any(o.get("duration") for o in cases):
        return grid_sentences(summary) + sentences
    sentences += grid_sentences(summary) + integration_sentences(summary)
    if methods.get("steady_start"):
        sentences.append("The culture started at the steady state of the preceding conditions.")
    if kinds := [words for key, words in _INTERVENTIONS.items() if methods.get(key)]:
        sentences.append(
            f"The integration stopped at the times of {joined(kinds)}, which changed the states "
            "instantaneously."
        )
    return sentences


def grid_sentences(summary: Summary) -> list[str]:
    """Say how a structured population was discretised."""
    solver = recorded(summary).get("solver", {})
    if solver.get("cohorts") and not solver.get("cells"):
        return ["The structured population was represented by cohorts."]
    if not solver.get("cells"):
        return []
    sentence = (
        "The structured population was discretised by a conservative upwind finite-volume scheme "
        f"on a grid of {counted(solver['cells'], 'cell')}"
    )
    if solver.get("cohorts"):
        sentence = (
            f"The population was represented by {counted(solver['cells'], 'cohort')}, as cells of "
            "the time of birth that were merged in pairs as they aged"
        )
    shifts = list(summary.get("grid_check", {}).get("shifts", {}).values())
    if shifts and None not in shifts:
        most = number(max(map(abs, shifts)), 2)
        sentence += f"; halving the cells would move no estimate by more than {most} of its "
        sentence += "standard deviation"
    return [f"{sentence}."]


def integration_sentences(summary: Summary) -> list[str]:
    """Name the method of integration and its tolerance, as far as the summary has them."""
    solver = recorded(summary).get("solver", {})
    name = solver.get("name", summary.get("solver"))
    tolerance = solver.get("tolerance") or summary.get("tolerance")
    tolerance = tolerance or summary.get("tolerance_check", {}).get("tolerance")
    at = f" at a relative tolerance of {number(tolerance, 2)}" if tolerance else ""
    if name is None or name == "HalfSolver":
        return [f"The equations were integrated numerically{at}."] if at else []
    if name == "Rodas4":
        method = f"the stiff fourth-order Rosenbrock method Rodas4 {cite('hairer1996')}"
    elif name == "CflSolver":
        method = (
            "the strong-stability-preserving Runge-Kutta method SSPRK(10,4) "
            f"{cite('ketcheson2008')}, within the CFL limit and"
        )
        method = method if at else method.removesuffix(" and")
    else:
        source = f" {cite(_SOLVER_SOURCES[name])}" if name in _SOLVER_SOURCES else ""
        doubling = ", with errors estimated by step doubling," if solver.get("halved") else ""
        method = f"the method {name}{source} in {package(summary, 'diffrax')}{doubling}"
    return [f"The equations were integrated with {method}{at}."]


def basis_sentences(summary: Summary) -> list[str]:
    """Say where the parameters of a prediction came from, and which experiment it was of."""
    methods, sentences = recorded(summary), []
    names = named(methods.get("free", ()), "parameter")
    basis = {
        "fit": f"For {names}, the estimates of an earlier fit were used (see {TABLE}).",
        "posterior": f"For {names}, the posterior of an earlier analysis was used (see {TABLE}).",
        "start": f"Nothing was fitted: for {names}, the study's starting values were used.",
    }
    if (prior := methods.get("prior")) and methods.get("basis") == "start":
        behind = ", whose data were synthetic" if prior["synthetic"] else ""
        taken = named(prior["names"], "parameter")
        sentences.append(f"For {taken}, the draws of an earlier posterior were used{behind}.")
    if methods.get("fitted_here"):
        sentences.append(f"The study's data were first fitted for {names} (see {TABLE}).")
    elif names and methods.get("basis") in basis:
        sentences.append(basis[methods["basis"]])
    if names and summary["synthetic"] and methods.get("basis") in ("fit", "posterior"):
        sentences.append("The data behind them were synthetic (simulated, not measured).")
    elif summary["synthetic"] and not methods:
        sentences.append("The study's data were synthetic (simulated, not measured).")
    if experiment := methods.get("experiment"):
        sentences.append(f"The conditions were those of the experiment {quoted(experiment)}.")
    return sentences + fixed_sentences(summary)


def software_sentence(summary: Summary) -> str:
    """Name the software, its versions and the seed."""
    python = summary["versions"].get("python")
    return (
        f"The computations used {package(summary, 'debjax')} with {package(summary, 'jax')}"
        f"{f' in Python {python}' if python else ''}, and the random seed {summary['seed']}."
    )


def _details(summary: Summary) -> list[Mapping[str, Any]]:
    return recorded(summary).get("series") or [{}] * len(summary["series"])

"""From a study's single values and life-history curves to the predictors that predict them."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from debjax.errors import InputError, require_known
from debjax.formulas import Formula
from debjax.inference.derived import model_derived
from debjax.inference.experiment import Experiment
from debjax.inference.predictors.traits import Term, TraitConditions, TraitPredictor, at_start
from debjax.models.inspection import rule_names
from debjax.study.data.series import Series
from debjax.study.locations import at
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import ResolvedNames
from debjax.support.findings import Finding


def plan_traits(
    parsed: ParsedStudy,
    resolved: Sequence[ResolvedNames],
    experiments: Sequence[Experiment],
    start: Array,
    first: int,
) -> tuple[tuple[TraitPredictor, ...], dict[str, tuple[int, np.ndarray]]]:
    """Make one predictor for each experiment that has such data. They are numbered from `first`.

    Returns:
        The predictors, and for each series the number of its predictor and the set of each value.
    """
    members = defaultdict(list)
    for series in (series for series in parsed.series if series.trait):
        members[list(parsed.starts).index(parsed.experiment_of(series.keys))].append(series)
    predictors, places = [], {}
    for index, own in members.items():
        experiment, sets = experiments[index], {}
        for series in own:
            with at(parsed.place_of(series)):
                one = _data_set(series, parsed, resolved[index], experiment, start)
            rows = np.full(len(series.values), sets.setdefault(one, len(sets)))
            places[series.name] = first + len(predictors), rows
        read = {name for _, f in (*experiment.formulas, *experiment.changing) for name in f.names}
        # A parameter that is a formula may itself differ between levels.
        read |= {name for name, _ in (*experiment.formulas, *experiment.changing)}
        rescaling = tuple(name for name in experiment.model.rescaling if name not in read)
        requirements, filters = map(tuple, rule_names(experiment.model))
        predictors.append(TraitPredictor(index, tuple(sets), rescaling, requirements, filters))
    if parsed.keys.loss is None:
        parsed.sources.findings += _check_jumps(parsed)
    return tuple(predictors), places


def _check_jumps(parsed: ParsedStudy) -> list[Finding]:
    """Warn of predictions that jump, and name the output that goes on smoothly, if there is one."""
    findings = []
    for output in parsed.model.thresholds:
        if own := [s for s in parsed.series if s.keys.along and output in s.observes.names]:
            names = parsed.names_along(own[0].keys.along) - parsed.names_along(None)
            smooth = min((name for name in names if name.startswith(f"{output}_")), default="")
            series = [one.name for one in own]
            findings.append(
                Finding("prediction-jumps", series=series, output=output, smooth=smooth)
            )
    return findings


def _data_set(
    series: Series,
    parsed: ParsedStudy,
    resolved: ResolvedNames,
    experiment: Experiment,
    start: Array,
) -> TraitConditions:
    """Check a series' conditions, and make their formulas ready for the experiment's arrays."""
    assert series.trait is not None
    along, under, scale = series.trait.conditions
    constants = at_start(experiment, start)

    def ready(term: Term) -> Term:
        if isinstance(term, Formula):
            return term.with_shapes(resolved.shapes).broadcast_to(())
        return term

    known = [*parsed.parameters, *filter(str.isidentifier, resolved.settings)]
    for name, term in under:
        require_known(name, known, "parameter", "under")
        with at(f"under: {name}"):
            if name in resolved.shapes or name in resolved.varying:
                raise InputError(
                    "it is an array or a function, and under gives one number. Set a name of your "
                    "own that its formula reads."
                )
            term = ready(term)
            value = term if isinstance(term, float | int) else float(term(constants))
            if name in parsed.parameters and not parsed.parameters[name].domain.holds(value):
                raise InputError(
                    f"it must be {parsed.parameters[name].domain.words}, not {value:g}."
                )
    _require_constant(series, parsed, resolved, experiment, start)
    with at("scale"):
        return TraitConditions(
            along, tuple((name, ready(term)) for name, term in under), ready(scale)
        )


def _require_constant(
    series: Series,
    parsed: ParsedStudy,
    resolved: ResolvedNames,
    experiment: Experiment,
    start: Array,
) -> None:
    """Raise an `InputError` if the prediction depends on anything that changes during a run."""
    assert series.trait is not None
    along, under, _ = series.trait.conditions
    moving = _still_changing(experiment, {name for name, _ in under}) | resolved.varying
    read = series.observes.names
    terms = [formula.names for formula in series.trait.formulas.values()]
    culprits = (read & moving).union(*(names & (resolved.changing | moving) for names in terms))
    of_model = moving & parsed.parameters.keys()
    derived = read - parsed.parameters.keys() - resolved.settings.keys()
    if of_model and (along is not None or (derived and resolved.varying)):
        culprits |= of_model
    elif of_model and derived:
        steady = dataclasses.replace(
            experiment,
            schedules={k: one for k, one in experiment.schedules.items() if k in moving},
            changing=tuple(pair for pair in experiment.changing if pair[0] in moving),
        )
        values = model_derived(steady, at_start(experiment, start))
        culprits |= of_model if any(np.isnan(values[name]).any() for name in derived) else set()
    if name := min(culprits, default=None):
        raise InputError(
            f'it depends on "{name}", which changes during a run. Say which value it was measured '
            f"at, as in under = {{ {name} = 1 }}, or put it in an experiment that holds it fixed."
        )


def _still_changing(experiment: Experiment, held: set[str]) -> set[str]:
    """Return the names that change with time although those that are `held` do not."""
    moving = {"t", *experiment.schedules} - held
    for name, formula in experiment.changing:
        if name not in held and formula.names & moving:
            moving.add(name)
    return moving

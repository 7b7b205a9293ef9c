"""The unit and meaning of everything that a result reports."""

import ast
import dataclasses
from collections.abc import Mapping

import numpy as np

from debjax.formulas import Formula
from debjax.inference.derived import Quantity, natural_draws
from debjax.inference.experiment import INITIAL
from debjax.inference.likelihood.kalman import PROCESS_NOISE
from debjax.inference.problem import Problem
from debjax.study.compile.problem import alias_of
from debjax.study.data.units import fill
from debjax.study.eager import without_compiling
from debjax.study.spec.parse import ParsedStudy, Setting
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.values import Estimate


@dataclasses.dataclass(frozen=True)
class Label:
    """The unit and the meaning that are printed beside a number."""

    unit: str = ""
    meaning: str = ""


def observed_unit(observes: Formula, labels: Mapping[str, Label]) -> str:
    """Return the unit of a name, of one of its elements or of its sum, and else no unit."""
    match observes.tree:
        case (
            ast.Name(id=name)
            | ast.Subscript(value=ast.Name(id=name))
            | ast.Call(func=ast.Name(id="sum"), args=[ast.Name(id=name)])
        ):
            return labels.get(name, Label()).unit
    return ""


@without_compiling()
def model_labels(parsed: ParsedStudy, units: Mapping[str, str]) -> dict[str, Label]:
    """Return labels for the model's parameters, outputs and starting values, and for the noise."""
    states, meanings = parsed.states, parsed.keys.meanings
    labels = {}
    for name, item in {**parsed.parameters, **parsed.outputs}.items():
        measured = name in states and not states[name].hidden
        template = f"{{{name}}}" if measured else item.unit
        labels[name] = Label(
            units.get(name, fill(template, units)), meanings.get(name, item.meaning)
        )
    for name in states:
        labels[INITIAL + name] = Label(labels[name].unit, f"{name} at the start")
    for series in parsed.series:
        observed = observed_unit(series.observes, labels)
        kind = {
            "lognormal": ", as the sd of its logarithm",
            "log-student-t": ", as the scale of its logarithm",
            "laplace": ", as the scale",
            "log-laplace": ", as the scale of its logarithm",
            "dirichlet-multinomial": ", beyond counting",
            "negative-binomial": ", beyond counting",
            "beta-binomial": ", beyond counting",
        }
        meaning = f"noise of {series.name}{kind.get(series.keys.noise, '')}"
        labels[f"sd.{series.name}"] = Label("" if series.sd_is_pure else observed, meaning)
        labels[f"relative_sd.{series.name}"] = Label("", f"noise of {series.name}, as a share")
        lasting = f"how long a miss in {series.name} lasts"
        labels[f"correlation_time.{series.name}"] = Label(fill("{t}", units), lasting)
    for keys, amount in parsed.doses:
        labels[amount.local] = Label(labels[keys.state].unit, f"dose of {keys.state}")
    for name in parsed.keys.process_noise:
        unit = "1" if states[name].positive else labels[name].unit
        moved = f"the logarithm of {name}" if states[name].positive else name
        drift = f"how fast chance moves {moved}"
        labels[PROCESS_NOISE + name] = Label(f"{unit}/sqrt({fill('{t}', units)})", drift)
    for _, pool in parsed.pools:
        typical, spread, _ = pool.names
        own = labels.get(pool.local, Label())
        labels[typical] = Label(own.unit, f"{pool.local} in a typical experiment")
        pooled = f"the logarithm of {pool.local}" if pool.relative else pool.local
        varying = f"sd of {pooled} between experiments"
        labels[spread] = Label("" if pool.relative else own.unit, varying)
    return labels


def reported_quantities(
    parsed: ParsedStudy, resolved: list[ResolvedNames], problem: Problem, units: Mapping[str, str]
) -> tuple[tuple[Quantity, ...], dict[str, Label]]:
    """Return the quantities worth reporting, and labels for them and for the free parameters.

    A quantity is worth reporting if it moves with the unknowns and repeats no other. One that does
    repeat a name of the user's own lends it the model's unit and meaning.
    """
    known = model_labels(parsed, units)
    pooled = {pool.formula() for _, pool in parsed.pools}

    def label(setting: Setting) -> Label:
        whole = setting.element_of or setting
        owner = whole if whole.domain else alias_of(whole, resolved)
        if owner is not None:
            return known[owner.local]
        if isinstance(setting.value, Formula) and setting.value not in pooled:
            return Label("", setting.value.text)
        return Label()

    labels = {s.name: label(s) for s in parsed.settings if isinstance(s.value, Estimate)}
    candidates = _candidates(parsed, resolved)
    start, scales = problem.free_parameters.start, problem.free_parameters.scales
    probes = start + 1e-3 * scales * np.random.default_rng(0).standard_normal((3, len(start)))
    rows = natural_draws(problem, probes, candidates).T
    columns = rows[len(start) :]
    seen = dict(enumerate(labels))  # the name of each row that is reported so far
    first = len(labels)
    local_names = np.array([quantity.local for quantity in candidates])
    quantities = []
    for i, quantity in enumerate(candidates):
        if not np.isfinite(columns[i]).all() or _same(columns[i], columns[i, :1]):
            continue
        setting = resolved[quantity.experiment].settings.get(quantity.local)
        own = known[quantity.local] if setting is None else label(setting)
        twins = np.flatnonzero(_same(columns[i], rows)).tolist()
        twin = next((seen[row] for row in twins if row in seen), None)
        if twin is None:
            namesakes = columns[local_names == quantity.local]
            shared = _same(columns[i], namesakes).sum() == len(resolved)
            quantities.append(
                dataclasses.replace(quantity, name=quantity.local) if shared else quantity
            )
            seen[first + i] = quantities[-1].name
            labels[quantities[-1].name] = own
        elif labels[twin] == Label():
            labels[twin] = own
    return tuple(quantities), _as_stated(labels, parsed, units)


def _as_stated(
    labels: Mapping[str, Label], parsed: ParsedStudy, units: Mapping[str, str]
) -> dict[str, Label]:
    """Return the `labels`, with the units and meanings that the study itself gives.

    One that is given for an array, or for a name in all experiments, holds for each of its parts.
    """
    wider = {}
    for setting in parsed.settings:
        whole = setting.element_of or setting
        wider[setting.name] = (whole.name, whole.local)

    def stated(table: Mapping[str, str], name: str, otherwise: str) -> str:
        owner, _, rest = name.partition(".")
        names = (name, *wider.get(name, [rest] if owner in parsed.starts else []))
        return next((table[key] for key in names if key in table), otherwise)

    return {
        k: Label(stated(units, k, label.unit), stated(parsed.keys.meanings, k, label.meaning))
        for k, label in labels.items()
    }


def _same(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return whether `values` equal those in each row of `others`."""
    return np.isclose(values, others, rtol=1e-11, atol=0).all(axis=-1)


@without_compiling()
def _candidates(parsed: ParsedStudy, resolved: list[ResolvedNames]) -> tuple[Quantity, ...]:
    candidates = []
    derived = None
    for index, one in enumerate(resolved):
        names = [
            setting.local
            for setting in parsed.settings
            if one.settings.get(setting.local) is setting
            and isinstance(setting.value, Formula)
            and setting.local not in one.changing | one.varying
            and setting.path[0] != "series"
        ]
        if not one.varying:
            derived = parsed.model.derived() if derived is None else derived
            names += [name for name in derived if name not in one.settings]
        names = [name for name in names if name not in one.shapes]
        candidates += [Quantity(f"{one.name}.{name}", index, name) for name in names]
    return tuple(candidates)

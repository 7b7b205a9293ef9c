"""From the formulas of `[derived]` to the quantities that inference computes."""

import dataclasses
import graphlib
from collections.abc import Mapping

import numpy as np

from debjax.errors import InputError, suggest
from debjax.formulas import Formula, Shape
from debjax.inference.derived import STARTED, Quantity, Recipe, model_derived
from debjax.inference.experiment import EARLIER, INITIAL
from debjax.inference.problem import Problem
from debjax.models.parameters import as_float
from debjax.study.locations import at
from debjax.study.spec.derived import located
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.resolve import ResolvedNames

type _Key = tuple[str, str]
"""An experiment's name, and a name in it."""


@dataclasses.dataclass(frozen=True)
class _Input:
    """A name that is no formula of `[derived]`, as its experiment's scope has it."""

    experiment: int
    local: str
    shape: Shape


def derived_quantities(
    parsed: ParsedStudy, resolved: list[ResolvedNames], problem: Problem
) -> dict[str, list[Quantity]]:
    """Return each name of `[derived]` as a quantity of each experiment in which it has a value.

    Raises:
        InputError: if one has a value in no experiment, with the reason in the first.
    """
    reads = {
        (experiment, name): {k: located(parsed, k, experiment) for k in sorted(formula.names)}
        for name, formula in parsed.derived.items()
        for experiment in parsed.starts
    }
    order = _in_order(reads)
    indices = {name: index for index, name in enumerate(parsed.starts)}
    inputs: dict[_Key, _Input] = {}
    formulas: dict[_Key, Formula] = {}
    faults: dict[_Key, str] = {}
    for key in order:
        try:
            if key not in reads:
                index = indices[key[0]]
                inputs[key] = _input(parsed, resolved[index], problem, index, key[1])
            elif lacking := [other for other in reads[key].values() if other in faults]:
                own = "" if lacking[0] in reads else f"[derived] {key[1]}: "
                raise InputError(own + faults[lacking[0]])
            else:
                shapes = {k: inputs[v].shape for k, v in reads[key].items() if v in inputs}
                with at(f"[derived] {key[1]}"):
                    formulas[key] = parsed.derived[key[1]].with_shapes(shapes).broadcast_to(())
        except InputError as error:
            faults[key] = str(error)

    quantities = {}
    for name in parsed.derived:
        keys = [(experiment, name) for experiment in parsed.starts]
        if all(key in faults for key in keys):
            raise InputError(faults[keys[0]])
        quantities[name] = [
            Quantity(f"{key[0]}.{name}", index, name, _recipe(key, order, reads, inputs, formulas))
            for index, key in enumerate(keys)
            if key in formulas
        ]
    return quantities


def _in_order(reads: Mapping[_Key, Mapping[str, _Key]]) -> list[_Key]:
    graph = {key: list(own.values()) for key, own in reads.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = [name for _, name in error.args[1][::-1]]
        raise InputError(
            f"[derived] {circle[0]}: the formulas go round in a circle: {' needs '.join(circle)}."
        ) from None


def _input(
    parsed: ParsedStudy, names: ResolvedNames, problem: Problem, index: int, local: str
) -> _Input:
    """Find a constant of one experiment, or raise an `InputError` that says why there is none."""
    state = local.removeprefix(INITIAL)
    if local.startswith(INITIAL) and state in parsed.states:
        return _Input(index, STARTED + state, parsed.shapes.get(state, ()))
    own = [k for k in names.settings if k.isidentifier() or k.startswith(EARLIER)]
    is_own = local in own or local in parsed.parameters
    of_model = parsed.model.derived()
    moves = local in names.changing or local in names.varying
    if not is_own and local in of_model:
        moves = _model_value_changes(problem, names, index, local)
    elif not is_own:
        moves |= local in parsed.outputs or local in parsed.event_outputs()
    if moves:
        start = ""
        if local in parsed.states:
            start = f" For its starting value, write {INITIAL}{local}."
        raise InputError(
            f'"{local}" changes during a run, and a derived quantity is one number for the whole '
            f"run.{start} To follow a formula through time, put it under [parameters]."
        )
    if not is_own and local not in of_model:
        starts = [INITIAL + name for name in parsed.states]
        known = sorted({*own, *parsed.parameters, *of_model, *parsed.derived, *starts})
        raise InputError(f'there is no name "{local}". {suggest(local, known)}')
    return _Input(index, local, names.shapes.get(local, ()))


def _model_value_changes(problem: Problem, names: ResolvedNames, index: int, local: str) -> bool:
    """Return whether one of the model's derived values reads a parameter that is not constant."""
    if names.varying:
        return True
    experiment = problem.experiments[index]
    if not names.changing & experiment.model.parameters().keys():
        return False
    constants = experiment.constants(as_float([one.start for one in problem.free_parameters]))
    return bool(np.isnan(model_derived(experiment, constants)[local]).any())


def _recipe(
    key: _Key,
    order: list[_Key],
    reads: Mapping[_Key, Mapping[str, _Key]],
    inputs: Mapping[_Key, _Input],
    formulas: Mapping[_Key, Formula],
) -> Recipe:
    """Gather what one quantity needs. The `order` has each key after those that it reads."""
    needed, pending = {}, [key]
    while pending:
        if (one := pending.pop()) not in needed:
            needed[one] = None
            pending += reads.get(one, {}).values()
    # The inputs are in the order of the search, which is the same in each experiment.
    given = [one for one in needed if one in inputs]
    steps = [one for one in order if one in needed and one in formulas]
    slots = {one: slot for slot, one in enumerate([*given, *steps])}
    return Recipe(
        inputs=tuple((inputs[one].experiment, inputs[one].local) for one in given),
        steps=tuple(
            (formulas[one], tuple((name, slots[read]) for name, read in reads[one].items()))
            for one in steps
        ),
    )

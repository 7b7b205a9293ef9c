"""Reading the model that a study writes out under `[equations]` and `[states]`."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pydantic

from debjax.errors import InputError, require_known, suggest
from debjax.formulas import Formula, Shape, is_usable_name, parse_formula
from debjax.models.equations import ANY_NUMBER, Equation, EquationModel, Symbol
from debjax.models.parameters import DOMAINS, as_float
from debjax.models.protocol import Model
from debjax.study.locations import at
from debjax.study.spec.arrays import given_shape
from debjax.study.spec.schema import ExperimentKeys, Keys, Positive, StudyKeys, number, shown

DURATION = "duration"
"""The key of `[model]` that says how long a run lasts when no times are given."""
OUTPUTS = "outputs"
"""The key of `[model]` that lists further parameters to report, although they follow no state."""

# Far above real use. Each equation is traced and compiled by itself.
_MOST_EQUATIONS = 2000
# The keys of [initial] that are no states.
_OF_THE_START = ("t", "steady", "steady_except")


class StateKeys(Keys):
    """One entry of `[states]`."""

    unit: str = pydantic.Field("", description='a unit in quotes, such as "mg/L"')
    meaning: str = pydantic.Field("", description="text in quotes")
    positive: bool = pydantic.Field(True, description="true or false")
    scale: Positive = pydantic.Field(1.0, description="a number above 0")
    hidden: bool = pydantic.Field(False, description="true or false")


class _Section:
    """What `[parameters]` or `[initial]` gives, for all experiments and for each one."""

    def __init__(self, keys: StudyKeys, section: str):
        self.section = section
        self.shared: Mapping[str, Any] = getattr(keys, section)
        self.own: dict[str, Mapping[str, Any]] = {}
        for name, table in keys.experiments.items():
            with at(f"[experiments.{name}]"):
                self.own[name] = getattr(ExperimentKeys.read(table), section)
        # For each name: the places that give it, each with its value. A shared one comes first.
        self.entries: dict[str, dict[str, Any]] = {}
        headings = {f"experiments.{name}.{section}": own for name, own in self.own.items()}
        for heading, table in {section: self.shared, **headings}.items():
            for name, raw in table.items():
                self.entries.setdefault(name, {})[f"[{heading}] {name}"] = raw

    def first(self, name: str) -> tuple[str, Any]:
        """Return the first place that gives `name`, and the value there."""
        return next(iter(self.entries[name].items()))

    def require_everywhere(self, name: str, what: str) -> None:
        """Raise an `InputError` if only some of the experiments give `name`."""
        for experiment, own in self.own.items():
            if name not in own and name not in self.shared:
                raise InputError(
                    f'[experiments.{experiment}]: "{name}" has no {what} in this experiment. Give '
                    f"it one here, or one for all experiments under [{self.section}]."
                )


def read_equations(keys: StudyKeys) -> Model:
    """Build the model of a study's `[equations]`, or raise an `InputError` that names the place.

    Its parameters are the names that the equations read, and the named formulas that depend on a
    state. Those are thereby outputs, even if nothing reads them.
    """
    rates = _read_rates(keys.equations)
    states = _read_states(keys, rates)
    starts, given = _Section(keys, "initial"), _Section(keys, "parameters")
    _require_starts(starts, states)
    read = _names_read(rates, given)
    formulas = _named_formulas(given)
    varying = _dependants(formulas, rates)
    reported = _read_outputs(keys.model, given)
    names = dict.fromkeys([*read, *(name for name in given.shared if name in varying), *reported])

    shapes = _shapes(formulas, given, starts, rates)
    system = []
    for name, state in states.items():
        with at(f"[equations] {name}"):
            rate = rates[name].with_shapes(shapes).broadcast_to(shapes[name])
        unit, meaning = keys.units.get(name, state.unit), keys.meanings.get(name, state.meaning)
        system.append(Equation(name, rate, unit, meaning, state.positive, state.hidden))
    changing = _dependants(formulas, [*rates, "t"]) | {*reported}
    return EquationModel(
        system=tuple(system),
        symbols=tuple(_symbol(name, keys, given, name in changing) for name in names),
        values={name: as_float(np.full(shapes.get(name, ()), math.nan)) for name in names},
        initial={k: as_float(_typical(starts.first(k)[1], shapes[k], states[k])) for k in states},
        scales={name: as_float(state.scale) for name, state in states.items()},
        definitions=tuple(
            (name, formulas[name].text)
            for name in given.shared
            if name in changing and name in formulas and len(given.entries[name]) == 1
        ),
        time_unit=keys.units.get("t", ""),
        duration=_read_duration(keys.model),
    )


def _read_rates(table: Mapping[str, Any]) -> dict[str, Formula]:
    if not table:
        raise InputError(
            'the model "equations" needs an [equations] table, which gives each state\'s rate of '
            'change, as in X = "mu * X". For an example, run: debjax init equations DIR'
        )
    if len(table) > _MOST_EQUATIONS:
        raise InputError(
            f"[equations] may have {_MOST_EQUATIONS} states, not {len(table)}. Make like states "
            "one array, by giving it a list under [initial]."
        )
    rates = {}
    for name, raw in table.items():
        with at(f"[equations] {name}"):
            if not is_usable_name(name):
                raise InputError(
                    "that name is reserved, or is not letters, digits and _. The key is the state "
                    'itself: X = "mu * X" means that dX/dt is mu * X.'
                )
            if isinstance(raw, bool) or not isinstance(raw, str | int | float):
                raise InputError(
                    f'a rate of change is a formula in quotes, such as "mu * X", not {shown(raw)}.'
                )
            rates[name] = parse_formula(raw if isinstance(raw, str) else repr(number(raw, "it")))
    return rates


def _read_states(keys: StudyKeys, rates: Mapping[str, Formula]) -> dict[str, StateKeys]:
    states = dict.fromkeys(rates, StateKeys.read({}))
    for name, raw in keys.states.items():
        with at(f"[states] {name}"):
            _require_equation(name, rates)
            if not isinstance(raw, Mapping):
                raise InputError(
                    f'it takes a table such as {{ unit = "mg/L" }}, not {shown(raw)}. A starting '
                    "value belongs under [initial]."
                )
            if raw.keys() & {"negative", "signed"}:
                raise InputError("to let a state be negative, write positive = false.")
            states[name] = StateKeys.read(raw)
            for key, others in (("unit", keys.units), ("meaning", keys.meanings)):
                if key in raw and others.get(name, raw[key]) != raw[key]:
                    raise InputError(
                        f"its {key} is {shown(raw[key])} here and {shown(others[name])} under "
                        f"[{key}s]. Give it once."
                    )
    return states


def _require_equation(name: str, states: Iterable[str]) -> None:
    if name not in states:
        raise InputError(
            f'there is no equation for "{name}", so it is no state. Give its rate of change under '
            f"[equations], or correct the name. {suggest(str(name), states)}"
        )


def _require_starts(starts: _Section, states: Mapping[str, StateKeys]) -> None:
    """Raise an `InputError` unless the starts are those of the states, and are allowed."""
    for name in starts.entries:
        if name not in _OF_THE_START:
            with at(starts.first(name)[0]):
                _require_equation(name, states)
    for name, state in states.items():
        if name not in starts.entries:
            raise InputError(
                f'[equations] {name}: the state "{name}" has no starting value. Add one under '
                f"[initial], such as {name} = 0. If {name} is no state, and this formula is its "
                "value and not its rate of change, move it under [parameters]."
            )
        starts.require_everywhere(name, "starting value")
        for place, raw in starts.entries[name].items():
            stated = map(_stated_number, raw if isinstance(raw, list) else [raw])
            if state.positive and (value := min(filter(None, stated), default=0)) < 0:
                raise InputError(
                    f"{place}: it starts at {value:g}, but a state cannot be negative unless the "
                    f"study says so. To allow it, write {name} = {{ positive = false }} under "
                    "[states]."
                )


def _stated_number(raw: Any) -> float | None:
    """Return the number that a value is, or that its estimate starts from, if it states one."""
    if isinstance(raw, Mapping):
        raw = next((raw[key] for key in ("start", "median", "mean") if key in raw), None)
    is_number = isinstance(raw, int | float) and not isinstance(raw, bool)
    return float(raw) if is_number and abs(raw) < 1e308 else None


def _typical(raw: Any, shape: Shape, state: StateKeys) -> np.ndarray:
    """Return a value like a state's start, for the checks that are made before the study's own."""
    is_row = isinstance(raw, list) and len(shape) == 1
    stated = [_stated_number(element) for element in (raw if is_row else [raw])]
    values = [state.scale if value is None else value for value in stated]
    return np.array(values) if is_row else np.full(shape, values[0])


def _names_read(rates: Mapping[str, Formula], given: _Section) -> list[str]:
    """Return the parameters that the equations read, in the study's order."""
    read = set()
    for state, rate in rates.items():
        if state in given.entries:
            raise InputError(
                f'{given.first(state)[0]}: "{state}" is a state, since it has an equation, and so '
                "it cannot be a parameter too. Give its starting value under [initial], or rename "
                "one of the two."
            )
        for name in sorted(rate.names - rates.keys() - {"t"}):
            if name not in given.entries:
                raise InputError(
                    f'[equations] {state}: there is no name "{name}". Give it a value under '
                    "[parameters] or an equation of its own, or correct it. "
                    + suggest(name, [*rates, *map(str, given.entries), "t"])
                )
            given.require_everywhere(name, "value")
            read.add(name)
    return [name for name in given.entries if name in read]


def _named_formulas(given: _Section) -> dict[str, Formula]:
    """Return the parameters that are formulas, each after those that it reads."""
    formulas = {}
    for name in given.entries:
        place, raw = given.first(name)
        if isinstance(raw, str) and is_usable_name(name):
            with at(place):
                formulas[name] = parse_formula(raw)
    needs = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    try:
        return {name: formulas[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError:
        return {}  # resolving the study's names will say so


def _dependants(formulas: Mapping[str, Formula], sources: Iterable[str]) -> set[str]:
    """Return the formulas that read any of the `sources`, directly or not."""
    found = set(sources)
    for name, formula in formulas.items():
        if not found.isdisjoint(formula.names):
            found.add(name)
    return found - set(sources)


def _shapes(
    formulas: Mapping[str, Formula], given: _Section, starts: _Section, states: Iterable[str]
) -> dict[str, Shape]:
    """Return the shape of each state and parameter. A list in the study makes it an array."""
    shapes = {}
    for section, names in ((starts, states), (given, given.entries)):
        for name in names:
            place, raw = section.first(name)
            with at(place):
                shapes[name] = given_shape(raw)
    for name, formula in formulas.items():
        if formula.names - {"t"} <= shapes.keys():  # an unknown name gets its own message later
            with at(given.first(name)[0]):
                shapes[name] = formula.with_shapes(shapes).shape
    return shapes


def _symbol(name: str, keys: StudyKeys, given: _Section, changes: bool) -> Symbol:
    """Describe a parameter. As with any name of the user's own, a smooth function is positive."""
    values = given.entries[name].values()
    is_smooth = all(isinstance(raw, Mapping) and "smooth" in raw for raw in values)
    domain = DOMAINS["positive"] if is_smooth else ANY_NUMBER
    return Symbol(name, keys.units.get(name, ""), keys.meanings.get(name, ""), domain, changes)


def _read_duration(table: Mapping[str, Any]) -> float:
    with at("[model]"):
        duration = number(table.get(DURATION, Model.duration), DURATION)
        if not 0 < duration < math.inf:
            raise InputError(f"{DURATION} must be a finite number above 0, not {duration:g}.")
    return duration


def _read_outputs(table: Mapping[str, Any], given: _Section) -> list[str]:
    names = table.get(OUTPUTS, [])
    with at(f"[model] {OUTPUTS}"):
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f'it takes a list of names, such as ["light"], not {shown(names)}.')
        for name in names:
            require_known(name, given.entries, "parameter")
            given.require_everywhere(name, "value")
    return names

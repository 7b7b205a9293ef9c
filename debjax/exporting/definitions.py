"""The expression that each of a study's names has in each case."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from debjax.exporting.algebra import TIME, Algebra, element_names, evaluated, names_in, replaced
from debjax.exporting.cases import BEFORE, Case
from debjax.exporting.formulas import chosen_by, ramps, translated
from debjax.formulas import Formula, Shape
from debjax.inference.experiment import INITIAL
from debjax.numerics.llvm.graph import Number
from debjax.numerics.llvm.values import Numbers, constants, single
from debjax.simulation.schedules import Steps
from debjax.study.compiled import CompiledStudy
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import Estimate, Scheduled

START_TIME = f"{INITIAL}t"
CLOCK_RUNS = "clock runs"


class Definitions:
    """Gives each name of a study its expression, case by case.

    Attributes:
        g: the graph of all the expressions.
        compiled: the study.
        cases: those that are exported.
        nominal: the value of each estimate, by its name in results.
        estimates: for each estimate that is to stay one, the symbol that stands for it.
        elapsed: the time since the start, which stands still in a case that is not timed.
        t: the study's own time.
        shapes: the shape of each array.
        moving: the names whose values change during a run.
    """

    def __init__(
        self,
        compiled: CompiledStudy,
        cases: Sequence[Case],
        nominal: Mapping[str, float],
        keeps_estimates: bool,
    ):
        self.g = g = Algebra()
        self.compiled, self.cases, self.nominal = compiled, cases, nominal
        experiments = list({case.experiment: case.resolved(compiled) for case in cases}.values())
        self.shapes: dict[str, Shape] = dict(compiled.parsed.shapes)
        self.moving: set[str] = set()
        for resolved in experiments:
            self.shapes |= resolved.shapes
            self.moving |= (resolved.changing | resolved.varying) - {"t"}
        for name in self.moving:
            g.moving.update(self.symbols(name).flat)

        is_timed = all(case.is_timed for case in cases)
        self.elapsed = g.multiply(1.0 if is_timed else g.symbol(CLOCK_RUNS), g.symbol(TIME))
        first, *others = {self.start_time(case) for case in cases}
        self.t = g.add(self.elapsed, g.symbol(START_TIME) if others else first)
        settings = (s for s in compiled.parsed.settings if isinstance(s.value, Estimate))
        self.estimates = {s.name: self._estimate_symbol(s) for s in settings if keeps_estimates}

    def start_time(self, case: Case) -> float:
        """Return the study's time at the start of a case."""
        if case.role == BEFORE and case.is_timed:
            return 0.0
        return float(self.compiled.parsed.starts[case.resolved(self.compiled).name])

    def symbols(self, name: str) -> Numbers:
        """Return what a formula reads under this name."""
        return single(self.t) if name == "t" else self.g.symbols(name, self.shapes.get(name, ()))

    def formula(self, formula: Formula, own: Mapping[str, Number] | None = None) -> Numbers:
        """Translate a formula. The names in `own` hide all others."""
        values = own or {}
        return translated(
            self.g, formula, lambda k: single(values[k]) if k in values else self.symbols(k)
        )

    def term(self, given: Any) -> Numbers:
        """Translate what is either a formula or a number."""
        return self.formula(given) if isinstance(given, Formula) else single(float(given))

    def value(self, setting: Setting, case: Case) -> Numbers:
        """Return the expressions of a setting's own value."""
        match setting.value:
            case Estimate() if setting.name in self.estimates:
                return single(self.g.symbol(self.estimates[setting.name]))
            case Estimate():
                return single(float(self.nominal[setting.name]))
            case Scheduled():
                return single(self._schedule(setting.value, self.start_time(case)))
            case Formula():
                return self.formula(setting.value)
            case FixedArray():
                return constants(setting.value.values.astype(float))
            case number:
                return single(float(number))

    def of_case(self, case: Case) -> dict[str, Number]:
        """Return the expression of each single number that a case's experiment names."""
        resolved = case.resolved(self.compiled)
        found: dict[str, Number] = {
            CLOCK_RUNS: float(case.is_timed),
            START_TIME: self.start_time(case),
        }
        for name, parameter in self.compiled.parsed.parameters.items():
            if name not in resolved.settings:
                found |= self._by_element(name, constants(parameter.value))
        for name, setting in resolved.settings.items():
            if _is_named(setting, resolved):
                # An array of separate elements only repeats the names that have been defined.
                found = self._by_element(name, self.value(setting, case)) | found
        changes = {}
        for name, value in case.changes:
            changes |= self._by_element(name, self.term(value))
        return found | {name: self._written_out(x, found) for name, x in changes.items()}

    def nominal_values(self, name: str) -> list[float]:
        """Return a constant's value at the nominal estimates, in each case that has it."""
        estimates = {symbol: self.nominal[key] for key, symbol in self.estimates.items()}
        found = (self.of_case(case) | estimates for case in self.cases)
        return [evaluated([one[name]], one)[0] for one in found if name in one]

    def _by_element(self, name: str, values: Numbers) -> dict[str, Number]:
        shape = self.shapes.setdefault(name, values.shape)
        names = element_names(name, shape)
        return dict(zip(names, np.broadcast_to(values, shape).flat, strict=True))

    def _written_out(self, expression: Number, definitions: Mapping[str, Number]) -> Number:
        """Express a change in numbers and estimates, since it may read the name that it changes."""
        through = {k: x for k, x in definitions.items() if x is not self.g.symbol(k)}
        (expression,) = replaced(self.g, [expression], {}, through)
        return expression if names_in([expression]) else evaluated([expression], {})[0]

    def _schedule(self, scheduled: Scheduled, start: float) -> Number:
        def column(numbers: Any, formulas: Mapping[int, Formula]) -> list[Number]:
            given = enumerate(np.asarray(numbers, float).tolist())
            return [self.formula(formulas[i]).item() if i in formulas else x for i, x in given]

        schedule, g = scheduled.schedule, self.g
        times = [g.subtract(time, start) for time in column(schedule.times, scheduled.times)]
        values = column(schedule.values, scheduled.formulas)
        pieces = values if isinstance(schedule, Steps) else ramps(g, self.elapsed, times, values)
        return chosen_by(g, self.elapsed, times[1:], pieces)

    def _estimate_symbol(self, setting: Setting) -> str:
        """Name an estimate. One that some cases replace cannot share the name that it sets."""

        def is_replaced(case: Case) -> bool:
            settings = case.resolved(self.compiled).settings
            whole = setting.element_of or setting
            is_changed = not {setting.local, whole.local}.isdisjoint(dict(case.changes))
            return is_changed or any(
                settings.get(one.local, one) is not one for one in (setting, whole)
            )

        is_shared = setting.name == setting.local and any(map(is_replaced, self.cases))
        return f"{setting.name}.shared" if is_shared else setting.name

    def note_domains(self, by_case: Sequence[Mapping[str, Number]]) -> set[str]:
        """Tell the algebra what the parameters' domains assure. Return those that are infinite."""
        g, infinite = self.g, set()
        for name, parameter in self.compiled.parsed.parameters.items():
            domain = parameter.domain
            for symbol in self.symbols(name).flat:
                values = {one.get(symbol.detail) == math.inf for one in by_case}
                if values == {True}:
                    infinite.add(symbol.detail)
                elif values == {False}:
                    is_number = all(isinstance(one[symbol.detail], float) for one in by_case)
                    if is_number or not self._may_be_infinite(name, by_case):
                        g.finite.add(symbol)
                if domain.lower >= 0:
                    g.unsigned.add(symbol)
                if domain.lower >= 0 and not domain.holds(0.0):
                    g.positive.add(symbol)
        return infinite

    def _may_be_infinite(self, name: str, by_case: Sequence[Mapping[str, Number]]) -> bool:
        if not self.compiled.parsed.parameters[name].domain.holds(math.inf):
            return False
        if name in self.moving:
            return True
        estimates = {self.estimates[k]: self.nominal[k] for k in self.estimates}
        values = (evaluated(self.symbols(name).flat, {**one, **estimates}) for one in by_case)
        return not np.isfinite([*values]).all()


def _is_named(setting: Setting, resolved: ResolvedNames) -> bool:
    """Return whether a setting is a quantity of the model, and not a part of one formula."""
    return setting.path[0] not in ("series", "values") and setting.local not in resolved.momentary

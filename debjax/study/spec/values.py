"""The forms that a value takes in a study: a number, a formula, an estimate or a schedule."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from debjax.errors import InputError, require_known, suggest
from debjax.formulas import Formula, parse_formula
from debjax.inference.parameters.free import FreeParameter
from debjax.inference.parameters.numpyro_priors import NumpyroPrior
from debjax.inference.parameters.priors import FAMILIES, Prior
from debjax.models.parameters import Domain
from debjax.simulation.schedules import Ramps, Schedule, Steps
from debjax.study.data.sources import Sources
from debjax.study.spec.distributions import prior_table
from debjax.study.spec.initial import FixedArray
from debjax.study.spec.schema import ScheduleKeys, number, shown

_SCALE = ("log", "jacobian")
_BOUNDS = ("start", "lower", "upper", "nominal", *_SCALE)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value to estimate, as the study gives it."""

    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | NumpyroPrior | None = None
    log: bool | None = None
    jacobian: bool = True
    nominal: float | None = None

    def unknown(self, name: str, domain: Domain, default: float) -> FreeParameter:
        """Return the free parameter, within `domain`. Its start may be the model's `default`."""
        support = self.prior.support if self.prior else (-math.inf, math.inf)
        lower = float(max(self.lower, domain.lower, support[0]))
        upper = float(min(self.upper, domain.upper, support[1]))
        if not lower < upper:
            raise InputError(f"its bounds or prior leave no value that is {domain.words}.")
        if isinstance(self.prior, NumpyroPrior):
            self.prior.quantile(0.5, lower, upper)  # refuses a density that cannot be integrated
        start = self.start
        if start is None and self.nominal is not None:
            start = float(np.clip(self.nominal, lower, upper))
            start = start if domain.holds(start) and (start > 0 or not self.log) else None
        if start is None:
            start = self._default_start(lower, upper, default)
        if not (math.isfinite(start) and domain.holds(start)):
            raise InputError(f"its start must be finite and {domain.words}, not {start:g}.")
        if not lower <= start <= upper:
            raise InputError(
                f"its start, {start:g}, is outside its bounds, {lower:g} to {upper:g}. "
                "Move the start or widen the bounds."
            )
        widest = float(max(domain.lower, support[0])), float(min(domain.upper, support[1]))
        if self.log and (min(lower, self.nominal or 0.0) < 0 or start == 0):
            raise InputError(
                "log = true is for a positive value. Give it lower = 0 and a start above 0."
            )
        # A negative nominal value has no logarithm.
        log = False if self.log is None and (self.nominal or 0.0) < 0 else self.log
        return FreeParameter(
            name,
            start,
            lower,
            upper,
            self.prior,
            widest=widest,
            log=log,
            jacobian=self.jacobian,
            nominal=self.nominal,
        )

    def _default_start(self, lower: float, upper: float, default: float) -> float:
        if self.prior:
            median = self.prior.median
            return (
                median if lower < median < upper else float(self.prior.quantile(0.5, lower, upper))
            )
        if lower < default < upper:
            return default
        if math.isfinite(upper - lower):
            in_logs = lower > 0 and self.log is not False
            return math.sqrt(lower * upper) if in_logs else (lower + upper) / 2
        raise InputError("it needs a start, as in { start = 0.5 }, or a prior.")


@dataclasses.dataclass(frozen=True)
class Scheduled:
    """A schedule, in which `formulas` give the values at some indices, and `times` the times."""

    schedule: Schedule
    formulas: Mapping[int, Formula]
    times: Mapping[int, Formula] = dataclasses.field(default_factory=dict)

    @property
    def all_formulas(self) -> list[Formula]:
        """The formulas of its values and of its times."""
        return [*self.formulas.values(), *self.times.values()]

    def table(self) -> dict[str, Any]:
        """Return the schedule as a study writes it without a file."""

        def column(numbers: Any, formulas: Mapping[int, Formula]) -> list[Any]:
            return [
                formulas[i].text if i in formulas else x for i, x in enumerate(numbers.tolist())
            ]

        times = column(self.schedule.times, self.times)
        rows = [*map(list, zip(times, column(self.schedule.values, self.formulas), strict=True))]
        return {"steps" if isinstance(self.schedule, Steps) else "ramps": rows}


type Value = float | Formula | Estimate | Scheduled | FixedArray


def read_value(raw: Any, sources: Sources, of_array: bool = False) -> Value:
    """Read one value, whose form is told from its type and its keys.

    Only an element `of_array` may have a prior that is one of a batch.
    """
    raw = prior_table(raw)
    if isinstance(raw, Schedule):
        return Scheduled(raw, {})
    if isinstance(raw, str):
        return parse_formula(raw)
    if isinstance(raw, Mapping):
        if is_schedule(raw):
            return _read_schedule(ScheduleKeys.read(raw), sources)
        if "smooth" in raw:
            raise InputError("only a name under [parameters] can be a smooth function.")
        if isinstance(prior := raw.get("prior"), NumpyroPrior) and prior.shape and not of_array:
            raise InputError(
                f"its prior is a batch of the shape {prior.shape}, but this is one number. Give "
                "the distribution one number for each of its arguments."
            )
        return _read_estimate(raw)
    if isinstance(raw, list):
        raise InputError(
            f"a list is not a value. For a schedule write {{ steps = {shown(raw)} }}; for bounds, "
            "{ lower = ..., upper = ... }."
        )
    return number(raw, "it")


def read_constant(raw: Any, sources: Sources) -> Value:
    """Read a value that cannot be a schedule."""
    if is_schedule(raw):
        raise InputError(
            "only a parameter can follow a schedule. To add to a state, use [[doses]]."
        )
    return read_value(raw, sources)


def is_schedule(raw: Any) -> bool:
    """Return whether a value, as the study gives it, is a schedule."""
    if isinstance(raw, Mapping):
        return bool(raw.keys() & {"steps", "ramps"})
    return isinstance(raw, Schedule)


def names_read(value: Value) -> frozenset[str]:
    """Return the names that `value` depends on directly."""
    if isinstance(value, Scheduled):
        return frozenset().union(*(formula.names for formula in value.all_formulas))
    return value.names if isinstance(value, Formula) else frozenset()


def _read_estimate(raw: Mapping[str, Any]) -> Estimate:
    if isinstance(prior := raw.get("prior"), NumpyroPrior):
        for key in raw:
            require_known(key, ("prior", *_BOUNDS), "key, beside a numpyro prior, called")
        bounded = _read_estimate({key: raw[key] for key in _BOUNDS if key in raw})
        return dataclasses.replace(bounded, prior=prior)
    settings: tuple[str, ...] = ()
    if "prior" in raw:
        require_known(str(raw["prior"]), FAMILIES, "prior")
        settings = FAMILIES[raw["prior"]].settings
    takes = f"A {raw.get('prior')} prior takes {' and '.join(settings)}."
    for key in raw:
        if key not in ("prior", *settings, *_BOUNDS):
            if settings:
                hint = f"{takes} {suggest(str(key), [*settings, *_BOUNDS])}"
            elif any(key in family.settings for family in FAMILIES.values()):
                hint = 'It belongs to a prior: add one, such as prior = "lognormal".'
            else:
                hint = suggest(str(key), ["prior", *_BOUNDS, "steps", "ramps", "smooth", "column"])
            raise InputError(f'unknown key "{key}". {hint}')
    given = {key: number(value, key) for key, value in raw.items() if key not in ("prior", *_SCALE)}
    for key in _SCALE:
        if not isinstance(raw.get(key, True), bool):
            raise InputError(f"{key} must be true or false, not {shown(raw[key])}.")
    if not math.isfinite(given.get("nominal", 0.0)):
        raise InputError("nominal must be finite.")
    lower, upper = given.get("lower", -math.inf), given.get("upper", math.inf)
    if not lower < upper:
        raise InputError(f"lower, {lower:g}, must be below upper, {upper:g}.")
    for key in settings:
        if key not in given:
            raise InputError(f'the key "{key}" is missing. {takes}')
        positive = key in FAMILIES[raw["prior"]].positive
        if not math.isfinite(given[key]) or (positive and given[key] <= 0):
            allowed = "finite and above 0" if positive else "finite"
            raise InputError(f"{key} must be {allowed}, not {given[key]:g}.")
    prior = Prior(raw["prior"], tuple(given[key] for key in settings)) if settings else None
    scale = raw.get("log"), raw.get("jacobian", True)
    return Estimate(given.get("start"), lower, upper, prior, *scale, given.get("nominal"))


def _read_schedule(keys: ScheduleKeys, sources: Sources) -> Scheduled:
    if keys.steps is not None and keys.ramps is not None:
        raise InputError("a schedule has steps or ramps, not both.")
    kind, points = (Steps, keys.steps) if keys.ramps is None else (Ramps, keys.ramps)
    if isinstance(points, str | int):
        rows = sources.timed(keys, points)[1].values
        rows = np.unique(rows[~np.isnan(rows[:, 1])], axis=0)
        # A point that changes nothing would only make the solver stop.
        changes = np.diff(rows[:, 1]) != 0
        needed = np.append(True, changes) | (np.append(changes, False) & (kind is Ramps))
        needed[:-1] |= np.diff(rows[:, 0]) == 0  # two values at one time must be seen and refused
        return Scheduled(kind(rows[needed].tolist()), {})
    if extra := keys.model_fields_set - {"steps", "ramps"}:
        raise InputError(f'"{min(extra)}" is for a schedule whose steps or ramps name a column.')
    return _read_points(kind, points or [])


def _read_points(kind: type[Steps | Ramps], points: list[Any]) -> Scheduled:
    """Read a schedule's points. NaN stands in the place of each formula."""
    pairs, formulas, times = [], {}, {}
    for i, point in enumerate(points):
        if not isinstance(point, list) or len(point) != 2:
            raise InputError(f"each point of a schedule is [time, value], not {shown(point)}.")
        pair = []
        for raw, parsed, what in zip(point, (times, formulas), ("time", "value"), strict=True):
            if isinstance(raw, str):
                parsed[i] = parse_formula(raw)
            elif isinstance(raw, Mapping):
                raise InputError(
                    f"a schedule's {what} must be a number or a formula. To estimate it, write a "
                    "name in quotes here, and give that name its start under [parameters]."
                )
            pair.append(math.nan if i in parsed else number(raw, f"a schedule's {what}"))
        pairs.append(pair)
    if not times:
        return Scheduled(kind(pairs), formulas)
    if numbered := [(pair[0], 0.0) for i, pair in enumerate(pairs) if i not in times]:
        kind(numbered)  # refuses times that do not increase
    schedule = kind([(i, value) for i, (_, value) in enumerate(pairs)])
    given = np.array([time for time, _ in pairs])
    return Scheduled(eqx.tree_at(lambda s: s.times, schedule, given), formulas, times)

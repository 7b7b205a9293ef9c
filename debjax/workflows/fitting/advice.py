"""Fitting the advice in a warning to the study, so that it is neither refused nor already done."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from debjax.errors import InputError
from debjax.inference.likelihood.noise import NOISES
from debjax.study.compile.process_noise import require_filterable
from debjax.study.compiled import CompiledStudy
from debjax.study.data.series import Series
from debjax.study.spec.noise_keys import require_rows, require_suited
from debjax.study.spec.setting import Setting
from debjax.study.spec.values import Estimate, names_read
from debjax.support.findings import Finding

_ON_LOGARITHMS = {"normal": "lognormal", "student-t": "log-student-t", "laplace": "log-laplace"}


def with_advice(compiled: CompiledStudy, findings: Sequence[Finding]) -> list[Finding]:
    """Add to each warning about the residuals the changes of the study that could mend it."""
    advisers: dict[str, Callable[[CompiledStudy, Any], dict[str, Any]]] = {
        "noise-scale-off": _for_noise_scale,
        "residuals-correlated": _for_correlation,
        "residuals-follow-value": _for_trend,
        "outlier": _for_outlier,
    }
    return [
        Finding(one.code, **one.data, **advisers[one.code](compiled, one.data))
        if one.code in advisers
        else one
        for one in findings
    ]


def _for_noise_scale(compiled: CompiledStudy, data: Any) -> dict[str, Any]:
    """Say for each series whether its sd is fixed, shared, or estimated but held back."""
    sources = {one.name: _estimates_of_sd(compiled, one) for one in compiled.parsed.series}

    def cause(name: str) -> str:
        if not sources[name]:
            return "fixed"
        is_shared = any(sources[name] & own for other, own in sources.items() if other != name)
        return "shared" if is_shared else "held"

    return {"causes": {name: cause(name) for name in data["series"]}}


def _for_correlation(compiled: CompiledStudy, data: Any) -> dict[str, Any]:
    parsed = compiled.parsed
    timed = [
        one
        for one in parsed.series
        if one.name in data["correlations"] and not one.bins and not one.conditions
    ]
    takes_correlation = bool(timed) and all(
        one.keys.correlation_time is None and _allows(compiled, one, correlation_time=1.0)
        for one in timed
    )
    takes_process_noise = (
        bool(timed) and not parsed.keys.process_noise and _passes(require_filterable, parsed)
    )
    allowed = {"correlation_time": takes_correlation, "process_noise": takes_process_noise}
    return {"mends": [key for key, is_allowed in allowed.items() if is_allowed]}


def _for_trend(compiled: CompiledStudy, data: Any) -> dict[str, Any]:
    series = _named(compiled, data["series"])
    keys, noise = series.keys, None
    if NOISES[keys.noise].relative:
        plain = next(plain for plain, logged in _ON_LOGARITHMS.items() if logged == keys.noise)
        takes_share = _allows(compiled, series, noise=plain, relative_sd=0.1)
        return {"noise": plain if takes_share else None, "relative_sd": takes_share}
    # A column of errors is in the unit of the values, and would be misread as one of shares.
    if keys.errors is None and _allows(compiled, series, noise=_ON_LOGARITHMS[keys.noise]):
        noise = _ON_LOGARITHMS[keys.noise]
    takes_share = keys.relative_sd is None and _allows(compiled, series, relative_sd=0.1)
    return {"noise": noise, "relative_sd": takes_share}


def _for_outlier(compiled: CompiledStudy, data: Any) -> dict[str, Any]:
    series = _named(compiled, data["series"])
    robust = "log-student-t" if NOISES[series.keys.noise].relative else "student-t"
    return {"robust_noise": robust if _allows(compiled, series, noise=robust) else None}


def _named(compiled: CompiledStudy, name: str) -> Series:
    return next(one for one in compiled.parsed.series if one.name == name)


def _allows(compiled: CompiledStudy, series: Series, **changes: Any) -> bool:
    """Tell whether the study would be accepted with these keys in one series."""
    keys = series.keys.model_copy(update=changes)
    rows = {"time": series.times, "value": series.values, "side": series.sides, **series.by_row}
    if not (_passes(require_suited, keys) and _passes(require_rows, keys, rows, series.times)):
        return False
    if not compiled.parsed.keys.process_noise:
        return True
    changed = [
        dataclasses.replace(series, keys=keys) if one is series else one
        for one in compiled.parsed.series
    ]
    return _passes(require_filterable, compiled.parsed, changed)


def _passes(check: Callable[..., None], *arguments: Any) -> bool:
    try:
        check(*arguments)
    except InputError:
        return False
    return True


def _estimates_of_sd(compiled: CompiledStudy, series: Series) -> set[Setting]:
    """Find the estimates that a series' sd depends on, through any formulas."""
    experiment = compiled.parsed.experiment_of(series.keys)
    settings = compiled.resolved[list(compiled.parsed.starts).index(experiment)].settings
    found, waiting = set(), [f"sd.{series.name}"]
    while waiting:
        if (setting := settings.get(waiting.pop())) is not None and setting not in found:
            found.add(setting)
            waiting += names_read(setting.value)
    return {setting for setting in found if isinstance(setting.value, Estimate)}

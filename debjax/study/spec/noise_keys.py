"""The keys of a series that shape its noise, and what each row must then hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from debjax.errors import InputError, require_known
from debjax.inference.likelihood.counts import COUNT_DISTRIBUTIONS, DISPERSED_FORMS
from debjax.inference.likelihood.multinomial import HISTOGRAM_DISTRIBUTIONS
from debjax.inference.likelihood.noise import NOISES
from debjax.study.spec.schema import SeriesKeys
from debjax.support.findings import listed

BY_ROW = ("errors", "limit", "upper_limit", "volume", "trials")
"""The keys that give a number for each row."""
NOISE_SETTINGS = ("sd", "relative_sd", "correlation_time", "correlated_share")
NOISE_PREFIXES = tuple(f"{key}." for key in (*NOISE_SETTINGS, "process_noise"))

_STUDENT = ("student-t", "log-student-t")
_FOR_HISTOGRAMS = ("normal", "lognormal", *HISTOGRAM_DISTRIBUTIONS)
# The noise models that take each key.
_TAKEN_BY = {
    "errors": tuple(NOISES),
    "limit": tuple(NOISES),
    "upper_limit": tuple(NOISES),
    "relative_sd": ("normal", "student-t", "laplace"),
    "correlation_time": ("normal", "lognormal"),
    "correlated_share": ("normal", "lognormal"),
    "degrees_of_freedom": _STUDENT,
    "volume": ("poisson", "negative-binomial"),
    "trials": ("binomial", "beta-binomial"),
}


def has_sd(keys: SeriesKeys) -> bool:
    """Return whether the series' noise model has a scale."""
    return keys.noise not in DISPERSED_FORMS


def correlated_share(keys: SeriesKeys, times: np.ndarray) -> Any:
    """Return that key's value, or the default that replicates need under a correlation time."""
    has_replicates = keys.correlation_time is not None and len(np.unique(times)) < len(times)
    if keys.correlated_share is None and has_replicates:
        return {"prior": "uniform", "lower": 0.0, "upper": 1.0}
    return keys.correlated_share


def require_suited(keys: SeriesKeys) -> None:
    """Raise an `InputError` unless the keys of the noise go together."""
    require_known(
        keys.noise, [*NOISES, *COUNT_DISTRIBUTIONS, *HISTOGRAM_DISTRIBUTIONS], "noise model"
    )
    given = [key for key in _TAKEN_BY if getattr(keys, key) is not None]
    if keys.has_bins and (given or keys.noise not in _FOR_HISTOGRAMS):
        what = given[0] if given else f"{keys.noise} noise"
        raise InputError(f"{what} is not for histograms. Remove it.")
    for key in given:
        if keys.noise not in _TAKEN_BY[key]:
            raise InputError(f"{key} is for {listed(_TAKEN_BY[key])} noise, not {keys.noise}.")
    if keys.sd is not None and not has_sd(keys):
        other = DISPERSED_FORMS[keys.noise]
        raise InputError(f'{keys.noise} counts have no sd. Remove it, or use noise = "{other}".')
    if keys.noise in _TAKEN_BY["trials"] and keys.trials is None:
        raise InputError('binomial noise needs the number of trials, as in trials = "offered".')
    if keys.correlation_time is not None and (keys.conditions or keys.is_at_rest):
        raise InputError("correlation_time is for a series with times. Remove it.")
    if keys.correlated_share is not None and keys.correlation_time is None:
        raise InputError("correlated_share needs a correlation_time. Add one, or remove the share.")
    if keys.errors is not None and keys.relative_sd is not None:
        raise InputError("give errors or relative_sd, not both.")


def require_rows(keys: SeriesKeys, rows: Mapping[str, np.ndarray], places: Sequence[str]) -> None:
    """Raise an `InputError` unless each row's time, value and other numbers suit the noise."""
    values, censored = rows["value"], rows["side"] != 0

    def refuse(wrong: np.ndarray, problem: str, shown: np.ndarray = values) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            number = "a blank" if np.isnan(shown[row]) else f"{shown[row]:g}"
            raise InputError(f"{places[row]}: {number} {problem}")

    for key in rows.keys() & {"errors", "volume", "trials"}:
        refuse(~(rows[key] > 0), f"cannot be the row's {key}. Give a number above 0.", rows[key])
    if keys.noise in COUNT_DISTRIBUTIONS:
        refuse(
            censored,
            f"is a limit, which {keys.noise} noise cannot take. Give the count itself, or use "
            'noise = "normal" with a relative_sd, and with no volume or trials.',
        )
        refuse(
            (values < 0) | (values % 1 != 0),
            f"is not a whole count, which {keys.noise} noise needs. Give what was counted, with "
            'the volume or the trials as a key of its own, or use noise = "lognormal".',
        )
    if "trials" in rows:
        refuse(rows["trials"] % 1 != 0, "is not a whole number of trials.", rows["trials"])
        refuse(values > rows["trials"], "is more than the row's trials. Check both columns.")
    if keys.noise in NOISES and NOISES[keys.noise].relative:
        better = (
            "If it is below a detection limit, write it as <LIMIT or give the series a limit. If "
            'it is a count, use noise = "poisson" or "negative-binomial". Otherwise use noise = '
            '"normal", with a relative_sd if the errors grow with the value.'
        )
        refuse(
            values <= 0,
            f"cannot be measured under {keys.noise} noise, which needs values above 0. "
            + ('Use noise = "normal".' if keys.has_bins else better),
        )
    if keys.correlation_time is not None:
        refuse(censored, "is a limit, which a series with a correlation_time cannot have.")
    if keys.correlated_share == 1:
        repeated = np.ones(len(values), bool)
        repeated[np.unique(rows["time"], return_index=True)[1]] = False
        problem = "is a time that repeats, and a correlated_share of 1 would make its values equal."
        refuse(repeated, f"{problem} Lower the share, or leave it out.", rows["time"])

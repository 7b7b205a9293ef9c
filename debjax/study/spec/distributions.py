"""Numpyro distributions given as priors, and the tables that stand for them in a study file.

A stored distribution is the name of one of numpyro's own classes with the numbers that build it,
so reading it back unpickles nothing and runs none of the user's code.
"""

import inspect
import json
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from debjax.errors import InputError, require_known
from debjax.inference.parameters.numpyro_priors import NumpyroDensity, NumpyroPrior

# The key of a stored distribution that holds the name of its class.
_CLASS = "numpyro"
# The class that is stored for a distribution that only the user's Python session could build.
_UNSAVED = "<python>"
# For each numpyro class that equals a built-in prior: that prior, and each setting's attribute.
_BUILT_IN = {
    "Normal": ("normal", {"mean": "loc", "sd": "scale"}),
    "LogNormal": ("lognormal", {"median": "loc", "sigma": "scale"}),
    "HalfNormal": ("halfnormal", {"sd": "scale"}),
    "Uniform": ("uniform", {"lower": "low", "upper": "high"}),
    "LogUniform": ("loguniform", {"lower": "low", "upper": "high"}),
    "Gamma": ("gamma", {"shape": "concentration", "rate": "rate"}),
    "Beta": ("beta", {"alpha": "concentration1", "beta": "concentration0"}),
    "Cauchy": ("cauchy", {"median": "loc", "scale": "scale"}),
    "StudentT": ("student-t", {"degrees_of_freedom": "df", "median": "loc", "scale": "scale"}),
    "Exponential": ("exponential", {"rate": "rate"}),
    "Laplace": ("laplace", {"median": "loc", "scale": "scale"}),
}
# The constructor's arguments that numpyro keeps under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}


def is_distribution(value: Any) -> bool:
    """Return whether `value` is a numpyro distribution, without importing numpyro."""
    module = sys.modules.get("numpyro.distributions.distribution")
    return module is not None and isinstance(value, getattr(module, "Distribution", ()))


def prior_table(raw: Any) -> Any:
    """Return a value with its numpyro distribution, if any, turned into an estimate's table.

    The table names a built-in prior if one equals the distribution, and else holds a
    `NumpyroPrior`. Any other value is returned as it is.
    """
    table = {"prior": raw} if is_distribution(raw) else raw
    given = table.get("prior") if isinstance(table, Mapping) else None
    if isinstance(given, Mapping) and _CLASS in given:
        given = _restored(given)
    if not is_distribution(given):
        return raw
    _require_scalar_and_continuous(given)
    built_in = _built_in_table(given)
    if built_in is not None and not (built_in.keys() & table.keys()) - {"prior"}:
        return {**table, **built_in}
    stored = _stored(given)
    identity = id(given) if stored is None else json.dumps(stored)
    description = type(given).__name__ if stored is None else _described(stored)
    return {**table, "prior": NumpyroPrior(NumpyroDensity(identity, description, given))}


def storable(value: Any) -> Any:
    """Return a part of a study's document with a plain table in place of each distribution."""
    if isinstance(value, list):
        return [storable(item) for item in value]
    if is_distribution(value) or (
        isinstance(value, Mapping) and is_distribution(value.get("prior"))
    ):
        value = prior_table(value)
    if isinstance(value, NumpyroPrior):
        distribution = value.density.distribution
        return _stored(distribution) or {_CLASS: _UNSAVED, "name": type(distribution).__name__}
    if isinstance(value, Mapping):
        return {key: storable(item) for key, item in value.items()}
    return value


def _require_scalar_and_continuous(distribution: Any) -> None:
    name = type(distribution).__name__
    if distribution.event_shape:
        raise InputError(
            f"{name} is multivariate, and a prior must be of one number. For an array, give a "
            "batch of scalar distributions, such as Normal(jnp.zeros(3), 1)."
        )
    if getattr(distribution.support, "is_discrete", False):
        raise InputError(f"{name} is discrete, and a prior must be continuous. Choose another.")


def _built_in_table(distribution: Any) -> dict[str, Any] | None:
    import numpyro.distributions as dist

    shape = distribution.batch_shape
    if type(distribution) is dist.ExpandedDistribution:
        distribution = distribution.base_dist
    name = type(distribution).__name__
    if name not in _BUILT_IN or type(distribution) is not getattr(dist, name):
        return None
    family, attributes = _BUILT_IN[name]
    settings = {key: np.asarray(getattr(distribution, k), float) for key, k in attributes.items()}
    if family == "lognormal":
        settings["median"] = np.exp(settings["median"])
    return {"prior": family} | {k: np.broadcast_to(v, shape).tolist() for k, v in settings.items()}


def _classes() -> dict[str, type]:
    """Return numpyro's own distributions and transforms by name. Nothing else is ever built."""
    import numpyro.distributions as dist

    return {
        name: kind
        for name, kind in {**vars(dist.transforms), **vars(dist)}.items()
        if isinstance(kind, type)
        and issubclass(kind, dist.Distribution | dist.transforms.Transform)
    }


def _stored(distribution: Any) -> dict[str, Any] | None:
    """Return the table that rebuilds `distribution` exactly, or `None` if there is none."""
    try:
        table = _encoded(distribution, _classes())
        ours, our_layout = jax.tree.flatten(distribution)
        rebuilt, rebuilt_layout = jax.tree.flatten(_restored(table))
        same = our_layout == rebuilt_layout and all(map(np.array_equal, ours, rebuilt))
    except (AttributeError, TypeError, ValueError):
        return None
    return table if same else None


def _encoded(value: Any, classes: Mapping[str, type]) -> Any:
    if isinstance(value, list | tuple):
        return [_encoded(item, classes) for item in value]
    name = type(value).__name__
    if classes.get(name) is not type(value):
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "fiu":
            raise TypeError(f"{name} cannot be stored.")
        return numbers.tolist()
    table = {_CLASS: name}
    for key, argument in inspect.signature(type(value)).parameters.items():
        if key != "validate_args":
            given = getattr(value, _ATTRIBUTES.get(key, key))
            if given is not argument.default:
                table[key] = _encoded(given, classes)
    return table


def _restored(table: Mapping[str, Any]) -> Any:
    if table[_CLASS] == _UNSAVED:
        raise InputError(
            f"its prior, {table.get('name')}, was defined in Python, and a folder cannot hold it. "
            "The result's estimates, tables and draws can be read. To predict or to fit again, "
            "build the Study in Python with that prior."
        )
    classes = _classes()
    require_known(name := str(table[_CLASS]), classes, "numpyro distribution")
    try:
        return classes[name](**{k: _argument(k, v) for k, v in table.items() if k != _CLASS})
    except InputError:
        raise
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"numpyro cannot build this {name}: {error}") from None


def _argument(key: str, value: Any) -> Any:
    if isinstance(value, Mapping) and _CLASS in value:
        return _restored(value)
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        return [_argument(key, item) for item in value]
    if key in ("batch_shape", "event_shape"):
        return tuple(value)
    if isinstance(value, int | float):
        return value
    return jax.numpy.asarray(np.array(value, float))


def _described(stored: Any) -> str:
    """Return a stored distribution as a table of estimates shows it."""
    if isinstance(stored, Mapping):
        arguments = (f"{k} {_described(v)}" for k, v in stored.items() if k != _CLASS)
        return f"{stored[_CLASS]}({', '.join(arguments)})"
    if isinstance(stored, list):
        return "[...]" if len(stored) > 3 else f"[{', '.join(map(_described, stored))}]"
    return f"{stored:.4g}"

"""Reading one entry of `[parameters]` or `[initial]` into the settings that it makes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.errors import InputError, require_known
from debjax.formulas import element_name, is_usable_name, stacked
from debjax.inference.experiment import INITIAL
from debjax.inference.parameters.priors import Prior
from debjax.models.parameters import DOMAINS
from debjax.study.spec.arrays import Elements, given_shape, read_array
from debjax.study.spec.initial import read_distributed_start
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.pooling import POOLING_KEYS, Pool, read_pool
from debjax.study.spec.setting import Setting
from debjax.study.spec.smooths import Smooth, read_smooth
from debjax.study.spec.values import Estimate, Value, read_constant, read_value

_STANDARD = Estimate(0.0, prior=Prior("normal", (0.0, 1.0)))


def add_setting(parsed: ParsedStudy, blank: Setting, raw: Any) -> None:
    """Read one entry of `[parameters]` or `[initial]` into the `blank` setting, and add it."""
    name = blank.local
    is_state = blank.path[-2] == "initial"
    if is_state:
        require_known(name, [*parsed.states, "t"], "state")
        state = parsed.states[name]
        local, defaults = INITIAL + name, np.asarray(state.initial)
        domain = DOMAINS["non-negative" if state.positive else "real"]
        # A state of cohorts, whose output is their total, starts from one number.
        shape = defaults.shape if name in parsed.shapes else ()
    elif name in parsed.parameters:
        local, defaults = name, np.asarray(parsed.parameters[name].value)
        domain = parsed.parameters[name].domain
        shape = defaults.shape
    elif name in parsed.states:
        raise InputError("that is a state. Give its starting value under [initial].")
    elif not is_usable_name(name):
        raise InputError("that name is reserved, or is not letters, digits and _.")
    else:
        local, defaults = name, np.asarray(math.nan)
        domain = None
        shape = given_shape(raw)
    default = float(np.mean(defaults))
    setting = dataclasses.replace(blank, local=local, domain=domain, default=default, shape=shape)

    smooth = None
    if not is_state and isinstance(raw, Mapping) and "smooth" in raw:
        smooth = read_smooth(name, raw, domain, default)
        value = smooth.formula()
    elif shape:
        value = read_array(name, raw, shape, parsed.sources)
    elif _is_pooled(raw):
        if setting.experiment is not None or len(parsed.keys.experiments) < 2:
            raise InputError(
                f"pooling is across two or more experiments, under [{setting.path[-2]}] "
                "itself. Add [experiments.NAME] tables, or give a series a group."
            )
        value = read_pool(local, raw, domain, default, parsed.sources)
    elif is_state:
        value = read_distributed_start(raw, parsed.states[name]) or read_constant(
            raw, parsed.sources
        )
    else:
        value = read_value(raw, parsed.sources)

    if isinstance(value, Pool):
        _add_pool(parsed, dataclasses.replace(setting, value=0.0), value)
    elif isinstance(value, Elements):
        _add_elements(parsed, setting, value, np.broadcast_to(defaults, shape))
    else:
        parsed.settings.append(dataclasses.replace(setting, value=value))
        if smooth is not None:
            _add_parts(parsed, parsed.settings[-1], smooth)


def _add_elements(
    parsed: ParsedStudy, array: Setting, elements: Elements, defaults: np.ndarray
) -> None:
    """Add a setting for each element, and one for the `array` as the formula that stacks them."""
    names = [element_name(array.local, index) for index in elements.values]
    array = dataclasses.replace(array, value=stacked(names, elements.shape))
    parsed.settings.append(array)
    for name, (index, value) in zip(names, elements.values.items(), strict=True):
        element = dataclasses.replace(
            array,
            local=name,
            value=value,
            place=element_name(array.place, index),
            default=float(defaults[index]),
            shape=(),
            element_of=array,
        )
        parsed.settings.append(element)


def _is_pooled(raw: Any) -> bool:
    return isinstance(raw, Mapping) and any(key in raw for key in POOLING_KEYS)


def _add_pool(parsed: ParsedStudy, shared: Setting, pool: Pool) -> None:
    """Give each experiment a setting like `shared`, unless it has one of its own."""

    def add(**changes: Any) -> None:
        parsed.settings.append(dataclasses.replace(shared, **changes))

    typical, spread, offset = pool.names
    if pool.spread is not None:
        add(local=typical, value=pool.estimate, domain=shared.domain or DOMAINS["real"])
        parsed.pools.append((parsed.settings[-1], pool))
        add(local=spread, value=pool.spread, domain=DOMAINS["positive"], default=math.nan)
    section, name = shared.path
    for experiment, tables in parsed.keys.experiments.items():
        own = tables.get(section) if isinstance(tables, Mapping) else None
        if isinstance(own, Mapping) and name in own:
            continue
        add(experiment=experiment, value=pool.estimate if pool.spread is None else pool.formula())
        if pool.spread is not None:
            add(local=offset, experiment=experiment, value=_STANDARD, domain=None, latent=True)


def _add_parts(parsed: ParsedStudy, setting: Setting, smooth: Smooth) -> None:
    parts: dict[str, Value] = dict.fromkeys([*smooth.straight, *smooth.bends], _STANDARD)
    parts[smooth.roughness] = smooth.keys.roughness or smooth.keys.sigma
    parsed.smooths.append((setting, smooth))
    parsed.settings += [
        Setting(local, setting.experiment, value, setting.place, setting.path, latent=True)
        for local, value in parts.items()
    ]

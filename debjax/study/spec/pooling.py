"""Estimates that differ between experiments: wholly, or about a typical value."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from debjax.errors import InputError, require_known
from debjax.formulas import Formula
from debjax.inference.parameters.priors import Prior
from debjax.models.parameters import DOMAINS, Domain
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.spec.values import Estimate, read_value

POOLING_KEYS = ("pooling", "between")
# The median of the default prior of the spread, in units of the typical value's scale.
_USUAL_SPREAD = 0.2


@dataclasses.dataclass(frozen=True)
class Pool:
    """One name's values across experiments.

    Attributes:
        local: the name.
        estimate: the estimate of each experiment's value, or else of the typical one.
        spread: their standard deviation about the typical value; `None` if they are separate.
        relative: whether that is of their logarithms.
    """

    local: str
    estimate: Estimate
    spread: Estimate | float | None = None
    relative: bool = True

    @property
    def names(self) -> tuple[str, str, str]:
        """The names of the typical value, the spread and an experiment's standard normal offset."""
        return f"typical.{self.local}", f"between.{self.local}", f"offset.{self.local}"

    def formula(self) -> Formula:
        """Return the formula for one experiment's value."""
        typical, spread, offset = self.names
        text = f"{typical} + {spread} * {offset}"
        if self.relative:
            text = f"{typical} * exp({spread} * {offset})"
        return Formula(text, frozenset(self.names), self._value)

    def _value(self, scope: Mapping[str, Any]) -> Any:
        typical, spread, offset = (scope[name] for name in self.names)
        return typical * jnp.exp(spread * offset) if self.relative else typical + spread * offset


def read_pool(
    local: str, raw: Mapping[str, Any], domain: Domain | None, default: float, sources: Sources
) -> Pool | Estimate:
    """Read a table that has any of the `POOLING_KEYS`. A shared estimate is a plain one."""
    kind = str(raw.get("pooling", "partial"))
    require_known(kind, ("shared", "separate", "partial"), "pooling")
    estimate = read_value({k: v for k, v in raw.items() if k not in POOLING_KEYS}, sources)
    if not isinstance(estimate, Estimate):
        raise InputError("pooling is for an estimate. Give each experiment its own schedule.")
    if kind != "partial":
        if "between" in raw:
            raise InputError(f'between is for pooling = "partial", not "{kind}". Remove it.')
        return estimate if kind == "shared" else Pool(local, estimate)
    typical = estimate.unknown(local, domain or DOMAINS["real"], default)
    usual = Estimate(prior=Prior("lognormal", (_USUAL_SPREAD * typical.scale, 1.0)))
    with at("between"):
        spread = read_value(raw["between"], sources) if "between" in raw else usual
        if not isinstance(spread, Estimate | float):
            raise InputError("it takes a number, or a table with a prior.")
    return Pool(local, estimate, spread, typical.logged)

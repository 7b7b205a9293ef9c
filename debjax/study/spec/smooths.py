"""Unknown smooth functions, as formulas of many coefficients that results keep out of sight."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from debjax.errors import InputError
from debjax.formulas import Formula
from debjax.models.parameters import DOMAINS, Domain
from debjax.numerics.basis import wave_means, waves
from debjax.numerics.continuity import continuous
from debjax.study.spec.schema import SmoothKeys


@dataclasses.dataclass(frozen=True)
class Smooth:
    """One function. On an unbounded scale it is a level, a slope and bends.

    Attributes:
        name: the name of its setting.
        keys: its table, as the study gives it.
        domain: its allowed values, which decide that scale: logarithm, log odds, or natural.
        median: the median of its prior.
    """

    name: str
    keys: SmoothKeys
    domain: Domain
    median: float

    @property
    def straight(self) -> list[str]:
        """The names of the coefficients of the level and of the slope, where it has them."""
        has = {"level": self.keys.level, "slope": self.keys.period is None}
        return [f"{self.name}.{part}" for part in has if has[part]]

    @property
    def bends(self) -> list[str]:
        """The names of the coefficients that the roughness multiplies."""
        return [f"{self.name}.bend{i + 1}" for i in range(self.keys.terms)]

    @property
    def roughness(self) -> str:
        """The name of the roughness."""
        return f"{self.name}.roughness"

    @property
    def ends(self) -> tuple[float, float]:
        """The range in which it is free, or one period."""
        first, last = self.keys.over or (0.0, self.keys.period or 0.0)
        return first, last

    def unbounded(self, scope: Mapping[str, Any], argument: Any) -> Array:
        """Return the function on its unbounded scale. Beyond its range it is constant."""
        keys = self.keys
        first, last = self.ends
        if keys.period is None:
            argument = jnp.clip(argument, first, last)
        place = (argument - first) / (last - first)
        if keys.log:
            place = jnp.log(argument / first) / math.log(last / first)
        level, slope = (scope.get(f"{self.name}.{part}", 0.0) for part in ("level", "slope"))
        shape = keys.terms, keys.period is not None
        bends = jnp.stack([scope[name] for name in self.bends], axis=-1)
        bent = ((waves(place, *shape) - wave_means(*shape)) * bends).sum(axis=-1)
        line = level + slope * (2 * place - 1)
        return self._centre() + keys.sigma * line + scope[self.roughness] * bent

    def bounded(self, values: Any) -> Array:
        """Map values from the unbounded scale into the domain."""
        if self.domain.upper == 1:
            return jax.nn.sigmoid(values)
        return jnp.exp(values) if self.domain.lower == 0 else jnp.asarray(values)

    def formula(self) -> Formula:
        """Return the formula by which a study computes the function."""
        keys = self.keys
        first, last = self.ends
        span = f"with the period {last!r}" if keys.period else f"from {first!r} to {last!r}"
        spacing = " in logarithms" if keys.log else ""
        level = "" if keys.level else " and no level of its own"
        text = (
            f"{self.name}({keys.smooth}): smooth {span}{spacing}, "
            f"{self.domain.words}, with the median {self.median!r}, sigma {keys.sigma!r} and "
            f"{keys.terms} terms{level}"
        )
        names = frozenset([keys.smooth, self.roughness, *self.straight, *self.bends])
        return Formula(text, names, self._value)

    @continuous
    def _value(self, scope: Mapping[str, Any]) -> Any:
        return self.bounded(self.unbounded(scope, scope[self.keys.smooth]))

    def __hash__(self) -> int:
        return hash(self.name)

    def _centre(self) -> float:
        if self.domain.upper == 1:
            return math.log(self.median / (1 - self.median))
        return math.log(self.median) if self.domain.lower == 0 else self.median


def read_smooth(name: str, raw: Any, domain: Domain | None, default: float) -> Smooth:
    """Read a smooth function. One that is no parameter of the model is taken to be positive."""
    keys = SmoothKeys.read(raw)
    domain = domain or DOMAINS["positive"]
    if (keys.over is None) == (keys.period is None):
        raise InputError(
            "a smooth function needs the range in which it is free, as in over = [0.1, 0.5], or "
            "else a period, as in period = 24."
        )
    if keys.over and not keys.over[0] < keys.over[1]:
        raise InputError("over takes the lower end first, and then a higher one.")
    if keys.log and not (keys.over and keys.over[0] > 0):
        raise InputError("log = true needs a range above 0.")
    median = default if keys.median is None else keys.median
    if not domain.lower < median < domain.upper:
        inside = "" if domain.lower < 0 else " between 0 and 1" if domain.upper == 1 else " above 0"
        raise InputError(f"it needs a typical value{inside}, as in median = 0.5.")
    return Smooth(name, keys, domain, median)

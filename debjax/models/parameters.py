"""Declaring the parameters of a module."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import require_known

type Scalar = Float[Array, ""]
type DomainName = Literal["positive", "non-negative", "fraction", "real", "positive-or-infinite"]


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of allowed values."""

    lower: float
    upper: float
    holds_lower: bool
    holds_upper: bool
    words: str

    def holds(self, value: Any) -> Any:
        """Return whether `value`, a number or an array, lies in the interval. NaN never does."""
        above = value >= self.lower if self.holds_lower else value > self.lower
        below = value <= self.upper if self.holds_upper else value < self.upper
        return above & below


DOMAINS: Mapping[str, Domain] = {
    "positive": Domain(0, math.inf, False, False, "a finite number above 0"),
    "non-negative": Domain(0, math.inf, True, False, "a finite number, 0 or more"),
    "fraction": Domain(0, 1, True, True, "between 0 and 1"),
    "real": Domain(-math.inf, math.inf, False, False, "a finite number"),
    "positive-or-infinite": Domain(0, math.inf, False, True, "above 0, or inf"),
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter's value, NaN if it has none yet, and what `parameter` declared of it."""

    value: Scalar
    unit: str
    meaning: str
    domain: Domain
    known: bool


def parameter(
    default: ArrayLike | Sequence[Any] = math.nan,
    unit: str = "",
    meaning: str = "",
    *,
    domain: DomainName = "non-negative",
    known: bool = False,
) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        default: the value unless another is given. Without one, a value must be given.
            An array or a list makes the parameter an array of that shape.
        unit: in which `{t}` stands for the unit of time and `{NAME}` for that of a state.
        meaning: a few words for tables and reports.
        domain: the values allowed. A run with any other fails with a status.
        known: whether the experimenter sets or measures it, as with a dilution rate.

    Returns:
        A dataclass field, which holds the value as a double-precision array.

    Examples:
        >>> import debjax
        >>> class Decay(debjax.Model):
        ...     k: float = parameter([0.1, 0.2], "1/{t}", "decay rates", domain="positive")
        ...
        ...     def states(self):
        ...         return {"N": debjax.State(jnp.ones(2))}
        ...
        ...     def rates(self, t, y):
        ...         return {"N": -self.k * y["N"]}
        >>> Decay().parameters()["k"].value.tolist()
        [0.1, 0.2]
    """
    require_known(domain, DOMAINS, "domain")
    declared = {"unit": unit, "meaning": meaning, "domain": DOMAINS[domain], "known": known}
    metadata = {"debjax": declared}
    if isinstance(default, int | float):
        return eqx.field(default=default, converter=as_float, metadata=metadata)
    # A dataclass refuses a list or an array as a plain default.
    return eqx.field(default_factory=lambda: default, converter=as_float, metadata=metadata)


def given(default: float, unit: str, meaning: str, domain: DomainName = "non-negative") -> Any:
    """Declare a parameter that is seldom estimated."""
    return parameter(default, unit, meaning, domain=domain, known=True)


def as_float(value: ArrayLike | Sequence[ArrayLike]) -> Array:
    """Return a double-precision array, since JAX differentiates no Python number or integer."""
    return jnp.asarray(value, jnp.float64)


class BySize(eqx.Module):
    """A function of size, which a study puts in a parameter's place."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the parameter's value at each size."""


def _varies(leaf: Any) -> bool:
    return isinstance(leaf, BySize)


# Equinox builds a module each time a method is looked up, so that JAX can transform the method.
# That takes far longer than these run. They are called all the time, and never transformed.
_LISTING_METHODS = frozenset({"parameters", "_unused", "prey", "_diet", "_gather"})


class Parametrised(eqx.Module):
    """A module whose parameters can be listed and replaced by name."""

    if not TYPE_CHECKING:  # a type checker would take this to allow any attribute

        def __getattribute__(self, name: str) -> Any:
            if name in _LISTING_METHODS:
                return object.__getattribute__(self, name)
            return super().__getattribute__(name)

    def parameters(self) -> dict[str, Parameter]:
        """Return each declared parameter by name, with its value, unit, meaning and domain."""
        unused = self._unused()
        return {
            field.name: Parameter(getattr(self, field.name), **field.metadata["debjax"])
            for field in dataclasses.fields(self)
            if "debjax" in field.metadata and field.name not in unused
        }

    def _unused(self) -> tuple[str, ...]:
        """Return the declared parameters that the module's options have no use for."""
        return ()

    def requirements(self) -> Mapping[str, Any]:
        """Return the rules that the parameters must satisfy together.

        Returns:
            For each rule in words, whether it holds. A run that breaks one fails with a status.
        """
        return {}

    def at_size(self, x: Array) -> Self:
        """Return a copy in which each parameter that is a function of size is evaluated.

        Args:
            x: the sizes, in the model's unit. Each such parameter takes their shape.
        """
        return jax.tree.map(lambda leaf: leaf(x) if _varies(leaf) else leaf, self, is_leaf=_varies)

    @property
    def varies_with_size(self) -> bool:
        """Whether any parameter is a function of size."""
        return any(map(_varies, jax.tree.leaves(self, is_leaf=_varies)))

    def with_parameters(self, values: Mapping[str, ArrayLike]) -> Self:
        """Return a copy with some parameters replaced.

        Args:
            values: the new values by name, each in its parameter's unit and shape.

        Raises:
            InputError: if a name is not a parameter.
        """
        known = self.parameters()
        for name in values:
            require_known(name, known, "parameter")
        return replaced(self, {name: as_float(value) for name, value in values.items()})


def replaced[P: Parametrised](owner: P, values: Mapping[str, Any]) -> P:
    """Return `owner` with parameters replaced, unchecked, by values or by functions of size."""

    def chosen(module: P) -> list[Any]:
        known = module.parameters()
        return [known[name].value for name in values]

    return eqx.tree_at(chosen, owner, [*values.values()])

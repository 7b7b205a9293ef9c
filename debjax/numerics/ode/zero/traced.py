"""A system's rates as a jaxpr, which shows the powers that they take."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.jax_internals.jaxprs import (
    Jaxpr,
    evaluate_jaxpr,
    inner_jaxprs,
    is_literal,
    rebuild_jaxpr,
    variables_among,
)
from debjax.jax_internals.powers import SAFE_POWER
from debjax.jax_internals.rewriting import apply_equation, evaluate_with

# A power may also be written with a logarithm, as exp(n log(x)).
_POWERS = {"pow", "sqrt", "rsqrt", "cbrt", "log", SAFE_POWER, "safe_cbrt"}


class _Reads(enum.Flag):
    NOTHING = 0
    TIME = enum.auto()
    STATES = enum.auto()


class Bases(NamedTuple):
    """The bases of the powers of the time, and whether the exponent of each is a variable."""

    values: Float[Array, " powers"]
    varied: Bool[np.ndarray, " powers"]


class TracedRates(eqx.Module):
    """The function `rates(t, x)`, traced once for its many uses in a step.

    Attributes:
        constants: The arrays that the function closes over.
        jaxpr: The function of those, the time and the states.
        has_state_powers: Whether it takes a power of anything that depends on the states.
        time_powers: The identities of the equations that take a power that depends on the time.
    """

    constants: list[Any]
    jaxpr: Jaxpr = eqx.field(static=True)
    has_state_powers: bool = eqx.field(static=True)
    time_powers: frozenset[int] = eqx.field(static=True)

    @classmethod
    def trace(cls, rates: Callable[[Array, Array], Array], size: int) -> Self:
        """Trace the `rates` of so many states."""
        whole = jax.make_jaxpr(rates)(np.zeros(()), np.zeros(size))
        jaxpr = rebuild_jaxpr(
            whole,
            constants={},
            inputs=[*whole.constvars, *whole.invars],
            outputs=whole.outvars,
            equations=whole.eqns,
            keep_effects=True,
        )
        powers: list[tuple[Any, _Reads]] = []
        _follow(jaxpr, [_Reads.NOTHING] * len(whole.consts) + [_Reads.TIME, _Reads.STATES], powers)
        of_states = any(_Reads.STATES in reads for _, reads in powers)
        of_time = frozenset(id(equation) for equation, reads in powers if _Reads.TIME in reads)
        return cls(list(whole.consts), jaxpr, of_states, of_time)

    def __call__(self, t: Any, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return evaluate_jaxpr(self.jaxpr, *self.constants, jnp.asarray(t, float), x)[0]

    def bases(self, t: Array, x: Float[Array, " n"]) -> Bases:
        """Return the bases of the `time_powers`."""
        values, varied = [], []

        def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
            if equation.primitive.name == "jit":
                return evaluate_with(apply, equation.params["jaxpr"], *operands)
            if id(equation) in self.time_powers:
                values.append(jnp.ravel(operands[0]))
                varied.extend([bool(variables_among(equation.invars[1:]))] * len(values[-1]))
            return apply_equation(equation, operands)

        evaluate_with(apply, self.jaxpr, *self.constants, jnp.asarray(t, float), x)
        return Bases(jnp.concatenate(values), np.array(varied))


def _follow(jaxpr: Jaxpr, inputs: list[_Reads], powers: list[tuple[Any, _Reads]]) -> list[_Reads]:
    """Return what each result reads, and add each power to `powers` with what its base reads."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def reads(atom: Any) -> _Reads:
        return _Reads.NOTHING if is_literal(atom) else known.get(atom, _Reads.NOTHING)

    for equation in jaxpr.eqns:
        operands = [*map(reads, equation.invars)]
        if equation.primitive.name == "jit":
            results = _follow(equation.params["jaxpr"], operands, powers)
        else:
            joint = _Reads.NOTHING
            for operand in operands:
                joint |= operand
            results = [joint] * len(equation.outvars)
            if _is_power(equation):
                powers.append((equation, operands[0]))
            elif _holds_a_power(equation):  # whose base cannot be read from outside
                powers.append((equation, joint & _Reads.STATES))
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(reads, jaxpr.outvars)]


def _is_power(equation: Any) -> bool:
    if equation.primitive.name == "custom_jvp_call":
        return equation.params["call_jaxpr"].debug_info.func_name in _POWERS
    return equation.primitive.name in _POWERS


def _holds_a_power(equation: Any) -> bool:
    inner = (eq for jaxpr in inner_jaxprs(equation) for eq in jaxpr.eqns)
    return any(_is_power(eq) or _holds_a_power(eq) for eq in inner)

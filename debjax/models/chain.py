"""A food chain: a vessel, a substrate, and levels that each eat the one below."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.errors import InputError
from debjax.models.level import Level
from debjax.models.parameters import Parameter, Scalar
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.vessels import Chemostat, Vessel

_STARTING_BIOMASS = {1: 10.0, 2: 5.0}


class Chain(Model):
    r"""Substrate $x_0$ and any number of levels, each with its own kinetics.

    $$dx_0/dt = D (x_r - x_0) - J_1 x_1, \qquad dx_i/dt = (\mu_i - D) x_i - J_{i+1} x_{i+1}$$

    A level's names take its number, so that `k` of the first level is `k1`. Each eats the level
    below, unless its law is `SeveralPrey`.

    Examples:
        >>> from debjax import Batch, DEBf, Monod
        >>> prey = Monod(mu_m=0.5, y_m=0.4, k=8)
        >>> predator = DEBf(mu_m=0.2, y_m=0.6, k=9, m=0.05, g=1)
        >>> list(Chain([prey, predator], Batch()).states())
        ['x0', 'x1', 'x2', 'e2']
    """

    levels: tuple[Level, ...]
    vessel: Vessel

    def __init__(self, levels: Sequence[Level], vessel: Vessel | None = None):
        if not levels or not all(isinstance(level, Level) for level in levels):
            raise InputError("A chain needs a list of levels, such as [Monod(mu_m=0.5, ...)].")
        self.levels = tuple(levels)
        self.vessel = Chemostat() if vessel is None else vessel
        for i in range(1, len(levels) + 1):
            if not all(type(j) is int and 0 <= j <= len(levels) for j in self._diet(i)):
                raise InputError(
                    f"level {i} cannot eat {list(self._diet(i))}. List levels from 0, the "
                    f"substrate, to {len(levels)}."
                )

    def parameters(self) -> dict[str, Parameter]:
        return self.vessel.parameters() | self._gather(lambda i, level: level.parameters())

    def requirements(self) -> dict[str, Any]:
        return {
            f"in level {i}, {rule}": holds
            for i, level in enumerate(self.levels, 1)
            for rule, holds in level.requirements().items()
        }

    def states(self) -> dict[str, State]:
        states = self._gather(_level_states)
        in_order = sorted(states.items(), key=lambda item: item[1].hidden)
        return {"x0": State(20.0, "mg/L", "substrate"), **dict(in_order)}

    def rates(self, t: Scalar, y: Values) -> Rates:
        own, food = self._split(y)
        eaten: list[Any] = [0.0] * (len(self.levels) + 1)
        for i, level in enumerate(self.levels, 1):
            taken = level.consumption(food[i], own[i])
            for place, prey in enumerate(self._diet(i)):
                eaten[prey] += taken if level.prey() is None else taken[place]
        dilution = self.vessel.dilution()
        rates: dict[str, Any] = {"x0": self.vessel.inflow() - dilution * y["x0"] - eaten[0]}
        for i, level in enumerate(self.levels, 1):
            changes = level.rates(food[i], own[i], dilution, eaten[i])
            rates |= {f"{name}{i}": change for name, change in changes.items()}
        return rates

    def events(self, y: Values) -> Float[Array, " events"]:
        own = self._own(y)
        return jnp.concatenate([level.events(own[i]) for i, level in enumerate(self.levels, 1)])

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> dict[str, Array]:
        own, changed, first = self._own(y), {}, 0
        for i, level in enumerate(self.levels, 1):
            last = first + len(level.events(own[i]))
            changed |= {
                f"{k}{i}": v for k, v in level.after_event(own[i], which[first:last]).items()
            }
            first = last
        return changed

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        own, food = self._split(y)

        def outputs(i: int, level: Level) -> Mapping[str, Output]:
            biomass = {} if "x" in own[i] else {"x": Output(level.biomass(own[i]), "", "biomass")}
            return {**biomass, **level.outputs(food[i], own[i])}

        return self._gather(outputs)

    def derived(self) -> dict[str, Output]:
        return self._gather(lambda i, level: level.derived())

    def equations(self) -> str:
        lines = [self.vessel.equations, f"    dx0/dt = D (x_r - x0){self._losses(0)}"]
        for i, level in enumerate(self.levels, 1):
            lines += ["", f"Level {i}, {type(level).__name__}:"]
            for line in level.describe(self._losses(i)):
                lines.append("    " + line.replace("#", str(i)).replace("@", str(i - 1)))
        return "\n".join(lines)

    def _diet(self, i: int) -> tuple[int, ...]:
        return self.levels[i - 1].prey() or (i - 1,)

    def _losses(self, prey: int) -> str:
        return "".join(
            f" - {'its share of ' * (level.prey() is not None)}J{i} x{i}"
            for i, level in enumerate(self.levels, 1)
            if prey in self._diet(i)
        )

    def _own(self, y: Values) -> dict[int, Values]:
        """Each level's states under its own names."""
        return {
            i: {name: y[f"{name}{i}"] for name in _level_states(i, level)}
            for i, level in enumerate(self.levels, 1)
        }

    def _split(self, y: Values) -> tuple[dict[int, Values], dict[int, Array]]:
        """Each level's own states, and its food."""
        own, food = self._own(y), {}
        biomass = [y["x0"], *(level.biomass(own[i]) for i, level in enumerate(self.levels, 1))]
        for i, level in enumerate(self.levels, 1):
            offered = [biomass[prey] for prey in self._diet(i)]
            food[i] = offered[0] if level.prey() is None else jnp.stack(offered)
        return own, food

    def _gather[T](self, describe: Callable[[int, Level], Mapping[str, T]]) -> dict[str, T]:
        return {
            f"{name}{i}": _numbered(described, i, self._diet(i)[0])
            for i, level in enumerate(self.levels, 1)
            for name, described in describe(i, level).items()
        }


def _level_states(i: int, level: Level) -> Mapping[str, State]:
    return level.states(_STARTING_BIOMASS.get(i, 1.0))


def _numbered(described: Any, i: int, food: int) -> Any:
    unit = re.sub(r"\{(?!t\}|size\}|food\})([A-Za-z_]+)\}", rf"{{\g<1>{i}}}", described.unit)
    unit = unit.replace("{food}", f"{{x{food}}}")
    return dataclasses.replace(described, unit=unit, meaning=f"level {i}: {described.meaning}")

"""A food chain: a vessel, a substrate, and levels that each eat the one below."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike

from debjax.errors import InputError
from debjax.models.level import Level
from debjax.models.parameters import Parameter, Scalar
from debjax.models.protocol import Model, Output, State, Values
from debjax.models.vessels import Chemostat, Vessel

_STARTING_BIOMASS = {1: 10.0, 2: 5.0}


class Chain(Model):
    r"""Substrate $x_0$ and any number of levels, each with its own kinetics.

    $$dx_0/dt = D (x_r - x_0) - J_1 x_1, \qquad dx_i/dt = (\mu_i - D) x_i - J_{i+1} x_{i+1}$$

    A level's names take its number, so that `k` of the first level is `k1`.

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

    def parameters(self) -> dict[str, Parameter]:
        return self.vessel.parameters() | self._gather(lambda i, level: level.parameters())

    def states(self) -> dict[str, State]:
        states = self._gather(_level_states)
        in_order = sorted(states.items(), key=lambda item: item[1].hidden)
        return {"x0": State(20.0, "mg/L", "substrate"), **dict(in_order)}

    def rates(self, t: Scalar, y: Values) -> dict[str, ArrayLike]:
        own, food = self._split(y)
        eaten = [level.consumption(food[i], own[i]) for i, level in enumerate(self.levels)] + [0.0]
        dilution = self.vessel.dilution()
        rates: dict[str, ArrayLike] = {"x0": self.vessel.inflow() - dilution * y["x0"] - eaten[0]}
        for i, level in enumerate(self.levels):
            changes = level.rates(food[i], own[i], dilution, eaten[i + 1])
            rates |= {f"{name}{i + 1}": change for name, change in changes.items()}
        return rates

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        own, food = self._split(y)
        return self._gather(lambda i, level: level.outputs(food[i - 1], own[i - 1]))

    def derived(self) -> dict[str, Output]:
        return self._gather(lambda i, level: level.derived())

    def equations(self) -> str:
        lines = [self.vessel.equations, "    dx0/dt = D (x_r - x0) - J1 x1"]
        for i, level in enumerate(self.levels, 1):
            eaten = f" - J{i + 1} x{i + 1}" if i < len(self.levels) else ""
            lines += ["", f"Level {i}, {type(level).__name__}:"]
            for line in (f"dx#/dt = (mu# - D) x#{eaten}", *level.equations):
                lines.append("    " + line.replace("#", str(i)).replace("@", str(i - 1)))
        return "\n".join(lines)

    def _split(self, y: Values) -> tuple[list[Values], list[Scalar]]:
        """Each level's states under its own names, and each level's food."""
        own: list[Values] = [
            {name: y[f"{name}{i}"] for name in _level_states(i, level)}
            for i, level in enumerate(self.levels, 1)
        ]
        biomass = [level.biomass(states) for level, states in zip(self.levels, own, strict=True)]
        return own, [y["x0"], *biomass[:-1]]

    def _gather[T](self, describe: Callable[[int, Level], Mapping[str, T]]) -> dict[str, T]:
        return {
            f"{name}{i}": _numbered(described, i)
            for i, level in enumerate(self.levels, 1)
            for name, described in describe(i, level).items()
        }


def _level_states(i: int, level: Level) -> Mapping[str, State]:
    return level.states(_STARTING_BIOMASS.get(i, 1.0))


def _numbered(described: Any, i: int) -> Any:
    unit = described.unit.replace("{x}", f"{{x{i}}}").replace("{food}", f"{{x{i - 1}}}")
    return dataclasses.replace(described, unit=unit, meaning=f"level {i}: {described.meaning}")

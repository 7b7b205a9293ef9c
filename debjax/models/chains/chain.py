"""A food chain: a vessel, a substrate, and levels that each eat the one below."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.errors import InputError, require_known
from debjax.models.chains.diet import Food, food_name
from debjax.models.chains.level import Level
from debjax.models.chains.vessels import Batch, Chemostat, ConstantVolume, Vessel, in_medium
from debjax.models.parameters import Parameter, Scalar, as_float
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.stoichiometry.synthesis import share

_STARTING_BIOMASS = {1: 10.0, 2: 5.0}  # in mg/L, by level; higher levels start at 1
_FEED = 100.0  # the default concentration of a further substrate in the feed, in mg/L


class Chain(Model):
    r"""A food chain of a substrate and any number of levels, each with its own kinetics.

    .. math::

        \frac{dx_0}{dt} &= D (x_r - x_0) - J_1 x_1 \\
        \frac{dx_i}{dt} &= (\mu_i - D) x_i - J_{i+1} x_{i+1}

    Here :math:`x_0` is the substrate and :math:`x_i` the biovolume of level :math:`i`, both in
    mg/L. Each level gives its specific growth rate :math:`\mu_i` and uptake rate :math:`J_i`. The
    vessel gives the dilution rate :math:`D` and the feed :math:`x_r`. Time is in hours. The
    notation is that of Kooi and Kooijman (1994).

    A level's names end in its number, so that `k` of the first level is `k1`. Each level eats the
    one below, unless it has a diet of its own, as with the law `SeveralPrey`.

    Args:
        levels: the levels from the bottom up. A list in place of a level holds species that compete
            for the level below, and are eaten alike by the one above. Each species takes the next
            number.
        vessel: a `Chemostat`, which is the default, a `Batch` or a `FedBatch`.
        feeds: the concentration in the feed, in mg/L, of each further substrate that a diet names,
            such as `"b"`. The default is 100 for each. A `Batch` has no default.

    Attributes:
        tiers: the numbers of the species on each trophic level, from the bottom up.

    Examples:
        >>> from debjax import Batch, DEBf, Monod
        >>> prey = Monod(mu_m=0.5, y_m=0.4, k=8)
        >>> predator = DEBf(mu_m=0.2, y_m=0.6, k=9, m=0.05, g=1)
        >>> list(Chain([prey, predator], Batch()).states())
        ['x0', 'x1', 'x2', 'e2']
    """

    levels: tuple[Level, ...]
    vessel: Vessel
    feeds: dict[str, Scalar | None]
    tiers: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        levels: Sequence[Level | Sequence[Level]],
        vessel: Vessel | None = None,
        feeds: Mapping[str, ArrayLike] | None = None,
    ):
        listed = levels if isinstance(levels, Sequence) else []
        groups = [one if isinstance(one, list | tuple) else [one] for one in listed]
        species: list[Any] = [level for group in groups for level in group]
        if not (groups and all(groups) and all(isinstance(level, Level) for level in species)):
            raise InputError("A chain needs a list of levels, such as [Monod(mu_m=0.5, ...)].")
        self.levels = tuple(species)
        self.tiers = numbered_tiers(groups)
        self.vessel = Chemostat() if vessel is None else vessel
        named = set()
        for i in range(1, len(species) + 1):
            named |= {food for food in self._diet(i) if isinstance(food, str)}
            if not all(isinstance(j, str) or 0 <= j <= len(species) for j in self._diet(i)):
                raise InputError(
                    f"level {i} cannot eat {list(self._diet(i))}. List levels from 0, the "
                    f"substrate, to {len(species)}."
                )
        for name in feeds or {}:
            require_known(name, named, "further substrate in any diet named", "feeds")
        unset = None if isinstance(self.vessel, Batch) else _FEED
        given = {name: (feeds or {}).get(name, unset) for name in sorted(named)}
        self.feeds = {k: None if value is None else as_float(value) for k, value in given.items()}

    def parameters(self) -> dict[str, Parameter]:
        found = self.vessel.parameters()
        for name, feed in self.feeds.items():
            if "x_r" in found and feed is not None:
                state = food_name(name)
                own = in_medium(feed, state, state)
                if not isinstance(self.vessel, Batch):
                    own = dataclasses.replace(own, meaning=f"{state} in the feed")
                found[f"x_r_{name}"] = own
        return found | self._gather(lambda i, level: level.parameters())

    def with_parameters(self, values: Mapping[str, ArrayLike]) -> Self:
        """Return a copy with some parameters replaced. A `Batch` takes `x_r` even if it had none.

        Args:
            values: the new values by name, each in its parameter's unit and shape.

        Raises:
            InputError: if a name is not a parameter.
        """
        return Model.with_parameters(self._with_medium(values), values)  # pyright: ignore[reportReturnType]

    def _with_medium(self, names: Collection[str]) -> Self:
        chain = self
        if not isinstance(self.vessel, Batch):
            return chain
        if "x_r" in names and self.vessel.x_r is None:
            chain = eqx.tree_at(lambda c: c.vessel.x_r, chain, as_float(math.nan), is_leaf=_is_none)
        for name, feed in self.feeds.items():
            if f"x_r_{name}" in names and feed is None:
                unset = as_float(math.nan)
                chain = eqx.tree_at(lambda c, k=name: c.feeds[k], chain, unset, is_leaf=_is_none)
        return chain

    def _medium_parameters(self) -> dict[str, str]:
        return {"x0": "x_r"} | {food_name(name): f"x_r_{name}" for name in self.feeds}

    def requirements(self) -> dict[str, Any]:
        return {
            f"in level {i}, {rule}": holds
            for i, level in enumerate(self.levels, 1)
            for rule, holds in level.requirements().items()
        }

    def states(self) -> dict[str, State]:
        states = self._gather(_level_states)
        in_order = sorted(states.items(), key=lambda item: item[1].hidden)
        further = {food_name(k): State(20.0, "mg/L", f"substrate {k}") for k in self.feeds}
        substrates = {"x0": State(20.0, "mg/L", "substrate"), **further}
        return {**substrates, **dict(in_order), **self.vessel.states()}

    def rates(self, t: Scalar, y: Values) -> Rates:
        own, food = self._split(y)
        offered = self._offered(y)
        eaten: dict[Food, Any] = dict.fromkeys(offered, 0.0)
        for i, level in enumerate(self.levels, 1):
            taken = level.consumption(food[i], own[i])
            diet = self._diet(i)
            for index, prey in enumerate(diet):
                if level.prey() is not None:
                    eaten[prey] += taken[index]
                elif len(diet) == 1:
                    eaten[prey] += taken
                else:  # competing species are eaten in proportion to their biomass
                    eaten[prey] += taken * share(offered[prey], food[i])
        dilution, inflow = self.vessel.exchange(y)
        rates: dict[str, Any] = {"x0": inflow - dilution * y["x0"] - eaten[0]}
        for name, feed in self.feeds.items():
            exchange = 0.0 if feed is None else dilution * (feed - offered[name])
            rates[food_name(name)] = exchange - eaten[name]
        for i, level in enumerate(self.levels, 1):
            changes = level.rates(food[i], own[i], dilution, eaten[i])
            rates |= {f"{name}{i}": change for name, change in changes.items()}
        return {**rates, **self.vessel.rates()}

    def medium(self) -> dict[str, ArrayLike] | None:
        """Return fresh medium, in which a substrate is NaN if a batch was not told of it."""
        substrates = {0: self.vessel.medium(), **self.feeds}
        fresh: dict[str, ArrayLike] = {
            food_name(food): math.nan if value is None else value
            for food, value in substrates.items()
        }
        for i, level in enumerate(self.levels, 1):
            if (own := level.medium()) is None:
                return None
            fresh |= {f"{name}{i}": value for name, value in own.items()}
        return fresh

    def individual(self, size: Array, y: Values) -> dict[str, Output]:
        food = self._split(y)[1]
        return self._gather(lambda i, level: level.individual(size, food[i]))

    def events(self, y: Values) -> Float[Array, " events"]:
        own = self._own(y)
        return jnp.concatenate([level.events(own[i]) for i, level in enumerate(self.levels, 1)])

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> dict[str, Array]:
        own = self._own(y)
        changed = {}
        first = 0  # the index in `which` of the level's first event
        for i, level in enumerate(self.levels, 1):
            last = first + len(level.events(own[i]))
            for name, value in level.after_event(own[i], which[first:last]).items():
                changed[f"{name}{i}"] = value
            first = last
        return changed

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        own, food = self._split(y)

        def outputs(i: int, level: Level) -> Mapping[str, Output]:
            biomass = {} if "x" in own[i] else {"x": Output(level.biomass(own[i]), "", "biomass")}
            return {**biomass, **level.outputs(food[i], own[i])}

        contents = {food_name(prey): value for prey, value in self._offered(y).items()}
        return {**self._gather(outputs), **self.vessel.outputs(y, contents)}

    def derived(self) -> dict[str, Output]:
        def derived(i: int, level: Level) -> Mapping[str, Output]:
            competes = any(i in tier and len(tier) > 1 for tier in self.tiers)
            least = None
            if competes and isinstance(self.vessel, ConstantVolume):
                least = level.break_even(self.vessel.dilution())
            if least is None:
                return level.derived()
            return {**level.derived(), "R_star": Output(least, "{food}", "break-even food")}

        return self._gather(derived)

    def equations(self) -> str:
        lines = [self.vessel.equations, f"    dx0/dt = D (x_r - x0){self._losses(0)}"]
        lines += [f"    dx0_{k}/dt = D (x_r_{k} - x0_{k}){self._losses(k)}" for k in self.feeds]
        for i, level in enumerate(self.levels, 1):
            lines += ["", f"Level {i}, {type(level).__name__}:"]
            food = " + ".join(map(food_name, self._diet(i)))
            for line in level.describe(self._losses(i)):
                line = line.replace("x@", f"({food})" if "+" in food else food)
                lines.append("    " + line.replace("#", str(i)).replace("@", str(i - 1)))
        return "\n".join(lines)

    def _diet(self, i: int) -> tuple[Food, ...]:
        """Return the foods of level `i`."""
        return self.levels[i - 1].prey() or tier_below(self.tiers, i)

    def _losses(self, prey: Food) -> str:
        """Write the terms of an equation for what the predators take of `prey`."""
        terms = []
        for i in range(1, len(self.levels) + 1):
            diet = self._diet(i)
            if prey in diet:
                terms.append(f" - its share of J{i} x{i}" if len(diet) > 1 else f" - J{i} x{i}")
        return "".join(terms)

    def _own(self, y: Values) -> dict[int, Values]:
        """Return each level's states under its own names, which carry no number."""
        return {
            i: {name: y[f"{name}{i}"] for name in _level_states(i, level)}
            for i, level in enumerate(self.levels, 1)
        }

    def _offered(self, y: Values) -> dict[Food, Scalar]:
        """Return the concentration of each substrate and of each level's biomass."""
        own = self._own(y)
        biomass = {i: level.biomass(own[i]) for i, level in enumerate(self.levels, 1)}
        return {food: y[food_name(food)] for food in (0, *self.feeds)} | biomass

    def _split(self, y: Values) -> tuple[dict[int, Values], dict[int, Array]]:
        """Return two dicts by level number: each level's own states, and the food that it sees."""
        offered = self._offered(y)
        food = {}
        for i, level in enumerate(self.levels, 1):
            each = [offered[prey] for prey in self._diet(i)]
            food[i] = sum(each[1:], each[0]) if level.prey() is None else jnp.stack(each)
        return self._own(y), food

    def _gather[T](self, describe: Callable[[int, Level], Mapping[str, T]]) -> dict[str, T]:
        """Merge what `describe` gives for each level, and add the level's number to each name."""
        return {
            f"{name}{i}": _numbered(described, i, self._diet(i)[0])
            for i, level in enumerate(self.levels, 1)
            for name, described in describe(i, level).items()
        }


def numbered_tiers(groups: Sequence[Sequence[Any]]) -> tuple[tuple[int, ...], ...]:
    """Number the species from 1, and return the numbers on each trophic level."""
    numbers = itertools.count(1)
    return tuple(tuple(next(numbers) for _ in group) for group in groups)


def tier_below(tiers: Sequence[tuple[int, ...]], species: int) -> tuple[int, ...]:
    """Return the numbers on the trophic level below a species, which are its default diet."""
    return next(below for below, own in zip([(0,), *tiers], tiers, strict=False) if species in own)


def _is_none(node: Any) -> bool:
    return node is None


def _level_states(i: int, level: Level) -> Mapping[str, State]:
    """Return the states of level `i`, with the default starting biomass for that level."""
    return level.states(_STARTING_BIOMASS.get(i, 1.0))


def _numbered(described: Any, i: int, food: Food) -> Any:
    """Copy a parameter, state or output of level `i`, with the number in its unit and meaning."""
    unit = _numbered_unit(described.unit, i, food)
    return dataclasses.replace(described, unit=unit, meaning=f"level {i}: {described.meaning}")


@functools.cache
def _numbered_unit(unit: str, i: int, food: Food) -> str:
    """Rewrite a level's unit in the chain's names, such as `{x}/{food}` as `{x2}/{x1}`."""
    unit = re.sub(r"\{(?!t\}|size\}|food\})([A-Za-z_]+)\}", rf"{{\g<1>{i}}}", unit)
    return unit.replace("{food}", f"{{{food_name(food)}}}")

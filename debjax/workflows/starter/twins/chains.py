"""Food chains as formulas. In a level's formulas, `#` stands for its number."""

import math

from debjax.models.chains.chain import Chain, tier_below
from debjax.models.chains.diet import Food, food_name, suffix
from debjax.models.chains.kinetics import DEBf, DEBfQuasi, Droop, MarrPirt, Monod, Pirt
from debjax.models.chains.level import KineticLevel
from debjax.models.chains.lumped import LAM, LumpedDEB, _bend
from debjax.models.chains.uptake import HollingI, HollingII, HollingIII, Ivlev, SeveralPrey
from debjax.models.chains.vessels import Batch, Chemostat, FedBatch
from debjax.models.stoichiometry.multi_reserve import MultiReserve
from debjax.models.stoichiometry.uptake import Complementary, Substitutable
from debjax.workflows.starter.twins.twin import TINY, Twin, cannot_write, needs_root

_GROWTH = {
    Monod: "mu_m# * f#",
    MarrPirt: "mu_m# * f# - m#",
    Pirt: "mu_m# * f# - m#",
    Droop: "mu_m# * g# * (1 - 1 / (y_m# * q#))",
    DEBf: "(mu_m# * e# - m#) / (1 + e# / g#)",
    DEBfQuasi: "(mu_m# * f# - m#) / (1 + f# / g#)",
    LumpedDEB: "(A# - m#) / (1 + f# / g#)",
}
_RESERVES = {Droop: {"q#": "J# - mu# * q#"}, DEBf: {"e#": "mu_m# * g# * (f# - e#)"}}
_DERIVED = {
    Pirt: {"y_G#": "y_m#", "M_P#": "m# / y_m#"},
    Droop: {"mu_prime#": "mu_m# * g#", "k_q#": "1 / y_m#"},
    DEBf: {"nu#": "mu_m# * g#"},
}
_DERIVED_OF_LUMPED = {
    "l_b#": "l_d# / 2^(1 / 3)",
    "v#": "mu_m# * g# * l_d# / lam",
    "I_A#": "mu_m# * l_d# / (lam * y_m#)",
}
# What a level with reserves becomes when `g` is infinite.
_WITHOUT_RESERVES = {Droop: "monod", DEBf: "marr-pirt"}
# In these, `@` stands for the food.
_RESPONSES = {
    HollingI: (
        "where(corner# < -1, @ / (2 * k#), "
        "where(corner# > 1, 1, 1 + 0.01 * (corner# - 1)^3 * (corner# + 3) / 16))"
    ),
    HollingII: "@ / (k# + @)",
    HollingIII: "(@ / k#)^hill# / (1 + (@ / k#)^hill#)",
    Ivlev: "-expm1(-log(2) * @ / k#)",
}


def chain_twin(chain: Chain) -> Twin:
    """Return the formulas of a food chain."""
    if type(chain.vessel) not in (Chemostat, Batch, FedBatch):
        raise cannot_write(f"its vessel, {type(chain.vessel).__name__}, has no formulas")
    flows = not isinstance(chain.vessel, Batch)
    twin = Twin()
    levels = [_Level(twin, chain, number, flows) for number in range(1, len(chain.levels) + 1)]
    eaten = [pair for level in levels for pair in level.write().items()]

    def losses(prey: Food) -> str:
        return "".join(f" - {term}" for food, term in eaten if food == prey)

    for substrate in (0, *chain.feeds):
        state = food_name(substrate)
        supply = f"D * ({state.replace('x0', 'x_r')} - {state})" if flows else ""
        rate = supply + losses(substrate)
        twin.rates[state] = rate.replace(" - ", "-", 1) if rate.startswith(" - ") else rate or "0"
    for level in levels:
        growth = "(mu# - D) * x#" if flows else "mu# * x#"
        twin.rates[f"x{level.number}"] = level.numbered(growth) + losses(level.number)
    if isinstance(chain.vessel, FedBatch):
        twin.rates["V"] = "F - F_out"
        twin.let("D", "F / V")
        for food in (0, *chain.feeds, *(level.number for level in levels)):
            twin.let(f"total_{food_name(food)}", f"{food_name(food)} * V")
    return twin


class _Level:
    """Writes the formulas of one level into the `twin`."""

    def __init__(self, twin: Twin, chain: Chain, number: int, flows: bool):
        self.twin = twin
        self.number = number
        self.flows = flows
        self.level = chain.levels[number - 1]
        self.diet = list(self.level.prey() or tier_below(chain.tiers, number))
        competes = any(number in tier and len(tier) > 1 for tier in chain.tiers)
        self.breaks_even = competes and not isinstance(chain.vessel, FedBatch)

    def numbered(self, text: str) -> str:
        return text.replace("#", str(self.number))

    def let(self, name: str, formula: str, meaning: str = "", unit: str = "") -> str:
        meaning = meaning and f"level #: {meaning}"
        return self.twin.let(*map(self.numbered, (name, formula, meaning, unit)))

    def add(self, table: dict[str, str], formulas: dict[str, str]) -> None:
        table.update({self.numbered(k): self.numbered(text) for k, text in formulas.items()})

    def write(self) -> dict[Food, str]:
        """Write all but the rate of the biomass, and return the level's consumption by food."""
        level, kind = self.level, type(self.level)
        if isinstance(level, MultiReserve):
            return self._one_reserve()
        if kind not in _GROWTH or not isinstance(level, KineticLevel):
            raise cannot_write(f"level {self.number}, {kind.__name__}, has no formulas")
        if kind in _WITHOUT_RESERVES and math.isinf(level.parameters()["g"].value):
            raise cannot_write(
                f"with g{self.number} = inf, level {self.number} has no reserves. Write it out as "
                f'"{_WITHOUT_RESERVES[kind]}", which it then equals'
            )
        shares = self._response(level)
        if kind is LumpedDEB:
            self._assimilation()
        self.let("mu#", _GROWTH[kind])
        self.let("J#", "A# / y_m#" if kind is LumpedDEB else "mu_m# / y_m# * f#")
        self.add(self.twin.rates, _RESERVES.get(kind, {}))
        usual = {"I_m#": "mu_m# / y_m#", **_DERIVED.get(kind, {})}
        self.add(self.twin.derived, _DERIVED_OF_LUMPED if kind is LumpedDEB else usual)
        if self.breaks_even and type(level.law) is HollingII and kind is not LumpedDEB:
            self._break_even()
        consumption = {}
        for food, share in zip(self.diet, shares, strict=True):
            name, uptake = food_name(food), "J#"
            if share != "1":
                unit = f"{{{name}}}/{{x#}}/{{t}}"
                uptake = self.let(f"J#_{name}", f"J# * {share}", f"uptake of {name}", unit)
            consumption[food] = self.numbered(f"{uptake} * x#")
        return consumption

    def _response(self, level: KineticLevel) -> list[str]:
        """Write the functional response `f`, and return each food's share of the uptake `J`."""
        law, foods = level.law, [*map(food_name, self.diet)]
        if type(law) in _RESPONSES:
            food = foods[0]
            if len(foods) > 1:
                food = self.let("food#", " + ".join(foods), "all its prey", f"{{{food}}}")
            if type(law) is HollingI:
                meaning = "distance from the corner, which is rounded between -1 and 1"
                self.let("corner#", f"({food} / (2 * k#) - 1) / 0.01", meaning)
            self.let("f#", _RESPONSES[type(law)].replace("@", food))
            return ["1"] if len(foods) == 1 else [f"{x} / ({food} + {TINY})" for x in foods]

        scaled = [
            self.let(f"u#_{x}", f"{x} / k{suffix(i)}#", f"{x} over its half saturation")
            for i, x in enumerate(foods)
        ]
        total = " + ".join(scaled)
        if type(law) is Complementary:
            unit = self.twin.complementary(self.numbered("SU#"), scaled, " and ".join(foods))
            self.let("f#", f"{unit} / (1 + {unit})")
            return ["1", *(f"c{suffix(i)}#" for i in range(1, len(foods)))]
        if type(law) is Substitutable:
            self.let("f#", f"({' + '.join(_weighted('w', scaled))}) / (1 + {total})")
            return [f"{used} / ({total} + {TINY})" for used in _weighted("c", scaled)]
        if type(law) is not SeveralPrey:
            raise cannot_write(f"the response {type(law).__name__} has no formula")
        if law.switching is not None:
            preferences = " + ".join(f"{u}^s#" for u in scaled)
            scaled = [
                self.let(
                    f"p#_{x}", f"{u}^(1 + s#) / ({preferences} + {TINY})", f"{u}, if it switches"
                )
                for x, u in zip(foods, scaled, strict=True)
            ]
        intakes = _weighted("c", scaled)
        value = " + ".join(_weighted("w", intakes))
        self.let("f#", f"({value}) / (1 + {' + '.join(scaled)})")
        return ["1"] if len(foods) == 1 else [f"{one} / ({value} + {TINY})" for one in intakes]

    def _assimilation(self) -> None:
        """Write what a unit of lumped DEB cells gains before maintenance."""
        meaning = "log(2) / (3 (1 - 2^(-1/3))), a constant of the cells' stable lengths"
        self.twin.let("lam", repr(LAM), meaning)
        self.let("w#", "mu_m# * f# - lam * m#", "surplus; cells divide if it is above 0", "1/{t}")
        self.let("c#", "m# * log(2) / 3", "scaled maintenance", "1/{t}")
        meaning = "distance from w# = 0, where a corner is rounded between -1 and 1"
        self.let("z#", f"w# / (0.01 * c# + {TINY})", meaning)
        powers = [*(f" * z#^{power}" for power in range(6, 1, -1)), " * z#", ""]
        terms = (f"{factor:.12g}{power}" for factor, power in zip(_bend(), powers, strict=True))
        rounded = " + ".join(terms).replace("+ -", "- ")
        dividing = "where(c# > 0, c# / log1p(c# / w#), w# + c# / 2)"
        formula = f"where(z# >= 1, m# + {dividing}, where(z# > -1, m# + c# * ({rounded}), "
        self.let("A#", formula + "mu_m# * f# / lam))", "assimilation", "1/{t}")

    def _break_even(self) -> None:
        """Write the food at which growth makes up for dilution, with Holling's type II response."""
        known = self.level.parameters()
        losses = ["D"] if self.flows else []
        if "m" in known:
            losses.append("m#")
        if not losses:
            return
        reserve = ["D / g#"] if self.flows and "g" in known else []
        spare = " - ".join(["mu_m#", *losses, *reserve])
        needed = losses[0] if len(losses) == 1 else f"({' + '.join(losses)})"
        formula = f"where({spare} > 0, k# * {needed} / ({spare}), inf)"
        self.add(self.twin.derived, {"R_star#": formula})

    def _one_reserve(self) -> dict[Food, str]:
        """Write a level of the kind with a reserve for each nutrient, if it has one nutrient."""
        if len(self.diet) > 1:
            raise needs_root()
        food = food_name(self.diet[0])
        self.let("J#", f"j_Am# * {food} / (k# + {food})")
        self.let("mu#", "(k_E# * m# - y_EV# * k_M#) / (m# + y_EV#)")
        self.let("q#", "y_EV# + m#")
        lost = "(1 - reuse#) * y_EV# * k_M# * x#" + (" - D * z#" if self.flows else "")
        self.add(self.twin.rates, {"m#": "J# - k_E# * m#", "z#": lost})
        self.add(self.twin.derived, {"Y#": "1 / y_EV#", "j_M#": "y_EV# * k_M#"})
        return {self.diet[0]: self.numbered("(J# - reuse# * y_EV# * k_M#) * x#")}


def _weighted(parameter: str, terms: list[str]) -> list[str]:
    """Multiply each food's term by its own `parameter`, which is 1 for the first food."""
    return [f"{parameter}{suffix(i)}# * {term}" if i else term for i, term in enumerate(terms)]

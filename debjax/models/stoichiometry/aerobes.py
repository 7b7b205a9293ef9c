"""Aerobic microbes with one reserve, whose fluxes follow from the balances of the elements."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from debjax.errors import InputError
from debjax.models.parameters import Scalar, as_float, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values, values_of
from debjax.models.stoichiometry.compounds import composition
from debjax.models.stoichiometry.macrochemistry import UNKNOWN, Macrochemistry
from debjax.models.stoichiometry.reserves import Reserve
from debjax.models.stoichiometry.synthesis import complementary

_BUDGET = """\
dm_E/dt = j_EA - k_E m_E,   r = (k_E m_E - k_M / y_VE) / (m_E + 1 / y_VE),   dV/dt = (r - D) V

The fluxes j of substrate X, carbon dioxide C, water H, oxygen O, ammonia N, reserve E and
structure V follow from the balances of C, H, O and N in five transformations:

    X is burnt          at (1 / y_EX - 1) j_EA
    X becomes E         at j_EA
    E is burnt          at k_M / y_VE for maintenance, and at (1 / y_VE - 1) r for growth
    E becomes V         at r"""


def _index(default: float, meaning: str) -> Any:
    return parameter(default, "", meaning, known=True)


class Aerobe(Model):
    """The budget and the chemistry. Substrate and biomass are in C-moles."""

    j_EAm: Scalar = parameter(1.2, "1/{t}", "greatest assimilation rate")
    y_EX: Scalar = parameter(0.8, "", "reserve made per substrate", domain="fraction")
    y_VE: Scalar = parameter(0.8, "", "structure made per reserve", domain="fraction")
    k_M: Scalar = parameter(0.01, "1/{t}", "maintenance rate coefficient")
    k_E: Scalar = parameter(2.0, "1/{t}", "reserve turnover rate", domain="positive")
    n_HE: Scalar = _index(1.8, "H per C in the reserve")
    n_OE: Scalar = _index(0.3, "O per C in the reserve")
    n_NE: Scalar = _index(0.3, "N per C in the reserve")
    n_HV: Scalar = _index(1.8, "H per C in the structure")
    n_OV: Scalar = _index(0.5, "O per C in the structure")
    n_NV: Scalar = _index(0.1, "N per C in the structure")
    D: Scalar = parameter(0.1, "1/{t}", "dilution rate", known=True)

    substrate: eqx.AbstractVar[str]  # pyright: ignore[reportGeneralTypeIssues]

    def chemistry(self) -> Macrochemistry:
        """The seven compounds and the five transformations."""
        food, minerals = composition(self.substrate), dict.fromkeys("HON", UNKNOWN)
        burnt = {"C": UNKNOWN, **minerals}
        return Macrochemistry(
            {
                "X": {element: amount / food["C"] for element, amount in food.items()},
                "C": "CO2",
                "H": "H2O",
                "O": "O2",
                "N": "NH3",
                "E": {"C": 1.0, "H": self.n_HE, "O": self.n_OE, "N": self.n_NE},
                "V": {"C": 1.0, "H": self.n_HV, "O": self.n_OV, "N": self.n_NV},
            },
            {
                "catabolic assimilation": {"X": -1, **burnt},
                "anabolic assimilation": {"X": -1, "E": 1, **minerals},
                "maintenance": {"E": -1, **burnt},
                "catabolic growth": {"E": -1, **burnt},
                "anabolic growth": {"E": -1, "V": 1, **minerals},
            },
        )

    def metabolism(self, j_EA: Scalar, m_E: Scalar) -> dict[str, Output]:
        """The growth rate and the chemistry's outputs, per C-mole of structure."""
        reserve = Reserve(m_E, self.k_E, self.k_M / self.y_VE, 1 / self.y_VE)
        r = reserve.growth()
        rates = {
            "catabolic assimilation": (1 / self.y_EX - 1) * j_EA,
            "anabolic assimilation": j_EA,
            "maintenance": reserve.maintenance,
            "catabolic growth": (reserve.cost - 1) * r,
            "anabolic growth": r,
        }
        return {
            "r": Output(r, "1/{t}", "specific growth rate"),
            "j_EA": Output(j_EA, "1/{t}", "assimilation rate"),
            **self.chemistry().outputs(rates, "X", {"V": 1.0, "E": m_E}),
        }

    def balanced_growth(self, r: ArrayLike) -> dict[str, Any]:
        """`m_E` and the outputs of cells that keep growing at `r`; NaN above `r_max`."""
        r = as_float(r)
        possible = (r <= self._fastest() * (1 + 1e-8)) & (r >= -self.k_M)
        m_E = jnp.where(possible, (r + self.k_M) / (self.y_VE * (self.k_E - r)), jnp.nan)
        return {"m_E": m_E} | values_of(self.metabolism(self.k_E * m_E, m_E))

    def requirements(self) -> Mapping[str, Any]:
        return {"y_EX and y_VE above 0": (self.y_EX > 0) & (self.y_VE > 0)}

    def derived(self) -> Mapping[str, Output]:
        whole = self.y_EX * self.y_VE
        return {
            "r_max": Output(self._fastest(), "1/{t}", "greatest growth rate"),
            "y_VX": Output(whole, "", "yield of structure on substrate, before maintenance"),
            "j_XM": Output(self.k_M / whole, "1/{t}", "substrate for maintenance, per structure"),
        }

    def _fastest(self) -> Scalar:
        full = self.j_EAm / self.k_E
        return Reserve(full, self.k_E, self.k_M / self.y_VE, 1 / self.y_VE).growth()

    def _biomass_states(self, structure: float) -> dict[str, State]:
        return {
            "V": State(structure, "mM", "structure"),
            "m_E": State(self.j_EAm / self.k_E / 2, "", "reserve density", hidden=True),
        }

    def _outputs(self, j_EA: Scalar, y: Values) -> dict[str, Output]:
        whole = Output(y["V"] * (1 + y["m_E"]), "{V}", "biomass: structure and reserve")
        return {"W": whole, **self.metabolism(j_EA, y["m_E"])}

    def _biomass_rates(self, j: Mapping[str, Scalar], y: Values) -> dict[str, Scalar]:
        return {"V": (j["r"] - self.D) * y["V"], "m_E": j["j_EA"] - self.k_E * y["m_E"]}


class Heterotroph(Aerobe):
    """An aerobic microbe in a chemostat, limited by one carbon substrate.

    Attributes:
        substrate: its formula, in C, H, O and N. Its concentration is in C-moles.
    """

    K_X: Scalar = parameter(1.0, "{X}", "half-saturation constant", domain="positive")
    X_r: Scalar = parameter(100.0, "{X}", "substrate in the feed", known=True)
    substrate: str = eqx.field(default="C6H12O6", static=True)

    duration: ClassVar[float] = 60.0

    def __check_init__(self) -> None:
        elements = composition(self.substrate).keys()
        if "C" not in elements or elements - {*"CHON"}:
            raise InputError(
                f'the substrate must hold C, and besides only H, O and N, as "C3H8O3" does; not '
                f'"{self.substrate}".'
            )

    def states(self) -> Mapping[str, State]:
        return {"X": State(self.X_r, "mM", "substrate, as carbon"), **self._biomass_states(1.0)}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        return self._outputs(self.j_EAm * y["X"] / (self.K_X + y["X"]), y)

    def rates(self, t: Scalar, y: Values) -> Rates:
        j = values_of(self.outputs(t, y))
        return {"X": self.D * (self.X_r - y["X"]) + j["j_X"] * y["V"], **self._biomass_rates(j, y)}

    def equations(self) -> str:
        return f"dX/dt = D (X_r - X) + j_X V,   j_EA = j_EAm X / (K_X + X)\n{_BUDGET}"


class Methanotroph(Aerobe):
    """A microbe on methane, oxygen and ammonia, in a chemostat through which gas is bubbled.

    The budget is that of Kooijman, Andersen and Kooi (2004). The half-saturation constants and
    the vessel's numbers are illustrative.

    Examples:
        >>> round(float(Methanotroph().balanced_growth(0.3)["j_O"]), 6)
        -0.728695
    """

    K_X: Scalar = parameter(0.02, "{X}", "half saturation for methane", domain="positive")
    K_O: Scalar = parameter(0.005, "{O}", "half saturation for oxygen", domain="positive")
    K_N: Scalar = parameter(0.02, "{N}", "half saturation for ammonia", domain="positive")
    k_La: Scalar = parameter(20.0, "1/{t}", "gas transfer coefficient", known=True)
    X_s: Scalar = parameter(0.3, "{X}", "methane in balance with the gas", known=True)
    O_s: Scalar = parameter(0.6, "{O}", "oxygen in balance with the gas", known=True)
    C_s: Scalar = parameter(0.01, "{C}", "carbon dioxide in balance with the gas", known=True)
    N_r: Scalar = parameter(5.0, "{N}", "ammonia in the feed", known=True)

    substrate: ClassVar[str] = "CH4"  # pyright: ignore[reportIncompatibleVariableOverride]
    duration: ClassVar[float] = 60.0

    def states(self) -> Mapping[str, State]:
        return {
            "X": State(self.X_s, "mM", "dissolved methane"),
            "C": State(self.C_s, "mM", "dissolved carbon dioxide"),
            "O": State(self.O_s, "mM", "dissolved oxygen"),
            "N": State(self.N_r, "mM", "ammonia"),
            **self._biomass_states(0.5),
        }

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        scaled = [y["X"] / self.K_X, y["O"] / self.K_O, y["N"] / self.K_N]
        return self._outputs(complementary(scaled, self.j_EAm), y)

    def rates(self, t: Scalar, y: Values) -> Rates:
        j = values_of(self.outputs(t, y))
        saturated = {"X": self.X_s, "C": self.C_s, "O": self.O_s}
        supply = {k: self.k_La * (level - y[k]) for k, level in saturated.items()}
        supply["N"] = self.D * self.N_r
        rates = {k: gain - self.D * y[k] + j[f"j_{k}"] * y["V"] for k, gain in supply.items()}
        return rates | self._biomass_rates(j, y)

    def equations(self) -> str:
        return (
            "dX/dt = k_La (X_s - X) - D X + j_X V,  and the same for C and O\n"
            "dN/dt = D (N_r - N) + j_N V\n"
            "j_EA = j_EAm SU / (1 + SU), the complementary unit of X / K_X, O / K_O and N / K_N\n"
            f"{_BUDGET}"
        )

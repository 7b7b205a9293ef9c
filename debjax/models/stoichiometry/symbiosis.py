"""The autotroph and heterotroph of Kooijman, Andersen and Kooi (2004), in a chemostat."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from debjax.errors import require_known
from debjax.models.parameters import Scalar, given, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.stoichiometry.reserves import Reserve, joint_growth
from debjax.models.stoichiometry.synthesis import complementary, share


def _ratio(default: float, meaning: str, domain: Any = "positive") -> Any:
    """Declare a parameter without a unit that is seldom estimated, such as a yield."""
    return parameter(default, "", meaning, domain=domain, known=True)


def _encounter(default: float, food: str, known: bool = True) -> Any:
    """Declare the rate at which the heterotroph encounters one of its foods."""
    return parameter(default, "1/{V_H}/{t}", f"rate of encounter with {food}", known=known)


class Symbiosis(Model):
    """An autotroph V_A with reserves of nitrogen and carbohydrate, and a heterotroph V_H.

    The heterotroph eats the substrate X, the autotroph, and ammonia X_N with carbohydrate X_C.

    For i = N, C, with j_NA = j_ENAm X_N / (K_N + X_N) and j_CA = j_ECAm:
        G_i = (m_i (k_EA - r_A) - j_EiM) / y_EiV,   R_i = y_EiV (G_i - r_A)
        dm_i/dt = j_iA - k_EA m_i + kappa_i R_i
    r_A = SU(G_N, G_C), or with growth = "nitrogen-limited", r_A = G_N

    a_X = y_EX b_X X,   a_V = y_EVA b_V V_A,   S = a_X + a_V + a_E
    a_E = SU(y_EEN (m_N b_V V_A + b_N X_N), y_EEC (m_C b_V V_A + b_C X_C))
    theta = 1 / (1 + S^2 / (a_X j_Xm + a_V j_Vm + a_E j_Em)),   j_EA = theta S
    dm_E/dt = j_EA - k_EH m_E,   r_H = (k_EH m_E - j_EM) / (m_E + y_EV)

    dX/dt   = h (X_r - X) - theta b_X X V_H
    dX_C/dt = -h X_C + (1 - kappa_C) R_C V_A + theta (m_C b_V V_A - a_E / y_EEC) V_H
    dV_A/dt = (r_A - h - theta b_V V_H) V_A,   dV_H/dt = (r_H - h) V_H
    X_N takes up the difference, so that all nitrogen T obeys dT/dt = h (N_r + n_NX X_r - T).
    """

    h: Scalar = given(0.05, "1/{t}", "throughput rate")
    X_r: Scalar = parameter(100.0, "{X}", "substrate in the feed", known=True)
    N_r: Scalar = parameter(0.001, "{X_N}", "ammonia in the feed", known=True)
    k_EA: Scalar = parameter(0.3, "1/{t}", "reserve turnover of the autotroph")
    k_EH: Scalar = parameter(0.2, "1/{t}", "reserve turnover of the heterotroph")
    j_ENM: Scalar = given(0.001, "1/{t}", "nitrogen for the autotroph's maintenance")
    j_ECM: Scalar = given(0.01, "1/{t}", "carbohydrate for the autotroph's maintenance")
    j_EM: Scalar = parameter(0.01, "1/{t}", "reserve for the heterotroph's maintenance")
    j_ENAm: Scalar = parameter(0.1, "1/{t}", "greatest uptake of nitrogen")
    j_ECAm: Scalar = parameter(1.0, "1/{t}", "fixation of carbon")
    j_Xm: Scalar = given(1.0, "1/{t}", "greatest assimilation from the substrate")
    j_Vm: Scalar = given(0.5, "1/{t}", "greatest assimilation from the autotroph's structure")
    j_Em: Scalar = given(0.5, "1/{t}", "greatest assimilation from ammonia and carbohydrate")
    K_N: Scalar = parameter(0.1, "{X_N}", "half saturation", domain="positive", known=True)
    b_X: Scalar = _encounter(0.05, "the substrate", known=False)
    b_V: Scalar = _encounter(0.0001, "the autotroph")
    b_N: Scalar = _encounter(0.01, "ammonia")
    b_C: Scalar = _encounter(0.001, "carbohydrate")
    y_EX: Scalar = parameter(0.5, "", "reserve made per substrate")
    y_EVA: Scalar = _ratio(0.4, "reserve made per structure of the autotroph", "non-negative")
    y_EEN: Scalar = _ratio(0.15, "reserve made per nitrogen", "non-negative")
    y_EEC: Scalar = _ratio(0.6, "reserve made per carbohydrate")
    y_EV: Scalar = _ratio(1.2, "reserve spent per structure of the heterotroph")
    y_ENV: Scalar = _ratio(0.1, "nitrogen spent per structure of the autotroph")
    y_ECV: Scalar = _ratio(1.5, "carbohydrate spent per structure of the autotroph")
    n_NX: Scalar = _ratio(0.2, "N per C in the substrate", "non-negative")
    n_NE: Scalar = _ratio(0.2, "N per C in the heterotroph's reserve", "non-negative")
    n_NVA: Scalar = _ratio(0.1, "N per C in the autotroph's structure", "non-negative")
    n_NVH: Scalar = _ratio(0.2, "N per C in the heterotroph's structure", "non-negative")
    kappa_N: Scalar = _ratio(0.7, "share of rejected nitrogen that is kept", "fraction")
    kappa_C: Scalar = _ratio(0.9, "share of rejected carbohydrate that is kept", "fraction")
    growth: str = eqx.field(default="two-reserve", static=True)

    duration: ClassVar[float] = 200.0

    def __check_init__(self) -> None:
        require_known(str(self.growth), ("two-reserve", "nitrogen-limited"), "growth law")

    def states(self) -> Mapping[str, State]:
        return {
            "X": State(10.0, "mM", "substrate"),
            "X_N": State(0.01, "mM", "ammonia"),
            "X_C": State(100.0, "mM", "dissolved carbohydrate"),
            "V_A": State(50.0, "mM", "structure of the autotroph"),
            "m_N": State(0.03, "", "its nitrogen reserve density", hidden=True),
            "m_C": State(10.0, "", "its carbohydrate reserve density", hidden=True),
            "V_H": State(15.0, "mM", "structure of the heterotroph"),
            "m_E": State(0.4, "", "its reserve density", hidden=True),
        }

    def constraints(self, y: Values) -> Mapping[str, Scalar]:
        if self.growth == "two-reserve":
            return {}
        nitrogen, carbon = self._reserves(y)
        rule = 'carbohydrate to spare, as growth = "nitrogen-limited" takes it'
        return {rule: jnp.where(y["V_A"] > 0, carbon.growth() - nitrogen.growth(), 1.0)}

    def rates(self, t: Scalar, y: Values) -> Rates:
        nitrogen, carbon = self._reserves(y)
        r_A, r_H = self._growth(y)
        j_NA = self.j_ENAm * y["X_N"] / (self.K_N + y["X_N"])
        drain_N = nitrogen.drain(r_A, self.kappa_N)
        drain_C = carbon.drain(r_A, self.kappa_C)
        j_EA, j_X, j_V, j_C = self._feeding(y)
        # The heterotroph releases the nitrogen that it eats and does not keep.
        released = j_V * (self.n_NVA + y["m_N"]) + j_X * self.n_NX - self.n_NVH * r_H
        released += self.n_NE * ((self.k_EH - r_H) * y["m_E"] - j_EA)
        return {
            "X": self.h * (self.X_r - y["X"]) - j_X * y["V_H"],
            "X_N": self.h * (self.N_r - y["X_N"])
            + (drain_N - self.n_NVA * r_A - j_NA) * y["V_A"]
            + released * y["V_H"],
            "X_C": -self.h * y["X_C"]
            + (1 - self.kappa_C) * carbon.rejected(r_A) * y["V_A"]
            + (y["m_C"] * j_V - j_C) * y["V_H"],
            "V_A": (r_A - self.h) * y["V_A"] - j_V * y["V_H"],
            "m_N": j_NA - drain_N - r_A * y["m_N"],
            "m_C": self.j_ECAm - drain_C - r_A * y["m_C"],
            "V_H": (r_H - self.h) * y["V_H"],
            "m_E": j_EA - self.k_EH * y["m_E"],
        }

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"X": self.X_r, "X_N": self.N_r, "X_C": 0.0, "V_A": 0.0, "V_H": 0.0}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        r_A, r_H = self._growth(y)
        j_EA, j_X, j_V, _ = self._feeding(y)
        total = self.n_NX * y["X"] + y["X_N"] + (self.n_NVA + y["m_N"]) * y["V_A"]
        total += (self.n_NVH + self.n_NE * y["m_E"]) * y["V_H"]
        return {
            "r_A": Output(r_A, "1/{t}", "growth rate of the autotroph"),
            "r_H": Output(r_H, "1/{t}", "growth rate of the heterotroph"),
            "j_EA": Output(j_EA, "1/{t}", "assimilation by the heterotroph"),
            "j_X": Output(j_X, "1/{t}", "its feeding on the substrate"),
            "j_V": Output(j_V, "1/{t}", "its feeding on the autotroph"),
            "ratio": Output(share(y["V_A"], y["V_H"], jnp.inf), "", "V_A / V_H"),
            "T": Output(total, "{X_N}", "total nitrogen"),
        }

    def _reserves(self, y: Values) -> tuple[Reserve, Reserve]:
        """Return the autotroph's reserves of nitrogen and of carbohydrate."""
        return (
            Reserve(y["m_N"], self.k_EA, self.j_ENM, self.y_ENV),
            Reserve(y["m_C"], self.k_EA, self.j_ECM, self.y_ECV),
        )

    def _growth(self, y: Values) -> tuple[Scalar, Scalar]:
        """Return the specific growth rates of the autotroph and of the heterotroph."""
        limiting = self._reserves(y)[: 2 if self.growth == "two-reserve" else 1]
        return joint_growth(limiting), Reserve(y["m_E"], self.k_EH, self.j_EM, self.y_EV).growth()

    def _feeding(self, y: Values) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """Return the heterotroph's rates per unit of its structure.

        They are its assimilation, and its use of substrate, of the autotroph and of carbohydrate.
        """
        encountered = self.b_V * y["V_A"]
        a_X = self.y_EX * self.b_X * y["X"]
        a_V = self.y_EVA * encountered
        a_E = complementary(
            [
                self.y_EEN * (y["m_N"] * encountered + self.b_N * y["X_N"]),
                self.y_EEC * (y["m_C"] * encountered + self.b_C * y["X_C"]),
            ]
        )
        total = a_X + a_V + a_E
        capacity = share(a_X * self.j_Xm + a_V * self.j_Vm + a_E * self.j_Em, total, 1.0)
        theta = capacity / (capacity + total)
        return (
            theta * total,
            theta * self.b_X * y["X"],
            theta * encountered,
            theta * a_E / self.y_EEC,
        )

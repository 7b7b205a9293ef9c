"""The unstructured rotifer chemostat of McNair, Boraas and Seale (1998)."""

from jaxtyping import ArrayLike

from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, State, Values

_EQUATIONS = """\
Rotifers R on algae A that are supplied and do not grow:

dA/dt = D (A_0 - A) - I A R / (K + A)
dR/dt = Y I A R / (K + A) - (rho + D) R

The defaults are illustrative. They start at the equilibrium for D = 0.05."""


class MonodHerbert(Model):
    r"""Rotifers in a chemostat, feeding on algae that are supplied and do not grow.

    .. math::

        \frac{dA}{dt} &= D (A_0 - A) - \frac{I A R}{K + A} \\
        \frac{dR}{dt} &= \frac{Y I A R}{K + A} - (\rho + D) R

    The states are the algal mass `A` and the rotifer mass `R`, in µg/mL. The output `mu` is the
    rotifers' specific growth rate. This is the unstructured model of McNair, Boraas and Seale
    (1998). The defaults are illustrative, and the states start at the equilibrium for `D = 0.05`.
    Every argument is a scalar.

    Args:
        D: the dilution rate, in 1/h.
        A_0: the algae in the feed, in µg/mL.
        I: the maximum ingestion rate, in µg of algae per µg of rotifers per hour.
        K: the half-saturation constant, in µg/mL.
        Y: the yield, in µg of rotifers per µg of algae.
        rho: the metabolic loss rate, in 1/h.
    """

    D: Scalar = parameter(0.02, "1/{t}", "dilution rate", known=True)
    A_0: Scalar = parameter(75.0, "{A}", "algae in the feed", known=True)
    I: Scalar = parameter(0.3, "{A}/{R}/{t}", "maximum ingestion rate")  # noqa: E741
    K: Scalar = parameter(2.0, "{A}", "half-saturation constant", domain="positive")
    Y: Scalar = parameter(0.47, "{R}/{A}", "yield")
    rho: Scalar = parameter(0.034, "1/{t}", "metabolic loss rate")

    def states(self) -> dict[str, State]:
        return {
            "A": State(2.947368421, "ug/mL", "algal mass"),
            "R": State(20.15758145, "ug/mL", "rotifer mass"),
        }

    def rates(self, t: Scalar, y: Values) -> dict[str, Scalar]:
        eaten = self._ingestion(y) * y["R"]
        return {
            "A": self.D * (self.A_0 - y["A"]) - eaten,
            "R": self.Y * eaten - (self.rho + self.D) * y["R"],
        }

    def medium(self) -> dict[str, ArrayLike]:
        return {"A": self.A_0, "R": 0.0}

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        growth = self.Y * self._ingestion(y) - self.rho
        return {"mu": Output(growth, "1/{t}", "specific growth rate")}

    def equations(self) -> str:
        # A subclass may change the rates, so it is described by its own docstring.
        return _EQUATIONS if type(self) is MonodHerbert else super().equations()

    def _ingestion(self, y: Values) -> Scalar:
        """Return the algae eaten per unit of rotifer mass and time."""
        return self.I * y["A"] / (self.K + y["A"])


ENTRIES = {
    "monod-herbert": Entry("rotifers on supplied algae, without size structure", MonodHerbert, {})
}

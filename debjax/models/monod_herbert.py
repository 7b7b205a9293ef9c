"""The unstructured rotifer chemostat of McNair, Boraas and Seale (1998)."""

from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, State, Values


class MonodHerbert(Model):
    """Rotifers R on algae A that are supplied and do not grow:

    dA/dt = D (A_0 - A) - I A R / (K + A)
    dR/dt = Y I A R / (K + A) - (rho + D) R

    The defaults are illustrative. They start at the equilibrium for D = 0.05.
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

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        growth = self.Y * self._ingestion(y) - self.rho
        return {"mu": Output(growth, "1/{t}", "specific growth rate")}

    def _ingestion(self, y: Values) -> Scalar:
        return self.I * y["A"] / (self.K + y["A"])


ENTRIES = {
    "monod-herbert": Entry("rotifers on supplied algae, without size structure", MonodHerbert, {})
}

"""Prey and predators on the slow time scale of births and deaths.

This is equation (2.2.5) in chapter I of Metz and Diekmann (1986).
"""

from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, State, Values


class PredatorPrey(Model):
    """Prey x and predators p, whose searching and handling are always at equilibrium:

    dx/dt = r x - F p
    dp/dt = h F p - c p,  F = a x / (1 + a b x)
    """

    a: Scalar = parameter(1.0, "1/{p}/{t}", "search rate")
    b: Scalar = parameter(1.0, "{t}*{p}/{x}", "mean handling time", known=True)
    r: Scalar = parameter(0.1, "1/{t}", "growth rate of the prey")
    c: Scalar = parameter(0.02, "1/{t}", "loss rate of the predators")
    h: Scalar = parameter(0.2, "{p}/{x}", "predators made from a prey")

    def states(self) -> dict[str, State]:
        return {"x": State(0.15, "1/L", "prey"), "p": State(0.1, "1/L", "predators")}

    def rates(self, t: Scalar, y: Values) -> dict[str, Scalar]:
        eaten = self._response(y) * y["p"]
        return {"x": self.r * y["x"] - eaten, "p": self.h * eaten - self.c * y["p"]}

    def outputs(self, t: Scalar, y: Values) -> dict[str, Output]:
        return {"F": Output(self._response(y), "{x}/{p}/{t}", "prey caught by one predator")}

    def _response(self, y: Values) -> Scalar:
        """Return `F`, the prey that one predator catches per unit of time."""
        return self.a * y["x"] / (1 + self.a * self.b * y["x"])

"""The chain of Kooi, Poggiale and Auger (1998) with a fast prey, and its aggregations."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.errors import require_known
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.numerics.continuity import continuous

_REDUCTIONS = {
    "none": "",
    "exact": "x0 = S - x1 / y1 - x2 / (y1 y2) takes the place of the first equation.",
    "order0": "x0 = 0 and x1 = y1 S - x2 / y2 take the place of the first two equations.",
    "order1": "x1 is at the stable root of dx1/dt = 0, and x0 = S - x1 / y1 - x2 / (y1 y2).",
}
_EQUATIONS = """\
dx0/dt = D (x_r - x0) - mu1 x0 x1 / (y1 eps k1)
dx1/dt = mu1 x0 x1 / (eps k1) - mu2 phi x2 / y2 - D x1
dx2/dt = (mu2 phi - D) x2,   phi = {phi}
The total S = x0 + x1 / y1 + x2 / (y1 y2) obeys dS/dt = D (x_r - S).
"""


class FastSlowChain(Model):
    """A resource `x0`, a fast prey `x1` and a slow predator `x2`, in a chemostat.

    Every reduction starts from all three concentrations, and gives all three as outputs.

    Attributes:
        response: the predator's functional response, `"hyperbolic"` or `"linear"`.
        reduction: `"none"` keeps all three equations. `"exact"` replaces the resource by the total
            mass. `"order0"` and `"order1"` also put the prey at its equilibrium.
    """

    D: Scalar = parameter(0.001, "1/{t}", "dilution rate", known=True)
    x_r: Scalar = parameter(300.0, "{x0}", "resource in the feed", known=True)
    mu1: Scalar = parameter(0.5, "1/{t}", "growth rate of the prey at x0 = k1", domain="positive")
    y1: Scalar = parameter(0.4, "{x1}/{x0}", "yield of the prey", domain="positive")
    k1: Scalar = parameter(1000.0, "{x0}", "scale of the resource", domain="positive", known=True)
    mu2: Scalar = parameter(0.01, "1/{t}", "growth rate of the predator at phi = 1")
    y2: Scalar = parameter(0.6, "{x2}/{x1}", "yield of the predator", domain="positive")
    k2: Scalar = parameter(50.0, "{x1}", "scale of the prey", domain="positive")
    eps: Scalar = parameter(1.0, "", "ratio of the time scales", known=True)
    response: str = eqx.field(default="hyperbolic", static=True)
    reduction: str = eqx.field(default="none", static=True)

    duration: ClassVar[float] = 2000.0

    def __check_init__(self) -> None:
        require_known(str(self.response), ("hyperbolic", "linear"), "response")
        require_known(str(self.reduction), _REDUCTIONS, "reduction")

    def requirements(self) -> Mapping[str, Any]:
        return {"eps > 0": self.eps > 0} if self.reduction in ("none", "exact") else {}

    def starts(self) -> Mapping[str, State]:
        return {
            "x0": State(50.0, "mg/L", "resource"),
            "x1": State(150.0, "mg/L", "prey"),
            "x2": State(5.0, "mg/L", "predator"),
        }

    def states(self) -> Mapping[str, State]:
        given = self.starts()
        if self.reduction == "none":
            return given
        total = self._total({name: state.initial for name, state in given.items()})
        kept = ("x1", "x2") if self.reduction == "exact" else ("x2",)
        states = {"S": State(total, "{x0}", "total mass"), **{name: given[name] for name in kept}}
        if self._has_hysteresis:
            states["branch"] = State(1.0, "", "1 on the upper branch, else 0", positive=False)
        return states

    def begin(self, given: Values) -> Values:
        y = {**given, "S": self._total(given)}
        if self._has_hysteresis:
            B, Q = self._quadratic(y)
            above = (B > 0) & (B**2 + 4 * Q > 0) & (y["x1"] > (B - _safe_sqrt(B**2 + 4 * Q)) / 2)
            y["branch"] = jnp.where((Q > 0) | above, 1.0, 0.0)
        return {name: y[name] for name in self.states()}

    def rates(self, t: Scalar, y: Values) -> Rates:
        x0, x1, x2 = self._full_state(y)
        phi = x1 / (self.k2 + x1 * (self.response == "hyperbolic"))
        rates = {"x2": (self.mu2 * phi - self.D) * x2, "branch": 0.0}
        if "S" in y:
            rates["S"] = self.D * (self.x_r - y["S"])
        if "x1" in y:
            growth = self.mu1 * x0 * x1 / (self.eps * self.k1)
            rates["x0"] = self.D * (self.x_r - x0) - growth / self.y1
            rates["x1"] = growth - self.mu2 / self.y2 * phi * x2 - self.D * x1
        return {name: rates[name] for name in y}

    def medium(self) -> Mapping[str, ArrayLike] | None:
        return {"x0": self.x_r, "x1": 0.0, "x2": 0.0} if self.reduction == "none" else None

    def events(self, y: Values) -> Float[Array, " events"]:
        if not self._has_hysteresis:
            return jnp.zeros(0)
        B, Q = self._quadratic(y)
        # The upper root ends at the fold if that is above 0, and otherwise where it meets 0.
        # The margin keeps the two events apart in the second case.
        ending = -(jnp.maximum(B, 0.0) ** 2 + 4 * Q)
        return jnp.where(y["branch"] > 0.5, ending - 1e-12 * self.k2**2, Q)[None]

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        if not self._has_hysteresis:
            return {}
        return {"branch": jnp.where(which[0], 1 - y["branch"], y["branch"])}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        values = dict(zip(self.starts(), self._full_state(y), strict=True))
        found = {k: Output(values[k], s.unit, s.meaning) for k, s in self.starts().items()}
        return found | {"S": Output(y["S"] if "S" in y else self._total(y), "{x0}", "total mass")}

    def derived(self) -> Mapping[str, Output]:
        """Return the corners of the reduced cycle, once the total mass has settled at `x_r`."""
        if not self._has_hysteresis:
            return {}
        c = self._lag()
        S = self.x_r
        p = c * self.mu2
        eaten = c * self.mu2 / self.y2
        capacity = self.y1 * S + self.k2 - c * self.D
        u = _safe_sqrt(p**2 + p * capacity) - p
        recovery = self.k2 * (self.y1 * S - c * self.D) / (self.k2 / self.y2 + eaten)
        B, _ = self._quadratic({"S": S, "x2": recovery})
        return {
            "x1_T": Output(u - self.k2, "{x1}", "prey at the fold, A"),
            "x2_T": Output(self.y2 * (capacity - 2 * u), "{x2}", "predator at the fold, A and B"),
            "x2_TC": Output(recovery, "{x2}", "predator at which the prey returns, C and D"),
            "x1_D": Output(jnp.maximum(B, 0.0), "{x1}", "prey after that return, D"),
        }

    def equations(self) -> str:
        phi = "x1 / (k2 + x1)" if self.response == "hyperbolic" else "x1 / k2"
        return (_EQUATIONS.format(phi=phi) + _REDUCTIONS[self.reduction]).strip()

    @property
    def _has_hysteresis(self) -> bool:
        """Whether the prey can have two stable equilibria, so that a state must say which holds."""
        return self.reduction == "order1" and self.response == "hyperbolic"

    def _total(self, y: Values) -> Scalar:
        """Return the total mass `S`, in units of the resource."""
        return y["x0"] + (y["x1"] + y["x2"] / self.y2) / self.y1

    def _lag(self) -> Scalar:
        """Return `eps k1 y1 / mu1`, which measures how slowly the prey follows its resource."""
        return self.eps * self.k1 * self.y1 / self.mu1

    def _quadratic(self, y: Values) -> tuple[Scalar, Scalar]:
        """Return `B` and `Q`, such that the prey is at equilibrium where `x1^2 - B x1 - Q = 0`."""
        spare = self.y1 * y["S"] - y["x2"] / self.y2
        c = self._lag()
        losses = self.k2 * self.D + self.mu2 / self.y2 * y["x2"]
        return spare - self.k2 - c * self.D, self.k2 * spare - c * losses

    @continuous  # `branch` changes only at the model's own events
    def _full_state(self, y: Values) -> tuple[Scalar, Scalar, Scalar]:
        """Recover `x0`, `x1` and `x2` from the states that the reduction keeps."""
        if self.reduction == "none":
            return y["x0"], y["x1"], y["x2"]
        spare = self.y1 * y["S"] - y["x2"] / self.y2
        if self.reduction == "exact":
            x1 = y["x1"]
        elif self.reduction == "order0":
            x1 = jnp.maximum(spare, 0.0)
        elif self.response == "linear":
            x1 = jnp.maximum(self._quadratic(y)[1] / self.k2, 0.0)
        else:
            B, Q = self._quadratic(y)
            x1 = jnp.where(
                y["branch"] > 0.5, jnp.maximum(B + _safe_sqrt(B**2 + 4 * Q), 0.0) / 2, 0.0
            )
        return jnp.maximum(spare - x1, -jnp.inf if "x1" in y else 0.0) / self.y1, x1, y["x2"]


@continuous
def _safe_sqrt(value: Scalar) -> Scalar:
    """Return the square root of a positive value, and otherwise 0 with a derivative of 0."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1.0)), 0.0)


def _build(response: str, reduction: str) -> FastSlowChain:
    """Build the model with the default `k2` that suits its response."""
    k2: Any = 1000.0 if response == "linear" else 50.0
    return FastSlowChain(k2=k2, response=response, reduction=reduction)


ENTRIES: Mapping[str, Entry] = {
    "fast-slow-chain": Entry(
        "chain with a fast prey, in full or aggregated",
        _build,
        {"response": "hyperbolic", "reduction": "none"},
    )
}

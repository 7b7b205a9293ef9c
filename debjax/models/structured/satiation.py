"""Predators by the content of their guts, after Metz and Diekmann (1986), section I.2."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.errors import require_known
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.structured.gut_grid import after_meal, grid_around, grid_for_meals
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import Cells, Grid, require_cells
from debjax.numerics.finite_volume.transport import transport
from debjax.numerics.nonlinear.roots import root

_CELLS = 300
_CAPTURE = {
    "mantid": "g = q b (1 - s/c)+ exp(-beta (1 - s/gamma)+),  where z+ = max(z, 0)",
    "rational": "g = b (1 - u s) / (1 - v s) for s < 1/u, and 0 beyond",
}
_UNUSED = {"mantid": ("u", "v"), "rational": ("c", "q", "beta", "gamma")}
_MEALS = {
    "discrete": (
        "dp/dt = d(a s p)/ds - x g(s) p(s) + x g(s - w) p(s - w)",
        "A meal that would pass s_m ends there, and the rest of the prey is discarded.",
    ),
    "continuous": ("dp/dt + d((x w g - a s) p)/ds = 0,  and no gut passes s_m",),
}


def _content(default: float, meaning: str, known: bool = True) -> Any:
    """Declare a positive parameter that is measured in units of gut content."""
    return parameter(default, "{size}", meaning, domain="positive", known=known)


class Satiation(Model):
    """Predators `p(s)` that digest their gut content `s`, and hunt less the fuller they are.

    Attributes:
        capture: the form of the capture rate `g`, `"mantid"` or `"rational"`.
        meals: `"discrete"`, or `"continuous"` for Rashevsky's limit of very many small prey.
        cells: the number of cells in the grid of gut content.

    Examples:
        >>> linear = Satiation(q=1, beta=0, x=10)
        >>> round(float(linear.derived()["Phi"].value), 9)
        0.5
    """

    a: Scalar = parameter(1.0, "1/{t}", "digestion rate")
    x: Scalar = parameter(2.0, "", "prey density", known=True)
    b: Scalar = parameter(1.0, "1/{t}", "encounter rate, for a unit of prey density")
    w: Scalar = _content(0.1, "size of a prey")
    s_m: Scalar = _content(1.2, "capacity of the gut")
    c: Scalar = _content(1.0, "gut content at which hunting stops")
    q: Scalar = parameter(0.7, "", "strike success", domain="fraction", known=True)
    beta: Scalar = parameter(0.5, "", "-ln of the pursuit success with an empty gut", known=True)
    gamma: Scalar = _content(0.8, "gut content from which every pursuit succeeds")
    u: Scalar = parameter(1.0, "1/{size}", "hunting stops at 1/u", domain="positive", known=True)
    v: Scalar = parameter(0.5, "1/{size}", "curvature of g", domain="real", known=True)
    capture: str = eqx.field(default="mantid", static=True)
    meals: str = eqx.field(default="discrete", static=True)
    cells: int = eqx.field(default=_CELLS, static=True, converter=require_cells)

    duration: ClassVar[float] = 10.0

    def __check_init__(self) -> None:
        require_known(str(self.capture), _CAPTURE, "form of capture")
        require_known(str(self.meals), _MEALS, "kind of meals")

    def g(self, s: ArrayLike, width: ArrayLike = 0.0) -> Array:
        """Return the capture rate per unit of prey density, with corners averaged over `width`."""
        hunger = _shortfall(s, self._threshold(), width)
        if self.capture == "rational":
            return self.b * hunger / (1 - self.v / self.u * (1 - hunger))
        return self.q * self.b * hunger * jnp.exp(-self.beta * _shortfall(s, self.gamma, width))

    def _unused(self) -> tuple[str, ...]:
        return _UNUSED[self.capture]

    def requirements(self) -> Mapping[str, Any]:
        if self.capture == "rational":
            return {"v < u, so that g decreases": self.v < self.u}
        # Equality is allowed, and so must survive rounding.
        holds = self.beta * self.c <= self.gamma * (1 + 1e-12)
        return {"beta <= gamma / c, so that g decreases": holds}

    def states(self) -> Mapping[str, State]:
        if self.meals == "discrete":
            grid = grid_for_meals(self.s_m, self._threshold(), self.w, self.cells)
        else:
            grid = grid_around(self._steady_content(), self.s_m, self._threshold(), self.cells)
        return {"P": State(1.0, "", "predators", hidden=True, grid=grid, shape=lambda g: g.at(0.0))}

    def rates(self, t: Scalar, y: Values) -> Rates:
        p, grid = y["P"], y["P"].grid
        if self.meals == "continuous":
            filling = self.x * self.w * self.g(grid.edges) - self.a * grid.edges
            return {"P": transport(p, growth=filling, upper="gather")}
        hunting = self._hunting(grid)
        flow = transport(
            p,
            growth=-self.a * grid.edges,
            death=self.x * hunting,
            births=self.x * after_meal(Distribution(grid, hunting * p.counts), self.w),
        )
        return {"P": flow}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        p, grid = y["P"], y["P"].grid
        caught = self.x * self._hunting(grid) * p.counts / jnp.where(p.total > 0, p.total, 1.0)
        eaten = {}
        if self.meals == "discrete":
            meal = self.w - self.w * _shortfall(self.s_m - grid.centres, self.w, grid.widths)
            eaten = {"intake": Output(caught @ meal, "{size}/{t}", "food eaten by one predator")}
        return {
            "F": Output(caught.sum(), "1/{t}", "prey caught by one predator"),
            **eaten,
            "mean_s": Output(p.mean, "{size}", "mean gut content"),
            "sd_s": Output(p.sd, "{size}", "standard deviation of the gut content"),
            "p": Output(p, "{size}", "predators by gut content"),
        }

    def derived(self) -> Mapping[str, Output]:
        level = self._steady_content()
        limit = jnp.where(level < self.s_m, self.a * level, self.x * self.w * self.g(self.s_m))
        return {
            "s_star": Output(jnp.minimum(level, self.s_m), "{size}", "gut content in the limit"),
            "Phi": Output(limit, "{size}/{t}", "w F at equilibrium, in Rashevsky's limit"),
        }

    def equations(self) -> str:
        limit = "Phi = x w g(s_star),  where x w g(s_star) = a s_star, or else s_star = s_m"
        return "\n".join((*_MEALS[self.meals], _CAPTURE[self.capture], "F = x int g p ds", limit))

    def _threshold(self) -> Scalar:
        """Return the gut content at which hunting stops."""
        return self.c if self.capture == "mantid" else 1 / self.u

    def _hunting(self, grid: Grid) -> Cells:
        """Return the capture rate per unit of prey density in each cell of the grid."""
        return self.g(grid.centres, grid.widths)

    def _steady_content(self) -> Scalar:
        """Return the gut content at which a steady stream of food is digested as it is eaten."""
        supply = self.x * self.w
        return root(lambda s: supply * self.g(s) - self.a * s, 0.0, self._threshold())


@continuous
def _shortfall(s: ArrayLike, level: Scalar, width: ArrayLike) -> Array:
    """Return `max(1 - s / level, 0)`, averaged over `width` so that it is smooth in `level`."""
    short = level - jnp.asarray(s)
    width = jnp.asarray(width)
    rounded = (short + width / 2) ** 2 / (2 * jnp.where(width > 0, width, 1.0))
    return jnp.where(short >= width / 2, short, jnp.where(short > -width / 2, rounded, 0.0)) / level


ENTRIES = {
    "satiation": Entry(
        "functional response of predators that hunt less as their guts fill",
        Satiation,
        {"capture": "mantid", "meals": "discrete", "cells": _CELLS},
    )
}

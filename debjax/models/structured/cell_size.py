"""The models `cell-size` and `cell-chemostat`, after Metz and Diekmann (1986), chapter I.4."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from debjax.errors import require_known
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, parameter
from debjax.models.protocol import Model, Output, Rates, State, Values
from debjax.models.structured.cell_population import (
    CELLS,
    DOUBLINGS,
    RATE_EQUATIONS,
    DividingCells,
    SizedCells,
)
from debjax.models.structured.culture import Culture
from debjax.models.structured.daughters import Daughters

_LINEAGE = "One daughter is followed, so births lose their factor 2, and the hump is centred on q."


class CellSize(SizedCells, Model):
    """Cells that grow and divide in constant conditions.

    Attributes:
        sampling: `"population"` keeps both daughters. `"lineage"` keeps one, as a mother machine
            does. In unequal division, that daughter takes the fraction `q` on average.
    """

    q: Scalar = parameter(0.5, "", "mean fraction that is followed", domain="fraction", known=True)
    sampling: str = eqx.field(default="population", static=True, kw_only=True)

    time_unit: ClassVar[str] = "time"
    duration: ClassVar[float] = 4.0

    def __check_init__(self) -> None:
        require_known(str(self.sampling), ("population", "lineage"), "kind of sampling")

    def daughters(self) -> Daughters:
        followed = 2 if self.sampling == "population" else 1
        return Daughters(followed, self.q if self._uses_q else 0.5, super().daughters().h)

    def _unused(self) -> tuple[str, ...]:
        return super()._unused() + (() if self._uses_q else ("q",))

    def requirements(self) -> Mapping[str, Any]:
        margin = jnp.minimum(self.q, 1 - self.q)
        inside = {"0 < q < 1, and h <= q <= 1 - h": (margin > 0) & (self.h <= margin + 1e-15)}
        return {**super().requirements(), **(inside if self._uses_q else {})}

    def states(self) -> Mapping[str, State]:
        return {"N": self._number()}

    def rates(self, t: Scalar, y: Values) -> Rates:
        return {"N": self.turnover(y["N"], 0.0).flow}

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"N": 0.0}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        return self._sizes(y["N"])

    def derived(self) -> Mapping[str, Output]:
        found = self._balanced()
        return found | {"k": Output(found["k"].value - self.mu, "1/{t}", found["k"].meaning)}

    def equations(self) -> str:
        lines = ["dn/dt + d(V n)/dx = births - (mu + b) n", *RATE_EQUATIONS]
        if self.sampling == "lineage":
            lines.append(_LINEAGE)
        return "\n".join(lines)

    @property
    def _uses_q(self) -> bool:
        """Whether `q` matters, as it does only when one of two unequal daughters is followed."""
        return self.sampling == "lineage" and self.division == "unequal"


class CellChemostat(Culture):
    """A chemostat in which `DividingCells` feed on a substrate `R`."""

    population: DividingCells = eqx.field(default_factory=DividingCells)
    D: Scalar = parameter(0.5, "1/{t}", "dilution rate", known=True)
    R_i: Scalar = parameter(5.0, "{R}", "substrate in the feed", known=True)

    food_name: ClassVar[str] = "R"
    time_unit: ClassVar[str] = "time"
    duration: ClassVar[float] = 30.0

    def states(self) -> Mapping[str, State]:
        return {**self.population.states(0), "R": State(5.0, "", "substrate")}

    def rates(self, t: Scalar, y: Values) -> Rates:
        cells = self.population
        flow = cells.turnover(y["N"], self.D, cells.activity(y["R"])).flow
        return {"N": flow, "R": self.D * (self.R_i - y["R"]) - cells.alpha * flow.size_gain}

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"N": 0.0, "R": self.R_i}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        total = self.population.alpha * self.population.biomass(y) + y["R"]
        return {**super().outputs(t, y), "Z": Output(total, "{R}", "substrate, free and in cells")}

    def derived(self) -> Mapping[str, Output]:
        cells = self.population
        found = super().derived()
        k = found["k"].value
        loss = self.D + cells.mu
        washout = k * cells.activity(self.R_i) - cells.mu
        washed_out = washout <= self.D
        R_star = jnp.where(
            washed_out, self.R_i, loss / jnp.where(washed_out, 1, k * cells.k1 - cells.k2 * loss)
        )
        # The share of the cells that leave by the outflow rather than by death.
        flushed = 1 - cells.mu / jnp.where(loss > 0, loss, 1.0)
        number = flushed * k * (self.R_i - R_star) / found["alpha_0"].value
        return {
            **found,
            "R_star": Output(R_star, "{R}", "substrate at the steady state"),
            "N_star": Output(number, "{N}", "cells at the steady state"),
            "D_washout": Output(washout, "1/{t}", "dilution rate that washes the cells out"),
        }

    def food_equations(self) -> tuple[str, ...]:
        return ("dR/dt = D (R_i - R) - alpha beta int V n dx",)


_OPTIONS = {"cells": CELLS, "division": "equal", "doublings": DOUBLINGS}

ENTRIES: dict[str, Entry] = {
    "cell-size": Entry(
        "cells by size, which grow and divide", CellSize, _OPTIONS | {"sampling": "population"}
    ),
    "cell-chemostat": Entry(
        "cells by size, on a substrate in a chemostat",
        lambda **options: CellChemostat(DividingCells(**options)),
        _OPTIONS,
    ),
}

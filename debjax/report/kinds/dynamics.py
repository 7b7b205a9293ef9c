"""The results of `simulate`, `steady`, `bifurcate`, `reduce` and `sweep`."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from debjax.numerics.ode.status import Status
from debjax.report.result import Result

_SIDES = ("after", "before", "mean")


class SimulationResult(Result):
    """The course of a study's culture. It is what `simulate` returns for all but a bare model.

    `t` has the times and `outputs` the values. The figures are `course`, and for a distribution
    `n`, `n.stacked` and `n.heat`.
    """

    _MAIN_FIGURES = ("course",)

    @property
    def status(self) -> Status:
        """How the solve ended. If it failed, the outputs are NaN from the time of the failure."""
        return Status[self.summary["status"].upper()]

    @property
    def trajectory(self) -> pd.DataFrame:
        """A row for each time `t`, with each output, and any band as `NAME.lower` and `.upper`."""
        return self.tables["trajectory"]

    @property
    def bands(self) -> dict[str, Float[np.ndarray, "2 times"]]:
        """The lower and upper edge of each output's 95% band. Only a fitted culture has them."""
        bands = self.summary.get("bands", {})
        return {k: np.array([band["lower"], band["upper"]], float) for k, band in bands.items()}


class SteadyResult(Result):
    """The equilibria of a culture, and the cycles about them. It is what `steady` returns.

    Under periodic transfers or events, or in a turbidostat, it has no equilibria, and its cycles
    are those that the culture can repeat. The figures are `eigenvalues` and `cycles`.
    """

    _MAIN_FIGURES = ("eigenvalues", "cycles")

    @property
    def regime(self) -> str:
        """What the culture does in the long run, such as `steady: x1, x2`."""
        return self.summary["regime"]

    @property
    def equilibria(self) -> pd.DataFrame:
        """A row for each equilibrium, with each output, and whether it is `stable`."""
        return _typed(self.tables.get("equilibria"))

    @property
    def eigenvalues(self) -> list[np.ndarray]:
        """The leading complex eigenvalues at each equilibrium, per unit of time."""
        pairs = (np.array(one["eigenvalues"], float) for one in self.summary["equilibria"])
        return [one.reshape(-1, 2) @ [1, 1j] for one in pairs]

    @property
    def periods(self) -> list[float]:
        """The period of each cycle, in the study's unit of time."""
        return [cycle["period"] for cycle in self.summary["cycles"]]

    @property
    def cycles(self) -> pd.DataFrame:
        """Each output over one period of each cycle, by its number `cycle` and the time `t`."""
        return _typed(self.tables.get("cycles"))

    @property
    def repeats(self) -> pd.DataFrame:
        """Under transfers, a row for each `cycle`, with its `period` and whether it is `stable`.

        `reached` marks the one that the inoculum leads to. Each output has the columns
        `NAME.after` and `NAME.before` a transfer, and `NAME.mean`.
        """
        rows = [
            {"cycle": number, **{key: one[key] for key in ("period", "stable", "reached")}}
            | {f"{k}.{side}": one[side][k] for k in one["mean"] for side in _SIDES}
            for number, one in enumerate(self.summary["cycles"], 1)
            if "routine" in self.summary
        ]
        return pd.DataFrame(rows)

    @property
    def washout(self) -> pd.DataFrame:
        """Under periodic transfers, the `keep` and the `every` at which each species washes out.

        `multiplier` is the factor by which it now grows in one cycle while it is scarce. A limit
        that does not exist is NaN.
        """
        columns = ["multiplier", "keep", "every", "established_keep", "established_every"]
        limits = self.summary.get("washout", {})
        rows = [[one[key] for key in columns] for one in limits.values()]
        return pd.DataFrame(rows, index=pd.Index(limits), columns=pd.Index(columns), dtype=float)


class BifurcationResult(Result):
    """How a culture's fate changes with one parameter or two. It is what `bifurcate` returns.

    A table that the analysis has nothing for is empty. The figures are `diagram` and, for a
    posterior, `regimes`.
    """

    _MAIN_FIGURES = ("diagram",)

    @property
    def points(self) -> pd.DataFrame:
        """A row for each bifurcation point, with its `kind`, its place and the outputs there."""
        return self.tables.get("points", pd.DataFrame())

    @property
    def branches(self) -> pd.DataFrame:
        """The equilibria along one parameter, by `branch`, and whether each is `stable`."""
        return _typed(self.tables.get("branches"))

    @property
    def cycle_branches(self) -> pd.DataFrame:
        """The cycles along one parameter, with their `period`, ranges and Floquet multipliers."""
        return _typed(self.tables.get("cycle_branches"))

    @property
    def curves(self) -> pd.DataFrame:
        """The bifurcation curves in two parameters, by their `kind` and their number `curve`."""
        return _typed(self.tables.get("bifurcation_curves"))

    @property
    def regimes(self) -> pd.DataFrame:
        """For a posterior, the probability of each regime at each point of a lattice."""
        return self.tables.get("regimes", pd.DataFrame())


class ReductionResult(Result):
    """A reduced model beside the full one. It is what `reduce` returns.

    `t` has the times and `outputs` the reduced model's values. Its figure is `reduction`.
    """

    @property
    def full(self) -> dict[str, Float[np.ndarray, " times"]]:
        """Each state of the full model at the times `t`."""
        return {name: np.array(values, float) for name, values in self.summary["full"].items()}

    @property
    def errors(self) -> pd.DataFrame:
        """For each state, the `largest` error, its `time`, and its size `relative` to the peak."""
        return pd.DataFrame.from_dict(self.summary["errors"], orient="index")

    @property
    def balances(self) -> pd.DataFrame:
        """A row for each combination of states that is conserved or relaxes at a constant rate."""
        return pd.DataFrame(self.summary["balances"])


class SweepResult(Result):
    """Many runs of one model. It is what `sweep` returns.

    `runs` has the labelled arrays. The figures are `maps`, `courses`, and `indices` for a
    sensitivity analysis.
    """

    _MAIN_FIGURES = ("indices", "maps")

    @property
    def failed(self) -> int:
        """How many runs have no values."""
        return self.summary["failed"]

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The Sobol indices of each result, `series`, by each `name`. Empty unless asked for."""
        return self.tables.get("sensitivity", pd.DataFrame())


def _typed(table: pd.DataFrame | None) -> pd.DataFrame:
    """Give flags and serial numbers their types, since a stored table has only floats."""
    if table is None:
        return pd.DataFrame()
    types = {"stable": bool, "branch": int, "curve": int, "cycle": int}
    return table.astype({name: kind for name, kind in types.items() if name in table})

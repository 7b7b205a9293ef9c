"""The results of `invert`."""

import pandas as pd

from debjax.report.kinds.estimation import FitResult
from debjax.report.result import Result


class InversionResult(Result):
    """Rates of growth and division inferred from sizes. It is what `invert` returns.

    For sizes in steady growth, the figures are `rates`, `histograms`, `implied`, `assumptions`
    and, for an adder, `added`. The result of histograms over time is a `FitResult` as well, and
    its main figure is `population_rates`.
    """

    _MAIN_FIGURES = ("rates", "population_rates")

    @property
    def rates(self) -> pd.DataFrame:
        """The `division_rate` and the `growth_rate`, with any bands as `NAME_lower` and `_upper`.

        In steady growth there is a row for each `size`. For histograms over time, there is a row
        for each `time`, and the rates are means over the population.
        """
        name = next(k for k in ("rates", "population_rates", "direct") if k in self.tables)
        return self.tables[name]


class InversionOverTime(InversionResult, FitResult):
    """An inversion of histograms over time, which is a fit of the model `cell-rates`."""

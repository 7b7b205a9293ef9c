"""The problems, and the points at which both sides work. Points are on the parameters' scales."""

import csv
import os
from pathlib import Path

import numpy as np

# The log likelihoods at the nominal values, which AMICI's own tests hold it to.
PUBLISHED = {
    "Boehm_JProteomeRes2014": -138.221997,
    "Crauste_CellSystems2017": -190.965219,
    "Elowitz_Nature2000": 63.202800,
    "Sneyd_PNAS2002": 319.791778,
    "Fujita_SciSignal2010": 53.083777,
    "Brannmark_JBC2010": -141.889114,
    "Beer_MolBioSystems2014": 58622.914563,
    "Bachmann_MSB2011": 418.405733,
}
SHORT = {name.split("_")[0]: name for name in PUBLISHED}
# The gradient all but vanishes at the nominal values, so it is taken at a few points about them.
POINTS, SPREAD = 3, 0.02


def folder() -> Path:
    return Path(os.environ.get("DEBJAX_DATA", "data")) / "petab_benchmarks"


class Benchmark:
    """One problem, by its first author. All that it estimates is on the scale of log10."""

    def __init__(self, short: str):
        self.name = SHORT[short]
        self.yaml, self.published = folder() / self.name / f"{self.name}.yaml", PUBLISHED[self.name]
        with (self.yaml.parent / f"parameters_{self.name}.tsv").open() as table:
            rows = [row for row in csv.DictReader(table, delimiter="\t") if row["estimate"] == "1"]
        assert all(row["parameterScale"] == "log10" for row in rows)
        self.parameters = [row["parameterId"] for row in rows]
        self.nominal, self.lower, self.upper = (
            np.log10([float(row[column]) for row in rows])
            for column in ("nominalValue", "lowerBound", "upperBound")
        )

    def nearby(self, count: int) -> np.ndarray:
        """Points about the nominal one. A step that would leave the bounds goes the other way."""
        steps = np.random.default_rng(0).normal(0, SPREAD, (count, len(self.nominal)))
        outside = (self.nominal + steps < self.lower) | (self.nominal + steps > self.upper)
        return self.nominal + np.where(outside, -steps, steps)

    def starts(self, count: int) -> np.ndarray:
        """Uniform between the bounds, as pyPESTO draws them."""
        return np.random.default_rng(0).uniform(self.lower, self.upper, (count, len(self.lower)))

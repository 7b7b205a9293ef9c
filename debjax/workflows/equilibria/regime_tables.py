"""The regimes of a posterior's draws, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from debjax.dynamics.bifurcation.regime_probabilities import RAREST, RegimeProbabilities
from debjax.dynamics.bifurcation.regimes import UNDETERMINED
from debjax.inference.uncertainty.propagate import INTERVAL
from debjax.support.findings import Finding
from debjax.workflows.common.parts import ResultParts

SIDES = ("regime before", "regime after")


def regime_parts(names: Sequence[str], found: RegimeProbabilities) -> ResultParts:
    """Make the tables `regimes` and `boundaries`, over the parameters that have these `names`."""
    lattice = dict(zip(names, np.meshgrid(*found.values, indexing="ij"), strict=True))
    regimes = pd.DataFrame({k: values.ravel() for k, values in (lattice | found.shares).items()})
    rows = []
    for boundary in found.boundaries:
        # No interpolation, since a draw without the boundary has it at infinity.
        median, lower, upper = np.quantile(boundary.places, (0.5, *INTERVAL), method="inverted_cdf")
        at = {k: values[boundary.line] for k, values in zip(names, found.values, strict=True)}
        at[names[boundary.axis]] = median
        sides = boundary.before, boundary.after
        rows.append(
            [names[boundary.axis], *at.values(), lower, upper, boundary.probability, *sides]
        )
    columns = ["name", *names, "lower", "upper", "probability", *SIDES]
    parts = ResultParts(
        tables={"regimes": regimes, "boundaries": pd.DataFrame(rows, columns=columns)}
    )
    unknown = found.shares.get(UNDETERMINED, np.zeros(1)).max()
    if unknown > RAREST:
        parts.findings.append(
            Finding("regime-undetermined", share=unknown, counted_as=UNDETERMINED)
        )
    return parts

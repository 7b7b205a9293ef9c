"""How sure the cycles of transfers and the limits of washout are, after a fit or sampling."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from debjax.dynamics.transfers.cycle import TransferCycle, name_of
from debjax.dynamics.transfers.period_map import MapSettings
from debjax.dynamics.transfers.species_limits import SpeciesLimits
from debjax.inference.uncertainty.transfers import (
    cycle_intervals,
    limit_intervals,
    limit_quantiles,
    regime_of_draw,
)
from debjax.workflows.equilibria.setup import ConstantCulture


def add_intervals(
    culture: ConstantCulture,
    fields: dict[str, Any],
    cycles: Sequence[TransferCycle],
    limits: Sequence[SpeciesLimits],
    draws: int,
    rng: np.random.Generator,
) -> list[str]:
    """Add intervals and probabilities to the summary's `fields`, and return any sentences."""
    if not cycles:
        return []
    is_large = cycles[0].community.map.is_large
    rows = None if is_large else culture.draws(draws, rng)
    if rows is None:
        if (covariance := culture.covariance(is_large)) is not None:
            for one in limits:
                entry = fields["washout"][name_of(one.species)]
                entry["intervals"] = limit_intervals(one, culture.numbers, covariance)
        return []

    for one in limits:
        fields["washout"][name_of(one.species)]["intervals"] = limit_quantiles(one, rows)
    fields["methods"]["draws"] = len(rows)
    followed = [[cycle.under(MapSettings(row)) for cycle in cycles] for row in rows]
    for entry, drawn in zip(fields["cycles"], zip(*followed, strict=True), strict=True):
        if entry["isolated"] and (found := [one for one in drawn if one is not None]):
            entry["intervals"] = cycle_intervals(found)
            stable = sum(one.stable for one in found)
            entry["probability"] = {"exists": len(found) / len(rows), "stable": stable / len(rows)}
    regimes = Counter(
        regime_of_draw(cycles[0], own, MapSettings(row), rng)
        for own, row in zip(followed, rows, strict=True)
    )
    fields["probabilities"] = {name: count / len(rows) for name, count in regimes.most_common()}
    listing = "; ".join(f"{k}, {v:.1%}" for k, v in fields["probabilities"].items())
    return [f"Over {len(rows)} draws of the posterior: {listing}."]

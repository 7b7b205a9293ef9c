"""What the draws of a posterior say of each equilibrium, and of the regime."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from debjax.dynamics.bifurcation.regime_map import RegimeMap
from debjax.dynamics.bifurcation.regimes import regime
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.dynamics.equilibria.search import Equilibrium, EquilibriumFinder
from debjax.dynamics.equilibria.single_draw import counterpart, equilibria_of_draws, one_at_a_time
from debjax.dynamics.equilibria.spectrum import spectrum
from debjax.inference.uncertainty.propagate import INTERVAL


def over_draws(
    finder: EquilibriumFinder, rows: np.ndarray
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return each equilibrium's intervals and probabilities, and the regime of each draw."""
    central = finder(np.zeros(0))
    if one_at_a_time(finder.faces):
        found = equilibria_of_draws(central, rows)
        return [_singly(one, central, found) for one in central], [regime(own) for own in found]
    regime_map = RegimeMap(finder, [])
    codes = regime_map.codes(regime_map.guesses(np.zeros((len(rows), 0))), rows)
    return [_batched(one, rows) for one in central], [regime_map.names[code] for code in codes]


def _batched(equilibrium: Equilibrium, rows: np.ndarray) -> dict[str, Any]:
    face = equilibrium.face
    if not equilibrium.isolated:
        return {}
    points, exists = damped_newton(face, np.tile(equilibrium.point, (len(rows), 1)), rows)
    if not exists.any():
        return {}
    stable = spectrum(face, points[exists], rows[exists]).stable
    return _entry(face.outputs(points[exists], rows[exists]), stable, len(rows))


def _singly(
    equilibrium: Equilibrium, central: list[Equilibrium], found: list[list[Equilibrium]]
) -> dict[str, Any]:
    others = [other for own in found if (other := counterpart(equilibrium, central, own))]
    if not (others and equilibrium.isolated):
        return {}
    points = np.array([other.point for other in others])
    rows = np.array([other.face.problem.constants for other in others])
    stable = np.array([other.spectrum.stable for other in others])
    return _entry(equilibrium.face.outputs(points, rows), stable, len(found))


def _entry(outputs: Mapping[str, np.ndarray], stable: np.ndarray, draws: int) -> dict[str, Any]:
    """Summarise the outputs and the stability in those of the draws that have an equilibrium."""
    with np.errstate(invalid="ignore"):
        bands = {name: np.quantile(values, INTERVAL) for name, values in outputs.items()}
    shares = {"exists": len(stable) / draws, "stable": stable.sum() / draws}
    return {"intervals": bands, "probability": shares}

"""An inversion's posterior, in the form in which the sampler's driver draws from it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.inference.sampling.convergence import Convergence, check_chains, convergence
from debjax.inference.sampling.driver import Monitor, Settings, run_chains
from debjax.inference.sampling.nuts import Transition
from debjax.inference.sampling.state import Chains
from debjax.inference.sampling.target import Points, PotentialEnergy
from debjax.inversion.derived import DerivedQuantities, derived_quantities
from debjax.inversion.mode import Mode, log_density
from debjax.inversion.problem import Inversion
from debjax.inversion.rates import SmoothRate
from debjax.support.findings import Finding
from debjax.support.progress import Progress

_MOST_DRAWS = 3000
# This many of the first draws of the pilot run are left out of the variances.
_PILOT_BURN_IN = 15
# The rates must converge at these quantiles of the size at division.
_MONITORED_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclasses.dataclass(frozen=True)
class InversionTarget:
    """An inversion's log density as a `SamplingTarget`. Its parameters have no bounds."""

    inversion: Inversion

    batch_size: int = 1
    # The posterior is far from normal where the bins are empty, so the steps must be short.
    target_acceptance: float = 0.98

    @property
    def potential_energy(self) -> PotentialEnergy:
        """Minus the log density."""
        return jax.tree_util.Partial(_potential_energy, self.inversion)

    def __call__(self, points: Points) -> tuple[Any, Bool[np.ndarray, "*batch"]]:
        """Return the log density at each of the `points`, and whether it has no steady growth."""
        rows = points.reshape(-1, points.shape[-1])
        values = np.reshape([log_density(self.inversion, row) for row in rows], points.shape[:-1])
        return values, ~np.isfinite(values)


@dataclasses.dataclass(frozen=True)
class InversionPosterior:
    """The draws of an inversion after the warm-up.

    Attributes:
        vectors: The whitened parameters of each draw.
        derived: What each draw implies, with the chains laid end to end along one axis.
        transitions: The statistics of NUTS, each with the axes (chain, draw).
        convergence: The diagnostics of the monitored quantities.
        findings: The warnings about convergence and divergences.
    """

    vectors: Float[np.ndarray, "chains draws parameters"]
    derived: DerivedQuantities
    transitions: Transition
    convergence: Convergence
    findings: list[Finding]


def sample_inversion(
    mode: Mode, rate: float, best: DerivedQuantities, seed: int, progress: Progress
) -> InversionPosterior:
    """Sample until the size at division, the rates and the named parameters have converged.

    Args:
        mode: The posterior's mode. The chains start about it.
        rate: The doubling rate, which gives a free growth curve its scale.
        best: The derived quantities at the mode, which show at which sizes cells divide.
        seed: The seed of all random numbers.
        progress: Is told how far the chains are.
    """
    inversion = mode.inversion
    settings = Settings(seed, max_draws=_MOST_DRAWS, jumps=False)
    edges = np.searchsorted(np.cumsum(best.divisions[0]), _MONITORED_QUANTILES)

    def derive(vectors: np.ndarray) -> DerivedQuantities:
        return derived_quantities(inversion, rate, np.concatenate(vectors))

    def monitor(vectors: np.ndarray) -> np.ndarray:
        return _monitored(inversion, derive(vectors), edges)[1].reshape(*vectors.shape[:2], -1)

    progress("Exploring", 0, "compiling")
    chains = _adapted_chains(mode, monitor, settings, progress)
    chains = run_chains(InversionTarget(inversion), chains, monitor, settings, progress)

    vectors = chains.kept_points
    transitions = chains.kept_transitions
    derived = derive(vectors)
    names, values = _monitored(inversion, derived, edges)
    measured = convergence(values.reshape(*vectors.shape[:2], -1))
    findings = check_chains(names, measured, transitions.diverging, settings.ess, resumable=False)
    return InversionPosterior(vectors, derived, transitions, measured, findings)


def _adapted_chains(mode: Mode, monitor: Monitor, settings: Settings, progress: Progress) -> Chains:
    """Start the chains where a short pilot run ends, with the mass matrix that it suggests.

    The pilot's mass matrix is the Fisher information at the mode. Its draws then correct the
    variance along each principal axis of that matrix. None of them is kept.
    """
    curvatures, axes = np.linalg.eigh(mode.information)
    root = axes / np.sqrt(curvatures)
    rng = np.random.default_rng(settings.seed)
    starts = np.array([_plausible_start(mode, root, rng) for _ in range(settings.chains)])
    pilot = run_chains(
        InversionTarget(mode.inversion),
        Chains.starting_at(starts, root @ root.T),
        monitor,
        dataclasses.replace(settings, seed=int(rng.integers(2**63)), max_draws=0),
        lambda stage, share, note: progress("Exploring", share, note),
    )
    variances = (pilot.points[:, _PILOT_BURN_IN:] @ axes).var(axis=(0, 1))
    # A little of the first guess keeps the matrix regular if the pilot hardly moved.
    variances = 0.98 * variances + 0.02 / curvatures
    return Chains.starting_at(pilot.current.point, (axes * variances) @ axes.T)


def _potential_energy(inversion: Inversion, vector: Array) -> Array:
    return -inversion.log_density(vector)


def _monitored(
    inversion: Inversion, derived: DerivedQuantities, edges: np.ndarray
) -> tuple[list[str], Float[np.ndarray, "draws quantities"]]:
    """Return the quantities that must converge, and their names. A rate has one at each edge."""
    columns: list[tuple[str, Any]] = [
        ("division_mean", derived.division_mean),
        ("division_sd", derived.division_sd),
    ]
    columns += [("division_rate", derived.division_rate[:, edge]) for edge in edges]
    if isinstance(inversion.growth, SmoothRate):
        columns += [("growth_rate", derived.growth_rate[:, edge]) for edge in edges]
    columns += zip(inversion.named.estimated, derived.named.T, strict=True)
    return [name for name, _ in columns], np.column_stack([values for _, values in columns])


def _plausible_start(mode: Mode, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from the normal approximation, then shrink towards the mode until it is plausible."""
    whitened = rng.standard_normal(len(root))
    least = log_density(mode.inversion, mode.vector) - 5 - len(root)
    while whitened.any() and not log_density(mode.inversion, mode.vector + root @ whitened) > least:
        whitened = np.where(np.abs(whitened) < 1e-9, 0.0, 0.7 * whitened)
    return mode.vector + root @ whitened

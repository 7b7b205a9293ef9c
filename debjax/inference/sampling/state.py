"""A sampler between blocks of draws, and its checkpoint file."""

import dataclasses
import io
import zipfile
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from debjax.files import write_atomically
from debjax.inference.sampling.metropolis import Proposals
from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.nuts import ChainState, Transition, start_chains
from debjax.inference.uncertainty.fisher import Matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SamplerState:
    """All that sampling needs to carry on. The records include the warm-up.

    Attributes:
        tolerance: the solver's, for every draw.
        max_steps: the solver's step limit.
        optima: the distinct optima, as free points.
        proposals: the Metropolis steps between draws.
        covariance: NUTS's inverse mass matrix.
        chains: where each chain is.
        points: each chain's draws so far, as free points.
        transitions: their statistics, each with the axes (chain, draw).
        jumps_accepted: the share of the jumps before each draw that were taken.
    """

    tolerance: float
    max_steps: int
    optima: Float[np.ndarray, "optima unknowns"]
    proposals: Proposals
    covariance: Matrix
    chains: ChainState
    points: Float[np.ndarray, "chains draws unknowns"]
    transitions: Transition
    jumps_accepted: Float[np.ndarray, "chains draws"]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file that holds the state of the one computation that `fingerprint` names."""

    path: Path
    fingerprint: str

    def save(self, state: SamplerState) -> None:
        """Replace the file with `state`."""
        buffer = io.BytesIO()
        np.savez(buffer, *jax.tree.leaves(state), fingerprint=self.fingerprint)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path, buffer.getvalue())

    def load(self) -> SamplerState | None:
        """The saved state, or `None` if there is none of this computation that can be read."""
        blank = np.zeros(1)
        layout = jax.tree.structure(
            SamplerState(
                0.0,
                0,
                blank,
                Proposals(Mixture(blank, blank, blank, blank), blank, blank, blank),
                blank,
                start_chains(blank[None]),
                blank,
                Transition.none(1),
                blank,
            )
        )
        try:
            with np.load(self.path) as saved:
                if str(saved["fingerprint"]) != self.fingerprint:
                    return None
                return layout.unflatten([saved[f"arr_{i}"] for i in range(layout.num_leaves)])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

"""The state of the sampler between blocks of draws, and its checkpoint file."""

import dataclasses
import io
import zipfile
from pathlib import Path
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.files import write_atomically
from debjax.inference.sampling.correction import Quadratic
from debjax.inference.sampling.metropolis import Proposals
from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.nuts import WARM_UP, ChainState, Transition, start_chains
from debjax.inference.uncertainty.fisher import Matrix
from debjax.support.advice import option


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """Some Markov chains: how they move, where they are, and their records with the warm-up.

    Attributes:
        proposals: The Metropolis steps between draws, or `None` if NUTS alone moves the chains.
        with_nuts: Whether each draw ends with a transition of NUTS.
        covariance: The inverse mass matrix of NUTS.
        current: Each chain's present point and step size.
        points: Each chain's draws so far, in the target's unconstrained coordinates.
        transitions: The statistics of those draws, each with the axes (chain, draw).
        jumps_accepted: The share of the independence proposals before each draw that were accepted.
    """

    proposals: Proposals | None
    with_nuts: bool
    covariance: Matrix
    current: ChainState
    points: Float[np.ndarray, "chains draws parameters"]
    transitions: Transition
    jumps_accepted: Float[np.ndarray, "chains draws"]

    @classmethod
    def starting_at(
        cls,
        starts: Float[np.ndarray, "chains parameters"],
        covariance: Matrix,
        proposals: Proposals | None = None,
        with_nuts: bool = True,
    ) -> Self:
        """Make one chain at each of the `starts`, with no draws yet."""
        count, size = starts.shape
        return cls(
            proposals=proposals,
            with_nuts=with_nuts,
            covariance=covariance,
            current=start_chains(starts),
            points=np.zeros((count, 0, size)),
            transitions=Transition.none(count),
            jumps_accepted=np.zeros((count, 0)),
        )

    @property
    def kept_points(self) -> Float[np.ndarray, "chains kept parameters"]:
        """The draws that follow the warm-up."""
        return self.points[:, WARM_UP:]

    @property
    def kept_transitions(self) -> Transition:
        """The statistics of the draws that follow the warm-up."""
        return jax.tree.map(lambda column: column[:, WARM_UP:], self.transitions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SamplerState:
    """Everything that the sampling of a study's posterior needs in order to carry on.

    A checkpoint stores its arrays by position, so any change to these fields, or to the fields
    within them, needs a new checkpoint format.

    Attributes:
        tolerance: The ODE solver's tolerance, which is the same for every draw.
        max_steps: The ODE solver's step limit.
        refinements: How often each cell of the model's grids is cut in two.
        correction: What brings the log density on the study's own grid near to that one's.
        optima: The distinct optima of the posterior, in unconstrained coordinates.
        chains: The chains and their draws so far.
    """

    tolerance: float
    max_steps: int
    refinements: int
    correction: Quadratic
    optima: Float[np.ndarray, "optima parameters"]
    chains: Chains


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file that holds the state of the one computation that `fingerprint` identifies."""

    path: Path
    fingerprint: str

    def require_ours(self) -> None:
        """Raise an `InputError` if the file exists, and is plainly not a checkpoint."""
        if not self.path.exists():
            return
        try:
            with zipfile.ZipFile(self.path) as archive:
                is_ours = "fingerprint.npy" in archive.namelist()
        except zipfile.BadZipFile:  # an archive that was cut short is of no use to anyone
            with self.path.open("rb") as file:
                is_ours = file.read(2) in (b"PK", b"")
        if not is_ours:
            raise InputError(
                f"{self.path} is not a checkpoint of debjax, and would be overwritten. Move it, or "
                f"choose another {option('out')}."
            )

    def save(self, state: SamplerState) -> None:
        """Replace the file's contents with `state`."""
        buffer = io.BytesIO()
        np.savez(buffer, *jax.tree.leaves(state), fingerprint=self.fingerprint)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path, buffer.getvalue())

    def load(self) -> SamplerState | None:
        """Return the saved state, or `None` if it is unreadable or of another computation."""
        blank = np.zeros((1, 1))
        proposals = Proposals(Mixture(blank, blank, blank, blank), blank, blank, blank)
        chains = Chains.starting_at(blank, blank, proposals)
        layout = jax.tree.structure(SamplerState(0.0, 0, 0, Quadratic.zero(1), blank, chains))
        try:
            with np.load(self.path) as saved:
                if str(saved["fingerprint"]) != self.fingerprint:
                    return None
                return layout.unflatten([saved[f"arr_{i}"] for i in range(layout.num_leaves)])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

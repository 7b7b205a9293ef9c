"""What a division leaves, and which of the daughters are seen."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Float

from debjax.errors import InputError, require_known
from debjax.numerics.basis import normal_nodes

type Mixture = tuple[Float[np.ndarray, " outcomes"], Float[np.ndarray, " outcomes"]]
"""Some values and their probabilities."""

FRACTIONS = (0.05, 0.95)
"""The least and the greatest mean fraction of a daughter."""


def widest_sd(fraction: float) -> float:
    """Return the greatest standard deviation that a daughter's fraction may have at this mean."""
    return min(fraction, 1 - fraction) / 3


@dataclasses.dataclass(frozen=True)
class DivisionKernel:
    """One daughter takes a fraction of her mother, and her sister the rest.

    Attributes:
        sampling: A `"population"` keeps both daughters, and a `"lineage"` only the first.
        fraction: The first daughter's mean fraction.
        sd: The standard deviation of that fraction, which has a beta distribution.
    """

    sampling: str = "population"
    fraction: float = 0.5
    sd: float = 0.0

    def __post_init__(self) -> None:
        require_known(self.sampling, ("population", "lineage"), "kind of sampling")
        if not FRACTIONS[0] <= self.fraction <= FRACTIONS[1]:
            raise InputError(f"daughter_fraction must be 0.05 to 0.95, not {self.fraction:g}.")
        if not 0 <= self.sd <= (widest := widest_sd(self.fraction)):
            raise InputError(f"daughter_sd must be 0 to {widest:.2g} here, not {self.sd:g}.")

    @property
    def followed(self) -> int:
        """The number of daughters of a division that are kept."""
        return 2 if self.sampling == "population" else 1

    def daughters(self) -> Mixture:
        """Return the distribution of the fraction of her mother that a kept daughter takes."""
        fractions, probabilities = np.array([self.fraction]), np.ones(1)
        if self.sd > 1e-6:
            weight = self.fraction * (1 - self.fraction) / self.sd**2 - 1
            nodes, probabilities = normal_nodes()
            shape = weight * self.fraction, weight * (1 - self.fraction)
            fractions = scipy.special.betaincinv(*shape, scipy.special.ndtr(nodes))
        if self.followed == 1 or self.fraction == 0.5:
            return fractions, probabilities
        return np.append(fractions, 1 - fractions), np.tile(probabilities, 2) / 2

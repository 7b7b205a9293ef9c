"""Models whose equilibria follow from the life of one individual, and need no search of states."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from debjax.models.parameters import Scalar
from debjax.models.protocol import Model


class Renewal(NamedTuple):
    """How a few variables, such as the birth rate and the food, respond to their own past.

    For a disturbance `v exp(s t)` about an equilibrium, `characteristic(s) @ v` is 0. Individuals
    are followed at some ages. Each carries what it was born with, and feels the last variable
    throughout its life.

    Attributes:
        ages: Those ages, in the model's unit of time.
        inherited: What each age adds to each equation, for each variable at its birth.
        felt: What each age adds to each equation, for the last variable at each earlier age.
        loss: The rate at which the last variable is diluted. It alone has a derivative in time.
        generation: The mean age of mothers.
    """

    ages: Float[Array, " ages"]
    inherited: Float[Array, "variables ages variables"]
    felt: Float[Array, "variables ages ages"]
    loss: Scalar
    generation: Scalar

    def characteristic(self, s: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
        """Return the determinant, scaled so that it tends to 1 for a fast disturbance."""
        delay = np.exp(-np.outer(self.ages, s))
        felt, ahead = np.asarray(self.felt), 1 / delay
        response = np.einsum("iak,as->sik", self.inherited, delay)
        response[..., -1] += ((felt @ ahead.real + 1j * (felt @ ahead.imag)) * delay).sum(axis=1).T
        own = np.ones((len(s), len(felt)), complex)
        own[:, -1] = s + self.loss
        at_once = np.abs(np.trace(felt[-1]))
        return np.linalg.det(own[:, None] * np.eye(len(felt)) - response) / (own[:, -1] + at_once)


class RenewalEquilibria(NamedTuple):
    """The two equilibria of a population on one food.

    Attributes:
        empty: The outputs without the population.
        living: The outputs with it. They mean nothing unless it `persists`.
        persists: Whether there is an equilibrium with the population.
        dilution: The dilution rate.
        washout: The dilution rate above which the population cannot persist, or 0.
    """

    empty: Mapping[str, Scalar]
    living: Mapping[str, Scalar]
    persists: Bool[Array, ""]
    dilution: Scalar
    washout: Scalar


class RenewingModel(Model):
    """A population in a chemostat that solves its own renewal equations."""

    @abc.abstractmethod
    def equilibria(self) -> RenewalEquilibria:
        """Return the equilibria, with NaN in any that could not be computed."""

    @abc.abstractmethod
    def renewal(self) -> Renewal:
        """Return the equations of small disturbances of the equilibrium with the population."""

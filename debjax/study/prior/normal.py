"""A multivariate normal that stands for a posterior's draws, and how well it does."""

import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from debjax.formulas import Formula
from debjax.models.parameters import Domain

type Scale = Literal["log", "logit", "natural"]

# A direction with less than this share of the variance is a relation that the draws obey exactly.
_NO_VARIANCE = 1e-9
_QUANTILES = (0.025, 0.5, 0.975)
# The draws are far from normal if one of those quantiles is off by so many standard deviations,
_FAR_QUANTILE = 0.5
# or if the squares and products of other directions explain this share of a direction's variance.
_FAR_BEND = 0.25
_TO_SCALE = {"log": np.log, "logit": lambda x: scipy.special.logit(x), "natural": np.asarray}
_FROM_SCALE = {"log": jnp.exp, "logit": jax.nn.sigmoid, "natural": jnp.asarray}


def unmarked(text: str) -> str:
    """Return a formula's text for a reader, without the mark that tells priors apart."""
    return re.sub(r" \[prior [0-9a-f]+\]$", "", text)


def scale_of(domain: Domain | None, draws: np.ndarray) -> Scale:
    """Choose the scale on which no value is outside the `domain`, or else has another sign."""
    if domain is None:
        return "log" if (draws > 0).all() else "natural"
    return "logit" if domain.upper == 1 else "log" if domain.lower == 0 else "natural"


@dataclasses.dataclass(frozen=True, eq=False)
class JointNormal:
    """The normal distribution with the mean and covariance that some draws have on their scales.

    Attributes:
        scales: The scale of each name.
        draws: A column for each name, in its own unit.
    """

    scales: Mapping[str, Scale]
    draws: Float[np.ndarray, "draws names"]

    @functools.cached_property
    def scaled(self) -> Float[np.ndarray, "draws names"]:
        """The draws on their scales."""
        pairs = zip(self.scales.values(), self.draws.T, strict=True)
        return np.column_stack([_TO_SCALE[scale](column) for scale, column in pairs])

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "names latents"]:
        """The derivatives of the scaled values by independent standard normals.

        It is Cholesky's factor, which is unique, so a stored result means the same on any machine.
        A name that follows from those before it adds no column.
        """
        left = np.atleast_2d(np.corrcoef(self.scaled.T))
        columns = []
        for i in range(len(left)):
            if left[i, i] > _NO_VARIANCE:
                columns.append(left[:, i] / np.sqrt(left[i, i]))
                left = left - np.outer(columns[-1], columns[-1])
        return self.scaled.std(axis=0, ddof=1)[:, None] * np.column_stack(columns)

    @property
    def latents(self) -> list[str]:
        """The names of the standard normals."""
        return [f"prior.normal{i + 1}" for i in range(self.root.shape[1])]

    @functools.cached_property
    def whitened(self) -> Float[np.ndarray, "draws latents"]:
        """The values of the standard normals that give back each draw."""
        sd = self.scaled.std(axis=0)
        centred = (self.scaled - self.scaled.mean(axis=0)) / sd
        return np.linalg.lstsq(self.root / sd[:, None], centred.T)[0].T

    def formula(self, name: str) -> Formula:
        """Return the formula that gives one name's value from the standard normals."""
        index, scale = list(self.scales).index(name), self.scales[name]
        mean, loadings = float(self.scaled[:, index].mean()), tuple(self.root[index].tolist())
        value = _Combination(scale, mean, tuple(zip(self.latents, loadings, strict=True)))
        # Formulas with one text share their compiled code, so the text must tell priors apart.
        mark = hashlib.sha256(repr(value).encode()).hexdigest()[:10]
        low, high = np.quantile(self.draws[:, index], (0.025, 0.975))
        text = f"joint prior, with 95% of its draws from {low:.4g} to {high:.4g} [prior {mark}]"
        return Formula(text, frozenset(self.latents), value)

    def skewed(self) -> list[str]:
        """List the names whose median or 95% interval the normal misses by much."""
        standard = (self.scaled - self.scaled.mean(axis=0)) / self.scaled.std(axis=0)
        missed = np.quantile(standard, _QUANTILES, axis=0).T - scipy.special.ndtri(_QUANTILES)
        far = np.abs(missed).max(axis=1) > _FAR_QUANTILE
        return list(itertools.compress(self.scales, far))

    def is_bent(self) -> bool:
        """Say whether the draws lie along a curved ridge, which the normal fills in."""
        axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(self.scaled.T)))[1]
        along = (self.scaled / self.scaled.std(axis=0)) @ axes[:, -self.root.shape[1] :]
        along = (along - along.mean(axis=0)) / along.std(axis=0)
        count = len(along)
        for i, own in enumerate(along.T):
            wider = along.T[i + 1 :][-6:]  # a ridge bends along its longest axes
            terms = [a * b for a, b in itertools.combinations_with_replacement(wider, 2)]
            design = np.column_stack([np.ones(count), *terms])
            residuals = own - design @ np.linalg.lstsq(design, own)[0]
            if 1 - residuals @ residuals / (count - design.shape[1]) > _FAR_BEND:
                return True
        return False


@dataclasses.dataclass(frozen=True)
class _Combination:
    """A value that is linear in the standard normals, on its scale."""

    scale: Scale
    mean: float
    loadings: tuple[tuple[str, float], ...]

    def __call__(self, scope: Mapping[str, Any]) -> Any:
        offset = sum(loading * scope[name] for name, loading in self.loadings)
        return _FROM_SCALE[self.scale](self.mean + offset)

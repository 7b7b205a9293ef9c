"""An Add-my-Pet entry, whichever files it came from."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.support.findings import Finding

MODELS = {"std": "deb-std", "abj": "deb-abj"}
"""The built-in model for each of Add-my-Pet's types that can be imported."""
REFERENCE_FIELDS = ("source", "author", "year", "title", "where")


class AmpParameter(NamedTuple):
    """A parameter's value, and whether the entry estimates it."""

    value: float
    free: bool = False
    unit: str = ""
    label: str = ""


@dataclasses.dataclass(frozen=True)
class AmpRecipe:
    """How a data set is predicted, which only the entry's prediction code says.

    Attributes:
        kind: one of the model's kinds of data, or nothing if there is a formula.
        under: what differs for this set, such as `f` and `T`, as numbers or formulas.
        scale: the factor from the model's unit to the datum's.
        observes: the formula of a single value that is of no kind.
    """

    kind: str = ""
    under: Mapping[str, str | float] = dataclasses.field(default_factory=dict)
    scale: float = 1.0
    observes: str = ""


class RecipeStatus(enum.StrEnum):
    """How far a set's recipe can be trusted."""

    STATED = "stated"
    """The source gives it."""
    CONFIRMED = "confirmed"
    """It reproduces the entry's stored errors."""
    ASKED = "asked"
    """It is a proposal, which the user must accept or correct."""
    LEFT_OUT = "left out"
    """There is none, so the study runs without the set."""


@dataclasses.dataclass(frozen=True)
class AmpSet:
    """A trait, which has no `x`, or a curve.

    Attributes:
        units, labels: those of `y`, or for a curve those of `x` and `y`.
        source: the keys of its references.
        temperature: the one that the entry states, in kelvin. It may predict at another.
        remark: the reason for its status, or the question to the user.
    """

    name: str
    x: Float[np.ndarray, " points"] | None
    y: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]
    units: Sequence[str]
    labels: Sequence[str]
    source: str = ""
    note: str = ""
    temperature: float | None = None
    recipe: AmpRecipe | None = None
    status: RecipeStatus = RecipeStatus.LEFT_OUT
    remark: str = ""


@dataclasses.dataclass(frozen=True)
class AmpEntry:
    """All that a study needs of an entry.

    Attributes:
        model: `std` or `abj`.
        pseudodata: the value and the weight of each.
        temperature: the species' typical one, if the entry gives it.
        credit: sentences that say who made the entry.
        references: the cells of `REFERENCE_FIELDS` for each work that it cites.
        stored: the `loss`, `mre` and `smse` that DEBtool stored, as far as it did.
        questions: what the user must settle, besides the recipes of sets.
    """

    species: str
    model: str
    parameters: Mapping[str, AmpParameter]
    sets: Sequence[AmpSet]
    pseudodata: Mapping[str, tuple[float, float]]
    temperature: float | None = None
    credit: Sequence[str] = ()
    references: Sequence[Sequence[str]] = ()
    stored: Mapping[str, float] = dataclasses.field(default_factory=dict)
    questions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    findings: Sequence[Finding] = ()


def require_model(name: str, place: str) -> None:
    """Raise an `InputError` unless debjax has Add-my-Pet's model of this name."""
    if name not in MODELS:
        raise InputError(
            f'{place}: the entry\'s model is "{name[:20]}", and only "std" and "abj" can be '
            "imported."
        )

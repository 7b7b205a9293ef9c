"""Testing the likely recipes of each set against the errors that DEBtool stored for it."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from debjax.importing.amp.entry import AmpEntry, AmpRecipe, AmpSet, RecipeStatus
from debjax.importing.amp.model import AmpAnimal, model_parameters
from debjax.importing.amp.recipes import Hints, likely_recipes, names_read
from debjax.support.findings import listed

# How far DEBtool's solvers may leave a figure from ours. They are loosest about the age at birth,
# puberty, eggs and respiration. Near a best fit, a curve's errors change little with its
# prediction, so a wide tolerance there would let a wrong recipe pass.
_TRAIT_TOLERANCE = 2e-3
_LOOSE_TRAIT_TOLERANCE = 1e-2
_CURVE_TOLERANCE = 5e-4
_LOOSE_CURVE_TOLERANCE = 3e-3
_UNSOLVED_CURVE_TOLERANCE = 1e-4
_LOOSE = re.compile(r"ab|a_b|t_p|^(a|t|L|Ww|Wd)p$|T-.p|t-N|L-JO")
_UNSOLVED = ("L-Ww", "L-Wd")
_CLEARLY_NEARER = 10
_MOST_COMBINATIONS = 5000
_MOST_TRIALS = 5000  # in a whole entry, which keeps an import within a minute or two
_MOST_COLUMNS = 12  # with more, the combinations would allow one recipe for each
_MOST_RIVALS = 20


class StoredErrors(NamedTuple):
    """The relative error of a set, and its symmetric squared error if that was stored too."""

    relative: float
    squared: float | None


type _Choice = Sequence[AmpRecipe]
"""A recipe for each column of a set."""


def with_recipes(
    entry: AmpEntry,
    groups: Mapping[str, Sequence[AmpSet]],
    hints: Hints,
    errors: Mapping[str, StoredErrors],
) -> list[AmpSet]:
    """Give each set a recipe and a status. A group holds the columns of one set."""
    values = {name: one.value for name, one in entry.parameters.items()}
    free = [name for name, one in entry.parameters.items() if one.free]
    moved = {name: values[name] * (1 + 0.03 * math.cos(i)) for i, name in enumerate(free)}
    animals = AmpAnimal(entry.model, values), AmpAnimal(entry.model, values | moved)
    most = _MOST_TRIALS // sum(map(len, groups.values()))
    trials = [_SetTrial(entry, name, sets, hints, most, *animals) for name, sets in groups.items()]
    tested = [one for trial in trials for one in trial.tested(errors.get(trial.name))]
    if errors and all(one.status == RecipeStatus.LEFT_OUT for one in tested):
        reason = "The stored errors match no set, so they may be older than the data"
        return [one for trial in trials for one in trial.proposed(reason)]
    return tested


class _SetTrial:
    """The likely recipes of one set of an entry.

    Attributes:
        moved: the animal with its free parameters changed, as a fit would change them.
    """

    def __init__(
        self,
        entry: AmpEntry,
        name: str,
        columns: Sequence[AmpSet],
        hints: Hints,
        most: int,
        animal: AmpAnimal,
        moved: AmpAnimal,
    ):
        self.name, self.columns, self.animal, self.moved = name, columns, animal, moved
        each = min(most, int(_MOST_COMBINATIONS ** (1 / len(columns))))
        self.recipes = [likely_recipes(entry, one, name, hints)[:each] for one in columns]
        found = hints.influences.get(name)
        self.where = f"{hints.file}, line {found.line}" if found else "the entry's prediction code"
        own = entry.parameters.keys() - model_parameters(entry.model)
        self.own_parameters = sorted(own & (hints.names(name) or set()) - {"d_E"})

    def tested(self, stored: StoredErrors | None) -> list[AmpSet]:
        """Confirm a recipe, or else ask between those that match, or else leave the set out."""
        if stored is None or not math.isfinite(stored.relative):
            return self.proposed("No stored error can confirm it")
        if len(self.columns) > _MOST_COLUMNS:
            return self.proposed("It has too many columns for one stored error to confirm")
        if not all(self.recipes) or not all(one.y.mean() for one in self.columns):
            return self.proposed("Its mean is 0, so its stored error says nothing")
        gaps = self.gaps(stored)
        matches = [tuple(index) for index in np.argwhere(gaps <= 1)]
        if not matches:
            choice = [recipes[0] for recipes in self.recipes]
            remark = (
                f"no usual prediction gives its stored errors. Its relative error is stored as "
                f"{stored.relative:.4g}, and the likeliest gives {self.outcome(choice)}. See "
                f"{self.where}"
            )
            return self.given(choice, RecipeStatus.LEFT_OUT, remark)
        likeliest, *others = matches
        choice = self.chosen(likeliest)
        near = [one for one in others if gaps[one] <= _CLEARLY_NEARER * max(gaps[likeliest], 0.01)]
        for rival in map(self.chosen, sorted(near, key=gaps.__getitem__)[:_MOST_RIVALS]):
            if not self.agree(choice, rival):
                question = (
                    f"Is it predicted as {_in_words(choice)}, or as {_in_words(rival)}? Both give "
                    f"the stored error, but a fit would differ. See {self.where}."
                )
                return self.given(choice, RecipeStatus.ASKED, question)
        return self.given(
            choice, RecipeStatus.CONFIRMED, f"gives the stored RE, {stored.relative:.4g}"
        )

    def proposed(self, reason: str) -> list[AmpSet]:
        """Ask about the likeliest recipe, or leave the set out if there is none."""
        if not all(self.recipes):
            remark = f"its name and units suggest no kind of data; see {self.where}"
            return self.given([None] * len(self.columns), RecipeStatus.LEFT_OUT, remark)
        choice = [recipes[0] for recipes in self.recipes]
        read = set().union(*map(names_read, choice))
        unread = [name for name in self.own_parameters if name not in read]
        if sum(name.startswith("f") for name in unread) > 1:
            remark = f"its food seems to change, as {self.where} reads {listed(unread)}"
            return self.given(choice, RecipeStatus.LEFT_OUT, remark)
        also = f", which may also read {listed(unread)}" if unread else ""
        question = (
            f"Is it predicted as {_in_words(choice)}? Its relative error is then "
            f"{self.outcome(choice)}. {reason}. See {self.where}{also}."
        )
        return self.given(choice, RecipeStatus.ASKED, question)

    def outcome(self, choice: _Choice) -> str:
        error = sum(self.errors(*pair)[0] for pair in zip(self.columns, choice, strict=True))
        return f"{error:.4g}" if math.isfinite(error) else "no number"

    def chosen(self, index: Sequence[int]) -> _Choice:
        return [recipes[i] for recipes, i in zip(self.recipes, index, strict=True)]

    def given(
        self, choice: Sequence[AmpRecipe | None], status: RecipeStatus, remark: str
    ) -> list[AmpSet]:
        return [
            dataclasses.replace(one, recipe=recipe, status=status, remark=remark)
            for one, recipe in zip(self.columns, choice, strict=True)
        ]

    def errors(self, column: AmpSet, recipe: AmpRecipe) -> tuple[float, float]:
        """Return a column's parts of the set's relative and squared errors."""
        predicted = self.animal.predict(recipe, column.x)
        total = sum(one.weights.sum() for one in self.columns)
        shares = column.weights / total if total else 1.0  # DEBtool sums if there is no weight
        with np.errstate(all="ignore"):
            residuals, mean = predicted - column.y, column.y.mean()
            squares = 2 * residuals**2 / (mean**2 + predicted.mean() ** 2)
            return float(np.sum(shares * np.abs(residuals / mean))), float(np.sum(shares * squares))

    def gaps(self, stored: StoredErrors) -> np.ndarray:
        """Return how far each choice is from the stored errors, where up to 1 is a match.

        The array has an axis for each column.
        """
        first = self.columns[0]
        with np.errstate(all="ignore"):
            if first.x is None:
                ratios = [self.animal.predict(one, None) / first.y for one in self.recipes[0]]
                gaps = np.abs(np.array(ratios) / _stored_ratios(stored) - 1).min(axis=1)
                return gaps / [_tolerance(one, first) for one in self.recipes[0]]
            relative = squared = tolerance = np.zeros(())
            for column, recipes in zip(self.columns, self.recipes, strict=True):
                parts = np.array([self.errors(column, one) for one in recipes])
                relative = np.add.outer(relative, parts[:, 0])
                squared = np.add.outer(squared, parts[:, 1])
                tolerance = np.maximum.outer(tolerance, [_tolerance(r, column) for r in recipes])
            has_weight = any(one.weights.any() for one in self.columns)
            points = 1 if has_weight else sum(len(one.y) for one in self.columns)
            gaps = np.abs(relative - stored.relative) / points
            if stored.squared is not None:
                roots = np.abs(np.sqrt(squared) - np.sqrt(stored.squared)) / np.sqrt(points)
                gaps = np.maximum(gaps, roots)
            return gaps / tolerance

    def agree(self, first: _Choice, second: _Choice) -> bool:
        """Tell whether two choices predict alike, both here and where a fit might go."""
        for column, *recipes in zip(self.columns, first, second, strict=True):
            for animal in (self.animal, self.moved):
                one, other = (animal.predict(recipe, column.x) for recipe in recipes)
                allowed = 2 * _tolerance(recipes[0], column) * np.abs(one).mean()
                if not np.allclose(one, other, rtol=0, atol=np.nan_to_num(allowed), equal_nan=True):
                    return False
        return True


def _stored_ratios(stored: StoredErrors) -> list[float]:
    """Return what a trait's prediction was, over its datum. Only the squared error has the side."""
    ratios = [1 + stored.relative, 1 - stored.relative]
    if (squared := stored.squared) is None:
        return ratios
    return [min(ratios, key=lambda r: abs(2 * (r - 1) * (r - 1) / (1 + r * r) - squared))]


def _tolerance(recipe: AmpRecipe, data: AmpSet) -> float:
    is_loose = _LOOSE.search(recipe.kind or recipe.observes)
    if data.x is None:
        return _LOOSE_TRAIT_TOLERANCE if is_loose else _TRAIT_TOLERANCE
    if recipe.kind in _UNSOLVED:
        return _UNSOLVED_CURVE_TOLERANCE
    return _LOOSE_CURVE_TOLERANCE if is_loose else _CURVE_TOLERANCE


def _in_words(choice: _Choice) -> str:
    words = []
    for recipe in choice:
        conditions = [] if "f" in recipe.under else ["the entry's f"]
        conditions += [
            f"{name} = {value if isinstance(value, str) else format(value, 'g')}"
            for name, value in recipe.under.items()
        ]
        scale = f" times {recipe.scale:g}" if recipe.scale != 1 else ""
        words.append(f"{recipe.kind or recipe.observes}{scale}, with {listed(conditions)}")
    return "; then as ".join(words)

"""What a single value or a life-history curve is of: its kind, its axis and its conditions."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from debjax.errors import InputError, require_known, suggest
from debjax.formulas import Formula, parse_formula
from debjax.inference.predictors.traits import Term, TraitConditions
from debjax.models.protocol import Model
from debjax.study.data.conversion import differ, factor
from debjax.study.locations import at
from debjax.study.spec.schema import SeriesKeys, shown

TRAIT_KEYS = ("kind", "along", "under", "scale", "x_unit")
"""The keys of a series that only a curve takes."""
_TIMED_KEYS = ("time", "during", "time_unit", "since", "date_order", "conditions")
_TIMED_KEYS += ("settle", "duration")


@dataclasses.dataclass(frozen=True)
class Trait:
    """What a series is of, if it is a single value or a life-history curve.

    Attributes:
        conditions: its axis, the names that differ for it, and the factor on its prediction.
        is_single: whether it is an entry of `[values]`.
        unit: of the values, as the study or else the kind gives it.
        meaning: the kind's.
        axis: the label of the axis, with its unit.
        weights: of the values, in a study that has a `[loss]`.
    """

    conditions: TraitConditions
    is_single: bool
    unit: str
    meaning: str
    axis: str
    weights: Float[np.ndarray, " points"] | None = None

    @property
    def formulas(self) -> dict[str, Formula]:
        """The formulas among its conditions, by their keys."""
        terms = {f"under: {name}": term for name, term in self.conditions.under}
        terms["scale"] = self.conditions.scale
        return {key: term for key, term in terms.items() if isinstance(term, Formula)}


def read_trait(keys: SeriesKeys, model: Model, is_single: bool) -> tuple[SeriesKeys, Trait]:
    """Check the keys of a curve or a value. They are returned with its kind's formula and axis."""
    if timed := [key for key in _TIMED_KEYS if getattr(keys, key) is not None]:
        raise InputError(
            f"a series with x is a life-history curve, so it takes no {timed[0]}. Remove one."
        )
    if keys.has_bins:
        raise InputError("a series with x is a life-history curve, and cannot hold histograms.")
    unit = meaning = ""
    if keys.kind is not None:
        keys, unit, meaning = _of_kind(keys, model)
    elif not is_single and keys.along is None:
        raise InputError(f"say what x is: {_axes_hint(model)}")
    axis = ""
    if keys.along is not None:
        if not model.axes():
            raise InputError(f"along: {_axes_hint(model)}")
        require_known(keys.along, model.axes(), "axis", "along")
        axis = f"{model.axes()[keys.along].meaning} ({axis_unit(model, keys.along)})"
    if keys.scale is None and keys.unit and differ(keys.unit, unit):
        raise InputError(
            f'the kind "{keys.kind}" is predicted in {unit}, and the unit is {keys.unit}. Add '
            f"scale = {factor(unit, keys.unit):g}, which multiplies the prediction."
        )
    with at("scale"):
        scale = _term(1.0 if keys.scale is None else keys.scale)
        if scale == 0:
            raise InputError("it multiplies the prediction, so it cannot be 0.")
    under = {}
    for name, raw in sorted(keys.under.items()):
        with at(f"under: {name}"):
            if getattr(term := _term(raw), "text", None) != name:  # f = "f" changes nothing
                under[name] = term
    conditions = TraitConditions(keys.along, tuple(under.items()), scale)
    stated = keys.unit if keys.unit is not None else unit if scale == 1 else ""
    return keys, Trait(conditions, is_single, stated, meaning, axis)


def axis_unit(model: Model, along: str) -> str:
    """Return the unit in which a model takes the places along an axis."""
    return model.axes()[along].unit.replace("{t}", model.time_unit)


def _of_kind(keys: SeriesKeys, model: Model) -> tuple[SeriesKeys, str, str]:
    """Fill in the formula and the axis of a kind, and return them with its unit and meaning."""
    kinds = model.kinds()
    if keys.observes or keys.along is not None:
        other = "observes" if keys.observes else "along"
        raise InputError(f"kind stands for a formula and its axis. Remove kind or {other}.")
    if not kinds:
        raise InputError(
            'this model names no kinds of data. Give a formula instead, as in observes = "k * 2".'
        )
    assert keys.kind is not None
    if keys.kind not in kinds:
        raise InputError(
            f'there is no kind "{keys.kind}". {suggest(keys.kind, kinds)} For anything else, give '
            "a formula as observes."
        )
    kind = kinds[keys.kind]
    keys = keys.model_copy(update={"observes": kind.observes, "along": kind.along})
    return keys, kind.unit.replace("{t}", model.time_unit), kind.meaning


def _axes_hint(model: Model) -> str:
    if not (axes := model.axes()):
        return (
            "this model has no life-history curves. Name the column as time, or as one of the "
            'conditions, as in conditions = { D = "dilution" }.'
        )
    curves = [name for name, kind in model.kinds().items() if kind.along]
    by_kind = f'a kind such as kind = "{curves[0]}", or ' if curves else ""
    return f'give {by_kind}an axis such as along = "{next(iter(axes))}" with observes.'


def _term(raw: Any) -> Term:
    """Read a number or a formula."""
    if isinstance(raw, str):
        return parse_formula(raw)
    if isinstance(raw, bool) or not isinstance(raw, int | float) or not abs(raw) < math.inf:
        raise InputError(
            f"it takes a number or a formula in quotes, not {shown(raw)}. To estimate it, give it "
            "a name of your own under [parameters], and write that name here."
        )
    return float(raw)

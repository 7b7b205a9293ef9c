"""The built-in animal, as an import needs it."""

import functools
from collections.abc import Collection, Mapping
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from debjax.errors import InputError
from debjax.formulas import parse_formula
from debjax.importing.amp.entry import MODELS, AmpRecipe
from debjax.models import catalogue
from debjax.models.protocol import Model
from debjax.study.eager import without_compiling
from debjax.support.findings import listed

_NEEDED = ("z", "v", "kap", "kap_R", "p_M", "p_T", "E_G", "k_J", "E_Hb", "E_Hp", "h_a", "s_G")
_parsed = functools.lru_cache(parse_formula)


@functools.cache
def _built(model: str) -> Model:
    with without_compiling():
        return catalogue.model(MODELS[model])


@functools.cache
def model_parameters(model: str) -> frozenset[str]:
    """Return the names of the parameters of the built-in model for `std` or `abj`."""
    return frozenset(_built(model).parameters())


def model_kinds(model: str) -> dict[str, bool]:
    """Say for each kind of data whether it is a curve."""
    return {name: kind.along is not None for name, kind in _built(model).kinds().items()}


def require_parameters(model: str, names: Collection[str], path: Path) -> None:
    """Raise an `InputError` if an entry lacks a value, for which no default should stand in."""
    metamorphosis = ["E_Hj"] if model == "abj" else []
    needed = [*_NEEDED, *metamorphosis, "f", "T_A", "T_ref", "d_V"]
    if missing := [name for name in needed if name not in names]:
        raise InputError(f"{path} does not set {listed(missing)}. Add a line for each.")


class AmpAnimal:
    """Predicts data by a recipe, at given values of an entry's parameters. Nothing is compiled."""

    def __init__(self, model: str, values: Mapping[str, float]):
        self._type = model
        self._values = {name: np.float64(value) for name, value in values.items()}
        self._cycles: dict[tuple, Model] = {}
        self._predictions: dict[tuple, np.ndarray] = {}

    def predict(
        self, recipe: AmpRecipe, x: Float[np.ndarray, " points"] | None
    ) -> Float[np.ndarray, " points"]:
        """Predict a trait, or a curve at `x`. It is NaN where the model has no answer."""
        key = recipe.kind, recipe.observes, *recipe.under.items(), x is None or x.tobytes()
        if key not in self._predictions:
            with without_compiling(), np.errstate(all="ignore"):
                self._predictions[key] = self._unscaled(recipe, x)
        return recipe.scale * self._predictions[key]

    def _unscaled(self, recipe: AmpRecipe, x: np.ndarray | None) -> np.ndarray:
        own = {
            name: float(_parsed(value)(self._values) if isinstance(value, str) else value)  # pyright: ignore[reportArgumentType]
            for name, value in recipe.under.items()
        }
        animal = self._prepared(own)
        kind = animal.kinds().get(recipe.kind)
        formula = _parsed(kind.observes if kind else recipe.observes)
        if x is None:
            outputs = animal.derived()
        else:
            assert kind is not None and kind.along is not None
            # JAX traces its functions anew for each length, so there are few lengths.
            length = 64 * 8 ** int(np.ceil(np.log(max(len(x) / 64, 1)) / np.log(8)))
            outputs = animal.curve(kind.along, jnp.asarray(np.resize(x, length)))
        known = self._values | {name: one.value for name, one in animal.parameters().items()}
        scope = {k: outputs[k].value if k in outputs else known[k] for k in formula.names}
        return np.resize(np.asarray(formula(scope)), 1 if x is None else len(x))  # pyright: ignore[reportArgumentType]

    def _prepared(self, own: Mapping[str, float]) -> Model:
        """Return the animal with these changes. Temperatures share one life cycle."""
        built = _built(self._type)
        rescaled = {name: value for name, value in own.items() if name in built.rescaling}
        rest = {name: value for name, value in own.items() if name not in rescaled}
        if (key := tuple(sorted(rest.items()))) not in self._cycles:
            known = model_parameters(self._type)
            values = {name: one for name, one in (self._values | rest).items() if name in known}
            self._cycles[key] = built.with_parameters(values).prepared()
        return self._cycles[key].with_parameters(rescaled) if rescaled else self._cycles[key]

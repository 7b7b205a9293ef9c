"""The model of an experiment in which formulas read its states or the size of an individual."""

import jax
import numpy as np

from debjax.errors import InputError
from debjax.models.inspection import default_start, describe_outputs, is_reduced
from debjax.models.parameters import as_float
from debjax.models.protocol import Model
from debjax.simulation.forcing import in_order
from debjax.simulation.varying import Varying
from debjax.study.spec.resolve import ResolvedNames
from debjax.study.spec.values import names_read


def varying_model(model: Model, resolved: ResolvedNames) -> Model:
    """Wrap `model` in the formulas that read its states or the size, if there are any."""
    if not resolved.varying:
        return model

    if is_reduced(model):
        raise InputError("a formula cannot read the states of a reduced model. Use its full form.")

    def wrapped(sized: set[str]) -> Model:
        pairs = resolved.formulas.items()
        formulas = in_order(tuple(pair for pair in pairs if pair[0] in resolved.varying))
        by_state = tuple(pair for pair in formulas if pair[0] not in resolved.sized)
        own = resolved.sized - model.parameters().keys()
        by_size = tuple(pair for pair in formulas if pair[0] in sized | own)
        varying = Varying(model, by_state, by_size)
        # Each name of the user's own has a placeholder, which must have the shape of its value.
        arrays = (varying.parameters().keys() - model.parameters().keys()) & resolved.shapes.keys()
        placeholders = {name: np.full(resolved.shapes[name], np.nan) for name in arrays}
        return varying.with_parameters(placeholders) if placeholders else varying

    sized = [
        name for name in resolved.settings if name in resolved.sized and name in model.parameters()
    ]
    for count, name in enumerate(sized, 1):
        if not _takes_functions(wrapped({*sized[:count]})):
            raise InputError(
                f"{resolved.settings[name].place}: the model needs one value of {name} for all "
                "sizes. Only what enters the rates of one individual can be a function of size."
            )
    varying = wrapped({*sized})
    if not sized:
        return varying
    lost = (
        describe_outputs(model).keys() - describe_outputs(varying).keys() - resolved.settings.keys()
    )
    readers = [s for s in resolved.settings.values() if s.path[0] == "series" or s.at_event]
    read = frozenset().union(
        *(names_read(s.value) for s in readers), *(s.observes.names for s in resolved.series)
    )
    if name := min(lost & read, default=None):
        raise InputError(f'the model has no "{name}" once {sized[0]} is a function of size.')
    return varying


def _takes_functions(model: Model) -> bool:
    def use() -> None:
        y, t = default_start(model), as_float(0.0)
        model.rates(t, y)
        model.outputs(t, y)
        model.events(y)

    try:
        jax.eval_shape(use)
    except (TypeError, ValueError):
        return False
    return True

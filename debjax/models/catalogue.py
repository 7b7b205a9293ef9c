"""The built-in models by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax

from debjax.errors import InputError, require_known
from debjax.models import chain_entries, fast_slow
from debjax.models.chain import Chain
from debjax.models.entry import Entry
from debjax.models.monod_herbert import MonodHerbert
from debjax.models.protocol import Model
from debjax.models.stoichiometry import entries as stoichiometry
from debjax.models.structured import cell_rates, cell_size, daphnia, handling, rotifer, satiation

CATALOGUE: Mapping[str, Entry] = {
    **chain_entries.ENTRIES,
    "monod-herbert": Entry("rotifers on supplied algae, without size structure", MonodHerbert, {}),
    **rotifer.ENTRIES,
    **daphnia.ENTRIES,
    **cell_size.ENTRIES,
    **cell_rates.ENTRIES,
    **handling.ENTRIES,
    **satiation.ENTRIES,
    **stoichiometry.ENTRIES,
    **fast_slow.ENTRIES,
}


def model(name: str, **options: Any) -> Model:
    """A built-in model with its default parameters.

    Examples:
        >>> list(model("monod", levels=1).parameters())
        ['D', 'x_r', 'mu_m1', 'y_m1', 'k1']
    """
    require_known(name, CATALOGUE, "model")
    return CATALOGUE[name](options)


def identify(built: Model) -> dict[str, Any] | None:
    """The name and options that build this model again, parameters aside, if it is built in."""
    fields = _static_fields(built)
    if type(built) is Chain:
        fields |= chain_entries.chain_options(built)
    for name in ["chain"] if type(built) is Chain else CATALOGUE.keys() - chain_entries.ENTRIES:
        options = {key: fields[key] for key in CATALOGUE[name].options if key in fields}
        try:
            again = model(name, **options)
        except InputError:
            continue
        if jax.tree.structure(again) == jax.tree.structure(built):
            return {"name": name, **options}
    return None


def _static_fields(node: Any) -> dict[str, Any]:
    """Those of a module and of all the modules inside it."""
    found = {}
    if isinstance(node, tuple):
        for item in node:
            found |= _static_fields(item)
    elif isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            found |= {field.name: value} if field.metadata.get("static") else _static_fields(value)
    return found

"""The built-in models by name."""

import dataclasses
import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax

from debjax.errors import InputError, require_known
from debjax.models.chains import entries as chain_entries
from debjax.models.chains.chain import Chain
from debjax.models.entry import Entry
from debjax.models.protocol import Model

# The names in each module's `ENTRIES`. A module is imported only when one of them is asked for.
_MODULES = {
    "chains.entries": tuple(chain_entries.ENTRIES),
    "monod_herbert": ("monod-herbert",),
    "structured.rotifer": ("rotifer",),
    "structured.daphnia": ("daphnia", "daphnia-individual"),
    "structured.cell_size": ("cell-size", "cell-chemostat"),
    "structured.cell_rates": ("cell-rates",),
    "structured.handling": ("handling", "predator-prey"),
    "structured.satiation": ("satiation",),
    "stoichiometry.entries": (
        "heterotroph",
        "methanotroph",
        "producer-consumer",
        "symbiosis",
        "mixotroph",
        "three-species-community",
    ),
    "chains.fast_slow": ("fast-slow-chain",),
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names}


class _Catalogue(Mapping[str, Entry]):
    def __getitem__(self, name: str) -> Entry:
        return importlib.import_module(f"debjax.models.{_MODULE_OF[name]}").ENTRIES[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_MODULE_OF)

    def __len__(self) -> int:
        return len(_MODULE_OF)


CATALOGUE: Mapping[str, Entry] = _Catalogue()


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
    if not type(built).__module__.startswith("debjax."):
        return None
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

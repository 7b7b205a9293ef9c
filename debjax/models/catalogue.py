"""The catalogue of built-in models, which maps each name to the `Entry` that builds the model.

To add a built-in model:

1. Write a subclass of `Model` in a new module under `debjax/models`. `monod_herbert.py` is a short
   example, and `docs/tutorials/own-model.md` explains units, `known`, `time_unit` and `duration`.
   Give every parameter a default, a unit and a meaning. Make each option a static field,
   `eqx.field(default=..., static=True)`. If the module is not in a subpackage, add it to
   `forbidden_modules` in `pyproject.toml`, so that no analysis can import it.
2. Give its equations as plain text. `debjax models NAME` prints what `equations()` returns, which
   by default is the class's docstring.
3. End the module with `ENTRIES = {"my-model": Entry("a summary", MyModel, {})}`. The last argument
   lists each option with its default.
4. Add `"my_module": ("my-model",)` to `_MODULES` below. The key is the module's dotted path under
   `debjax.models`. The name then works in `debjax.model`, in studies and in every command.
5. Describe the model in `docs/reference/models.md`. Test it in `tests/models` against something
   that is independent of the code, such as a closed form. The tests that loop over `CATALOGUE` pick
   it up by themselves. They need its equations to hold `/dt`, LLVM to compile it unless it has a
   grid or events, and a fit of what `debjax init` writes for it to end with no doubt.
6. Only if users need the class itself, export it in `debjax/__init__.pyi` and list it in
   `docs/reference/api.md`.

To add new kinetics for a level of a food chain instead, subclass `UnstructuredLevel` in
`chains/kinetics.py`, and add a line to `_KINETICS` in `chains/entries.py`.
"""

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
from debjax.models.medium import with_medium
from debjax.models.protocol import Model

# The names in each module's `ENTRIES`. A module is imported only when one of them is asked for.
_MODULES = {
    "chains.entries": tuple(chain_entries.ENTRIES),
    "growth_curves": ("logistic", "gompertz", "baranyi"),
    "monod_herbert": ("monod-herbert",),
    "structured.rotifer": ("rotifer",),
    "structured.daphnia": ("daphnia", "daphnia-individual"),
    "structured.cell_size": ("cell-size", "cell-chemostat"),
    "structured.cell_rates": ("cell-rates",),
    "structured.handling": ("handling", "predator-prey"),
    "structured.satiation": ("satiation",),
    "animal.individual": ("deb-std", "deb-abj"),
    "animal.chemostat.population": ("deb-chemostat",),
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
    """A read-only mapping that imports a model's module only when its entry is looked up."""

    def __getitem__(self, name: str) -> Entry:
        return importlib.import_module(f"debjax.models.{_MODULE_OF[name]}").ENTRIES[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_MODULE_OF)

    def __len__(self) -> int:
        return len(_MODULE_OF)


CATALOGUE: Mapping[str, Entry] = _Catalogue()


def model(name: str, **options: Any) -> Model:
    """Build a built-in model with these options, and with its default parameters."""
    require_known(name, CATALOGUE, "model")
    return CATALOGUE[name](options)


def identify(built: Model) -> dict[str, Any] | None:
    """Find the name and options that rebuild a model, apart from its parameter values.

    The result is `None` if no built-in model has the same structure.
    """
    if not type(built).__module__.startswith("debjax."):
        return None
    fields = _static_fields(built)
    if type(built) is Chain:
        fields |= chain_entries.chain_options(built)
        candidates = ["chain"]
    else:
        candidates = CATALOGUE.keys() - chain_entries.ENTRIES
    for name in candidates:
        options = {key: fields[key] for key in CATALOGUE[name].options if key in fields}
        try:
            again = model(name, **options)
        except InputError:
            continue
        again = with_medium(again, built.parameters())
        if jax.tree.structure(again) == jax.tree.structure(built):
            return {"name": name, **options}
    return None


def _static_fields(node: Any) -> dict[str, Any]:
    """Collect by name the static fields of a module and of all the modules inside it."""
    found = {}
    if isinstance(node, tuple):
        for item in node:
            found |= _static_fields(item)
    elif isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            found |= {field.name: value} if field.metadata.get("static") else _static_fields(value)
    return found

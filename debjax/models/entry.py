"""An entry of the catalogue, which says how to build one built-in model."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from debjax.errors import require_known
from debjax.models.protocol import Model


@dataclasses.dataclass(frozen=True)
class Entry:
    """The recipe for one built-in model. `catalogue.py` says how to add one.

    Each option should be a static field of the same name, in the model or in a module inside it, so
    that a result can store a model that was built in Python.

    Attributes:
        summary: the few words that `debjax models` shows beside the name.
        build: a class or function that takes every option by keyword and returns the model.
        options: each option's name and default.
    """

    summary: str
    build: Callable[..., Model]
    options: Mapping[str, Any]

    def __call__(self, options: Mapping[str, Any]) -> Model:
        """Build the model with the given options, and the defaults for the others."""
        for name in options:
            require_known(name, self.options, "model option")
        return self.build(**{**self.options, **options})

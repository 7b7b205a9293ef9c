"""A named way to build a model."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from debjax.errors import require_known
from debjax.models.protocol import Model


@dataclasses.dataclass(frozen=True)
class Entry:
    """`build` takes the `options`, whose defaults are listed.

    Each option should be a static field of the same name, in the model or in a module inside it,
    so that a result can store a model that was built in Python.
    """

    summary: str
    build: Callable[..., Model]
    options: Mapping[str, Any]

    def __call__(self, options: Mapping[str, Any]) -> Model:
        for name in options:
            require_known(name, self.options, "model option")
        return self.build(**{**self.options, **options})

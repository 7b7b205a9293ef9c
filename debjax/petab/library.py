"""The `petab` library, which is an optional dependency and is imported only when it is needed."""

import functools
import importlib
from typing import Any

from debjax.errors import InputError


@functools.cache
def petab(module: str = "v1") -> Any:
    """Return one of its modules, or raise an `InputError` that says how to install it."""
    try:
        return importlib.import_module(f"petab.{module}")
    except ImportError:
        raise InputError(
            'PEtab needs the package petab. Install it with: pip install "debjax[petab]"'
        ) from None

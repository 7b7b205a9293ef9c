"""libSBML, which is an optional dependency and is imported only when it is needed."""

import functools
import importlib
from typing import Any

from debjax.errors import InputError


@functools.cache
def libsbml() -> Any:
    """Return the module, or raise an `InputError` that says how to install it."""
    try:
        return importlib.import_module("libsbml")
    except ImportError:
        raise InputError(
            'SBML needs the package python-libsbml. Install it with: pip install "debjax[petab]"'
        ) from None

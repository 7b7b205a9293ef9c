"""libSBML, an optional dependency that is imported only for a file whose name calls for it."""

import functools
import importlib
import os
from typing import Any

from debjax.errors import InputError

_ENDINGS = tuple(kind + end for kind in (".xml", ".sbml") for end in ("", ".gz", ".bz2", ".zip"))


def is_sbml_name(name: object) -> bool:
    """Return whether a model's name, or a path, ends as that of an SBML file does."""
    return isinstance(name, str | os.PathLike) and str(name).lower().endswith(_ENDINGS)


@functools.cache
def libsbml() -> Any:
    """Return the module, or raise an `InputError` that says how to install it."""
    try:
        return importlib.import_module("libsbml")
    except ImportError:
        raise InputError(
            'SBML needs the package python-libsbml. Install it with: pip install "debjax[petab]"'
        ) from None

"""The public `model`, which takes the name of a built-in model or of an SBML file."""

import os
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.models import catalogue
from debjax.models.protocol import Model
from debjax.sbml.library import is_sbml_name


def model(name: str | os.PathLike[str], **options: Any) -> Model:
    """Build a built-in model with its default parameters, or the model of an SBML file.

    Args:
        name: the model's name, such as `"monod"` or `"daphnia"`. `debjax models` lists them all.
            Or the path of an SBML file without events, such as `"model.xml"`.
        **options: choices that set the model's structure, such as `levels` or `cells`.
            `debjax models NAME` lists them. Parameters are not options: set those with
            `with_parameters` on the result.

    Returns:
        The model, ready for `simulate` or any other analysis.

    Raises:
        InputError: if the name or an option is unknown, or an option's value is not allowed.

    Examples:
        >>> chain = model("monod", levels=1)
        >>> list(chain.parameters())
        ['D', 'x_r', 'mu_m1', 'y_m1', 'k1']
        >>> float(chain.with_parameters({"D": 0.1}).parameters()["D"].value)
        0.1
    """
    if not is_sbml_name(name):
        return catalogue.model(str(name), **options)
    if options:
        raise InputError("an SBML model has no options. Set parameters by its with_parameters.")
    from debjax.sbml.model import read_model  # which loads the readers of files

    return read_model(Path(name))

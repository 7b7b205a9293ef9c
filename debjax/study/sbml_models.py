"""A study whose model is an SBML file's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from debjax.models.protocol import Model
from debjax.sbml.document import WrittenOut, written_out
from debjax.sbml.library import is_sbml_name
from debjax.sbml.model import SbmlModel
from debjax.sbml.reading import read_network
from debjax.study.locations import at
from debjax.study.spec.schema import ExperimentKeys, StudyKeys, plain


def with_sbml_model(
    document: Mapping[str, Any], folder: Path, model: Model | None
) -> WrittenOut | None:
    """Return the study with the equations of its SBML model, or `None` if it has no such model."""
    table = document.get("model")
    if not isinstance(table, Mapping):
        return None
    if not isinstance(model, SbmlModel) and not (model is None and is_sbml_name(table.get("name"))):
        return None
    for name, own in StudyKeys.read(document).experiments.items():
        with at(f"[experiments.{name}]"):
            ExperimentKeys.read(own)
    network = model.network() if model is not None else read_network(folder / table["name"])
    return written_out(plain(document), network)

"""A study with some of its values replaced, as by `--set`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from debjax.errors import InputError
from debjax.inference.experiment import INITIAL
from debjax.study.parts import Draft, Parts, build, table_at
from debjax.study.schema import plain
from debjax.study.user_models import find_model


def changed(parts: Parts, values: Mapping[str, Any]) -> Parts:
    """Apply `values`, dropping the names that only the replaced formulas used."""
    draft = changed_draft(parts.draft, values, {s.name: s.path for s in parts.reading.settings})
    return build(draft, droppable={setting.name for setting in parts.reading.settings} - {*values})


def changed_draft(
    draft: Draft, values: Mapping[str, Any], paths: Mapping[str, tuple[str | int, ...]]
) -> Draft:
    """Apply `values`. `paths` says where the draft keeps names that are not parameters or states.

    A name without an experiment's name before it is set for all experiments.
    """
    document = plain(draft.document)
    experiments = document.get("experiments", {})
    options = {}
    if draft.model is None:
        options = find_model(document["model"]["name"], draft.folder).entry.options
    for name, value in plain(values).items():
        if name in options:
            document["model"][name] = value
        elif name in paths and paths[name][0] in ("series", "doses"):
            table_at(document, paths[name][:-1])[paths[name][-1]] = value
        else:
            owner, _, rest = name.partition(".")
            table, local = (experiments[owner], rest) if rest and owner in experiments else (document, name)
            section = "initial" if local.startswith(INITIAL) else "parameters"
            if "." in (key := local.removeprefix(INITIAL)):
                raise InputError(
                    f'"{name}" cannot be set. Name a parameter, a model option or initial.STATE, '
                    "with an experiment's name and a dot before it if it is for that one alone."
                )
            for experiment in experiments.values() if table is document else ():
                experiment.get(section, {}).pop(key, None)
            table.setdefault(section, {})[key] = value
    return dataclasses.replace(draft, document=document)

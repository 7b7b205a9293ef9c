"""The columns of each kind of table.

A table may have further columns of any name. So one that is misspelt, or that belongs to the other
version of PEtab, would be passed over, and would change the problem without a word.
"""

from collections.abc import Sequence
from pathlib import Path

from debjax.errors import InputError

_MEASURED = ("observableId", "time", "measurement")
# Those that a table must have, in PEtab 1 and in PEtab 2.
_REQUIRED = {
    "parameter": (("parameterId", "estimate"),) * 2,
    "observable": (("observableId", "observableFormula", "noiseFormula"),) * 2,
    "measurement": ((*_MEASURED, "simulationConditionId"), _MEASURED),
    "condition": (("conditionId",), ("conditionId", "targetId", "targetValue")),
    "experiment": (("experimentId", "time", "conditionId"),) * 2,
    "mapping": (("petabEntityId", "modelEntityId"),) * 2,
}
# Those that have a default, in either version.
_OPTIONAL = {
    "parameter": (
        "nominalValue",
        "objectivePriorType",
        "objectivePriorParameters",
        "priorDistribution",
    ),
    "observable": ("observableTransformation", "noiseDistribution"),
    "measurement": ("preequilibrationConditionId", "experimentId"),
}
# For a version, the columns of the other one, each with the column that takes its place.
_REPLACED = {
    1: {"priorDistribution": "objectivePriorType"},
    2: {
        "objectivePriorType": "priorDistribution",
        "simulationConditionId": "experimentId",
        "preequilibrationConditionId": "experimentId",
    },
}


def require_columns(path: Path, headings: Sequence[str], kind: str, version: int) -> None:
    """Raise an `InputError` unless these are the headings of such a table."""
    required = _REQUIRED[kind][version - 1]
    spellings = {name.casefold(): name for name in (*required, *_OPTIONAL.get(kind, ()))}
    for heading in filter(None, headings):
        if headings.count(heading) > 1:
            raise InputError(f"{path} has two columns {heading[:60]!r}. Remove one.")
        meant = spellings.get("".join(filter(str.isalnum, heading)).casefold(), heading)
        if meant not in headings:
            raise InputError(f'{path} has a column {heading[:60]!r}. Write that as "{meant}".')
        own = _REPLACED[version].get(heading, heading)
        if own not in headings and own in spellings.values():
            raise InputError(
                f'{path} has a column "{heading}", which PEtab {version} does not read. Use '
                f'"{own}", or correct the YAML file\'s format_version.'
            )
    for heading in required:
        if heading not in headings:
            hint = (
                "Add it to the first row." if len(headings) > 1 else "Put tabs between the cells."
            )
            raise InputError(f'{path} has no column "{heading}". {hint}')

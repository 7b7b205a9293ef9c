"""Units and meanings that stand beside a name's value, moved to `[units]` and `[meanings]`."""

from collections.abc import Mapping
from typing import Any

from debjax.errors import InputError
from debjax.study.locations import at
from debjax.study.spec.schema import plain, shown

_TABLES = {"unit": "units", "meaning": "meanings"}
_VALUE = "value"


def undescribed(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the study with no `unit`, `meaning` or `value` in the table of any parameter.

    Examples:
        >>> undescribed({"parameters": {"K": {"value": 2, "unit": "mg/L"}}})
        {'parameters': {'K': 2}, 'units': {'K': 'mg/L'}}
    """
    if not any(_is_described(raw) for _, table in _sections(document) for raw in table.values()):
        return document
    if not all(isinstance(document.get(table, {}), Mapping) for table in _TABLES.values()):
        return document  # reading it will say so
    document = plain(document)
    for place, table in _sections(document):
        for name, raw in table.items():
            if _is_described(raw):
                with at(f"[{place}] {name}"):
                    table[name] = _moved(document, name, raw)
    return document


def _sections(document: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Return each table of parameters or of derived quantities, with its heading."""
    sections = [(section, document.get(section)) for section in ("parameters", "derived")]
    if isinstance(experiments := document.get("experiments"), Mapping):
        sections += [
            (f"experiments.{name}.parameters", own.get("parameters"))
            for name, own in experiments.items()
            if isinstance(own, Mapping)
        ]
    return [(place, table) for place, table in sections if isinstance(table, Mapping)]


def _is_described(raw: Any) -> bool:
    return isinstance(raw, Mapping) and bool(raw.keys() & {*_TABLES, _VALUE})


def _moved(document: Any, name: str, raw: dict[str, Any]) -> Any:
    """Move one parameter's unit and meaning to the `document`, and return what is left of it."""
    for key, table in _TABLES.items():
        if key not in raw:
            continue
        if not isinstance(text := raw.pop(key), str):
            raise InputError(f"{key} must be text in quotes, not {shown(text)}.")
        if (other := document.setdefault(table, {}).setdefault(name, text)) != text:
            raise InputError(
                f"its {key} is {shown(text)} here and {shown(other)} elsewhere. Give it once."
            )
    if not raw:
        raise InputError('it has no value. Add one, such as value = 0.5 or value = "2 * k".')
    if _VALUE not in raw:
        return raw
    if others := [key for key in raw if key != _VALUE]:
        raise InputError(
            f'value fixes it, so it takes no "{others[0]}". To estimate it, write start in place '
            "of value."
        )
    return raw[_VALUE]

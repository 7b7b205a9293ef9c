"""TOML as a person would write it, with each value's table on one line.

`tomli_w` gives every nested table a heading of its own, which makes a study hard to edit.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import tomli_w

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def toml_scalar(value: Any) -> str:
    """Write a number, a text, a truth or a date, so that it is read back exactly."""
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")


def toml_value(value: Any, scalar: Callable[[Any], str] = toml_scalar) -> str:
    """Write any value on one line. `scalar` writes whatever is not a table or a list.

    Examples:
        >>> print(toml_value({"steps": [[0, 0.05], [50, 0.02]], "a label": "D"}))
        { steps = [[0, 0.05], [50, 0.02]], "a label" = "D" }
    """
    if isinstance(value, Mapping):
        pairs = ", ".join(toml_pair(key, one, scalar) for key, one in value.items())
        return f"{{ {pairs} }}" if pairs else "{ }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(toml_value(one, scalar) for one in value)}]"
    return scalar(value)


def toml_pair(key: str, value: Any, scalar: Callable[[Any], str] = toml_scalar) -> str:
    """Write a key with its value, on one line."""
    return f"{key if _BARE_KEY.fullmatch(key) else scalar(key)} = {toml_value(value, scalar)}"


def toml_document(document: Mapping[str, Any]) -> str:
    """Write a document. Its tables and its lists of tables get headings, and empty ones go.

    Examples:
        >>> print(toml_document({"parameters": {"k": {"start": 1.5}}, "format": 1}), end="")
        format = 1
        <BLANKLINE>
        [parameters]
        k = { start = 1.5 }
    """
    plain: list[str] = []
    blocks = [plain]
    for name, value in document.items():
        if isinstance(value, Mapping):
            heading, tables = f"[{name}]", [value]
        elif isinstance(value, list) and all(isinstance(one, Mapping) for one in value):
            heading, tables = f"[[{name}]]", value
        else:
            plain.append(toml_pair(name, value))
            continue
        for table in filter(None, tables):
            blocks.append([heading, *(toml_pair(key, one) for key, one in table.items())])
    return "\n".join("".join(f"{line}\n" for line in block) for block in blocks)

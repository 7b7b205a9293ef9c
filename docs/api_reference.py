"""A Sphinx extension that makes autodoc's account of debjax easy to read.

It writes each type in a short form beside its description, since a jaxtyping annotation expands to
a union of eight classes. It also chooses which inherited members a class lists.
"""

import inspect
import os
import re
import types
import typing
from typing import Any

import jax
import jaxtyping
import numpy as np
from sphinx.application import Sphinx

import debjax

_PUBLIC_CLASSES = {
    value: name for name in debjax.__all__ if inspect.isclass(value := getattr(debjax, name))
}
_ARRAY_LIKE = set(typing.get_args(jaxtyping.ArrayLike))
_PLAIN_NAMES = {
    type(None): "None",
    Ellipsis: "...",
    jax.Array: "array",
    np.ndarray: "array",
    os.PathLike: "path",
}
# A class in single backticks, which is not already the text of a role.
_CLASS_IN_TEXT = re.compile(rf"(?<![`:])`({'|'.join(_PUBLIC_CLASSES.values())})`(?!`)")


def describe(annotation: Any) -> str:
    """Write a type as reStructuredText, with links to public classes and the shapes of arrays."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if isinstance(annotation, list):  # the arguments of a Callable
        return rf"[\ {', '.join(map(describe, annotation))}]"
    if isinstance(annotation, typing.TypeAliasType):
        return describe(annotation.__value__)
    if isinstance(annotation, typing.ForwardRef):
        return annotation.__forward_arg__
    if origin is typing.Literal:
        return " or ".join(f"``{value!r}``" for value in arguments)
    if origin in (typing.Union, types.UnionType):
        return _describe_union(arguments)
    if origin in _PLAIN_NAMES:
        return _PLAIN_NAMES[origin]
    if origin is not None:
        return rf"{describe(origin)}\ [{', '.join(map(describe, arguments))}]"
    if inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray):
        return _describe_array(annotation)
    if annotation in _PUBLIC_CLASSES:
        return f":class:`~debjax.{_PUBLIC_CLASSES[annotation]}`"
    return _PLAIN_NAMES.get(annotation) or getattr(annotation, "__name__", str(annotation))


def _describe_union(members: tuple[Any, ...]) -> str:
    words = [describe(member) for member in members]
    if set(members) >= _ARRAY_LIKE:
        others = [describe(member) for member in members if member not in _ARRAY_LIKE]
        words = ["float", "array", *others]
    return " or ".join(dict.fromkeys(words))


def _describe_array(annotation: Any) -> str:
    axes = annotation.dim_str.split()
    kind = {"Bool": "boolean ", "Int": "integer "}.get(annotation.dtype.__name__, "")
    if not axes:
        return f"{kind}scalar"
    if axes == ["..."]:
        return f"{kind}array"
    return f"{kind}array of shape ``({', '.join(axes)})``"


def _field_types(cls: type) -> dict[str, Any]:
    """Give the annotation of each field and property of a class, inherited or not."""
    found = {}
    for base in reversed(cls.__mro__):
        found |= inspect.get_annotations(base)
        for name, member in vars(base).items():
            if isinstance(member, property) and member.fget is not None:
                found[name] = inspect.get_annotations(member.fget).get("return", Any)
    return found


def _argument_types(obj: Any) -> dict[str, Any]:
    """Give the annotation of each argument, and that of a function's result as `return`."""
    if not inspect.isclass(obj):
        return inspect.get_annotations(inspect.unwrap(obj))
    arguments = inspect.get_annotations(obj.__init__)
    arguments.pop("return", None)
    return arguments


def add_types(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Add a field for each type to a docstring that napoleon has turned into fields."""
    if not lines:
        return
    if what in ("property", "attribute"):
        getter = getattr(obj, "fget", None) or getattr(obj, "func", None)
        if getter is not None and "return" in inspect.get_annotations(getter):
            _add_fields(lines, [f":type: {describe(inspect.get_annotations(getter)['return'])}"])
        return
    text = "\n".join(lines)
    attributes = re.findall(r"^:ivar (\w+):", text, re.MULTILINE)
    documented = re.findall(r"^:param [\\*]*(\w+):", text, re.MULTILINE)
    fields = []
    for argument, annotation in _argument_types(obj).items():
        if argument == "return":
            if annotation is not None:
                fields.append(f":rtype: {describe(annotation)}")
        elif argument in documented:
            fields.append(f":type {argument}: {describe(annotation)}")
        elif what != "class":
            fields += [f":param {argument}:", f":type {argument}: {describe(annotation)}"]
    if attributes:
        known = _field_types(obj)
        fields += [f":vartype {one}: {describe(known[one])}" for one in attributes if one in known]
    _add_fields(lines, fields)


def _add_fields(lines: list[str], fields: list[str]) -> None:
    """Put fields after those that the docstring has, and before its examples."""
    end = next((i for i, line in enumerate(lines) if line.startswith(".. rubric::")), len(lines))
    lines[end:end] = ["", *fields, ""]


def link_classes(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Link the public classes that a docstring names, and say which one a class inherits from."""
    lines[:] = [_CLASS_IN_TEXT.sub(r":class:`~debjax.\1`", line) for line in lines]
    if what == "class":
        base = next((one for one in obj.__mro__[1:] if one in _PUBLIC_CLASSES), None)
        if base is not None:
            lines[:0] = [f"*Also has the members of* {describe(base)}.", ""]


def skip_member(
    app: Sphinx, what: str, name: str, obj: Any, skip: bool, options: Any
) -> bool | None:
    """Leave out what a class has from another library, or from a base with its own entry."""
    cls = getattr(debjax, app.env.current_document.autodoc_class)
    owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
    if not owner.__module__.startswith("debjax."):
        return True
    if any(issubclass(base, owner) for base in cls.__mro__[1:] if base in _PUBLIC_CLASSES):
        return True
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the handlers. Those for docstrings run after napoleon's, whose priority is 500."""
    app.connect("autodoc-process-docstring", link_classes, priority=600)
    app.connect("autodoc-process-docstring", add_types, priority=700)
    app.connect("autodoc-skip-member", skip_member)
    return {"parallel_read_safe": True}

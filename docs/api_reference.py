"""A Sphinx extension that makes autodoc's account of debjax easy to read.

It writes each type in a short form beside its description, since a jaxtyping annotation expands to
a union of eight classes. It also chooses which inherited members a class lists.
"""

import inspect
import os
import re
import types
import typing
from collections.abc import Sequence
from typing import Any

import jax
import jaxtyping
import numpy as np
from sphinx.application import Sphinx

import debjax
from debjax.models.chains.level import Level
from debjax.models.chains.uptake import Uptake
from debjax.models.chains.vessels import Vessel

_PUBLIC_CLASSES = {
    value: name for name in debjax.__all__ if inspect.isclass(value := getattr(debjax, name))
}
# These bases are not exported, so their members are listed under one public subclass each.
_LISTED_UNDER = {Level: debjax.Monod, Uptake: debjax.HollingI, Vessel: debjax.Chemostat}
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
        others = [one for one in members if one not in {*_ARRAY_LIKE, Sequence[float]}]
        words = ["float", "array", *map(describe, others)]
    return " or ".join(dict.fromkeys(words))


def _describe_array(annotation: Any) -> str:
    axes = annotation.dim_str.split()
    kind = {"Bool": "boolean ", "Int": "integer "}.get(annotation.dtype.__name__, "")
    if not axes:
        return f"{kind}scalar"
    if axes == ["..."]:
        return f"{kind}array"
    shape = f"{axes[0]}," if len(axes) == 1 else ", ".join(axes)
    return f"{kind}array of shape ``({shape})``"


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
        elif what != "class" and annotation is not Any:
            fields += [f":param {argument}:", f":type {argument}: {describe(annotation)}"]
    if attributes:
        known = _field_types(obj)
        fields += [f":vartype {one}: {describe(known[one])}" for one in attributes if one in known]
    _add_fields(lines, fields)


def _add_fields(lines: list[str], fields: list[str]) -> None:
    """Put fields after those that the docstring has, and before its examples."""
    end = next((i for i, line in enumerate(lines) if line.startswith(".. rubric::")), len(lines))
    lines[end:end] = ["", *fields, ""]


def _listed_under(cls: type) -> type | None:
    """Find the public class whose entry lists the members that this class shares with it."""
    for base in cls.__mro__[1:]:
        if base in _PUBLIC_CLASSES:
            return base
    if cls is debjax.Population:  # users subclass it, so its own entry is complete
        return None
    for base, relative in _LISTED_UNDER.items():
        if issubclass(cls, base) and cls is not relative:
            return relative
    return None


def keep_colons(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Stop napoleon from taking the words before a colon for the type of a property."""
    if what in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def link_classes(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Link the public classes that a docstring names, and say where its other members are."""
    lines[:] = [_CLASS_IN_TEXT.sub(r":class:`~debjax.\1`", line) for line in lines]
    if what == "class" and (relative := _listed_under(obj)) is not None:
        lines += ["", f"*Its other members are described under* {describe(relative)}.", ""]


def skip_member(
    app: Sphinx, what: str, name: str, obj: Any, skip: bool, options: Any
) -> bool | None:
    """Leave out what a class has from another library, and what another entry says already."""
    cls = getattr(debjax, app.env.current_document.autodoc_class)
    owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
    if not owner.__module__.startswith("debjax.") or inspect.isclass(obj):
        return True
    relative = _listed_under(cls)
    if relative is not None and _member_docstring(cls, name) == _member_docstring(relative, name):
        return True
    return None


def _member_docstring(cls: type, name: str) -> str | None:
    """Give a member's own docstring, or else that of the nearest member that it overrides."""
    members = (vars(base)[name] for base in cls.__mro__ if name in vars(base))
    return next((member.__doc__ for member in members if member.__doc__), None)


def hide_constructor(
    app: Sphinx, what: str, name: str, obj: Any, *rest: Any
) -> tuple[str, None] | None:
    """Show no arguments for a result, since only the analyses and `load` make one."""
    if what == "class" and issubclass(obj, debjax.Result):
        return "", None
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the handlers. napoleon's handler of docstrings has the priority 500."""
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("autodoc-process-docstring", link_classes, priority=700)
    app.connect("autodoc-process-docstring", add_types, priority=600)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_member)
    return {"parallel_read_safe": True}

"""Pickles that a worker can open without the user's files or notebook."""

import dataclasses
import io
import pickle
import sys
import types
import uuid
import weakref
from typing import Any

import equinox as eqx

USER_MODULE = "debjax_user_"
"""How the name of a module that was run from a user's file begins."""

_FIELD_KEYS = ("default", "default_factory", "init", "kw_only")
_tokens: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()
_rebuilt: dict[str, type] = {}


def packed(value: Any, with_files: bool) -> bytes:
    """Pickle a value and, if `with_files`, the text of each of the user's files that it needs."""
    import cloudpickle  # only the dask extra installs it

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            usual = super().reducer_override(obj)
            by_value = usual is not NotImplemented and isinstance(obj, type)
            return _reduce_module_class(obj) if by_value and issubclass(obj, eqx.Module) else usual

    payload = io.BytesIO()
    Pickler(payload).dump(value)
    named = [name for name in list(sys.modules) if with_files and name.startswith(USER_MODULE)]
    files = {k: sys.modules[k].__source__ for k in named if k.encode() in payload.getvalue()}
    return pickle.dumps((files, payload.getvalue()))


def opened(parcel: bytes) -> Any:
    """Return the value that `packed` pickled, after running any user's files that came with it."""
    files, payload = pickle.loads(parcel)
    for name in files.keys() - sys.modules.keys():
        path, code = files[name]
        module = types.ModuleType(name)
        vars(module).update(__file__=path, __source__=files[name])
        sys.modules[name] = module
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return pickle.loads(payload)


def _reduce_module_class(cls: Any) -> tuple[Any, ...]:
    """Tell pickle how to rebuild an equinox class with its fields present from the start.

    cloudpickle adds a class's fields after it is made, which is too late for equinox.
    """
    fields = {
        field.name: {"metadata": dict(field.metadata)}
        | {k: x for k in _FIELD_KEYS if (x := getattr(field, k)) is not dataclasses.MISSING}
        for field in dataclasses.fields(cls)
    }
    members = {
        name: member
        for name, member in vars(cls).items()
        if name in ("__call__", "__doc__", "__abstractmethods__")
        or not (name in fields or name.startswith(("__", "_abc")))
    }
    token = _tokens.setdefault(cls, uuid.uuid4().hex)
    return _bare_class, (token, cls.__name__, cls.__bases__, fields), members, None, None, _fill


def _bare_class(token: str, name: str, bases: tuple[type, ...], fields: dict[str, Any]) -> type:
    """Return a class with these fields: the same one each time, so that compiled code is reused."""
    if token not in _rebuilt:
        body: dict[str, Any] = {key: dataclasses.field(**keys) for key, keys in fields.items()}
        body |= {"__annotations__": dict.fromkeys(fields, Any), "__module__": __name__}
        _rebuilt[token] = types.new_class(name, bases, exec_body=lambda scope: scope.update(body))
    return _rebuilt[token]


def _fill(cls: type, members: dict[str, Any]) -> None:
    for name, member in members.items():
        setattr(cls, name, member)

"""Describe what debjax promises to programs, and find what one version breaks of another's.

A description is plain JSON with three parts:

- `facts` maps a name to a value that must not change, such as a flag's default.
- `signatures` maps each function, constructor and method to its parameters, in order.
- `duties` maps a class, a command or a table of a study to what its user must supply.

`python tests/released/interface.py` prints the description of the debjax that Python imports.
"""

import contextlib
import dataclasses
import enum
import functools
import inspect
import io
import json
import re
import typing

import pydantic
import typer

import debjax
from debjax.cli.main import app

POSITIONAL = ("positional_only", "positional_or_keyword")
VARIADIC = ("var_positional", "var_keyword")
SPECIAL_METHODS = ("__call__", "__getitem__", "__iter__", "__len__")


def describe():
    """Describe the Python names, the commands, the study keys and the built-in models."""
    description = {"facts": {}, "signatures": {}, "duties": {}}
    for name in debjax.__all__:
        describe_name(name, getattr(debjax, name), description)
    describe_command("debjax", typer.main.get_command(app), description)
    _describe_study_keys(description)
    _describe_models(description)
    return json.loads(json.dumps(description))


def breaks(released, today):
    """List each way in which a program written for `released` could fail with `today`."""
    found = []
    for name, value in released["facts"].items():
        if name not in today["facts"]:
            found.append(f"{name} is gone")
        elif today["facts"][name] != value:
            found.append(f"{name} was {value!r} and is {today['facts'][name]!r}")
    for name, parameters in released["signatures"].items():
        if name not in today["signatures"]:
            found.append(f"{name} can no longer be called")
        else:
            faults = _signature_breaks(parameters, today["signatures"][name])
            found += [f"{name}: {fault}" for fault in faults]
    for name, duties in released["duties"].items():
        added = set(today["duties"].get(name, ())) - set(duties)
        found += [f"{name} now requires {duty}" for duty in sorted(added)]
    return found


def describe_name(name, value, description):
    """Add one public function or class to the description."""
    if not inspect.isclass(value):
        description["signatures"][name] = _parameters(value)
        return
    facts = description["facts"]
    facts[name] = "class"
    for base in value.__mro__[1:]:
        if _is_public_base(base):
            facts[f"{name} is a {base.__name__}"] = True
    if issubclass(value, enum.Enum):
        facts |= {f"{name}.{key}": member.value for key, member in value.__members__.items()}
    elif not issubclass(value, BaseException):
        description["signatures"][name] = _parameters(value.__init__)[1:]
    abstract = {*getattr(value, "__abstractmethods__", ()), *getattr(value, "__abstractvars__", ())}
    description["duties"][name] = sorted(abstract)

    # A field may become a property, or the reverse, since a caller reads both alike.
    fields = {f.name for f in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else ()
    for member in sorted({*fields, *_own_members(value)}):
        if member.startswith("_") and member not in SPECIAL_METHODS:
            continue
        stored = inspect.getattr_static(value, member, None)
        is_attribute = member in fields or isinstance(stored, property | functools.cached_property)
        if not is_attribute and inspect.isroutine(getattr(value, member, None)):
            description["signatures"][f"{name}.{member}"] = _parameters(getattr(value, member))
        else:
            facts.setdefault(f"{name}.{member}", "attribute")


def describe_command(name, command, description):
    """Add a command's arguments and flags to the description, and those of its subcommands."""
    facts = description["facts"]
    facts[name] = "command"
    types = typing.get_type_hints(command.callback) if command.params else {}
    required = []
    position = 0
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            position += 1
            spellings = [f"argument {position}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in spellings:
            facts[f"{name} {spelling}"] = {
                "type": re.sub(r"(\w+\.)+|<class '|'>", "", str(types[parameter.name])),
                "default": parameter.default,
            }
        if parameter.required:
            required.append(spellings[0])
    description["duties"][name] = required
    for word, subcommand in getattr(command, "commands", {}).items():
        describe_command(f"{name} {word}", subcommand, description)


def _is_public_base(base):
    if base.__module__.startswith("debjax"):
        return base.__name__ in debjax.__all__ and getattr(debjax, base.__name__) is base
    return base is not object and not base.__name__.startswith("_") and base.__name__ != "Generic"


def _own_members(cls):
    """Give the names that a class defines or inherits, less those of other libraries' classes."""
    ours = [base for base in cls.__mro__ if base is cls or base.__module__.startswith("debjax")]
    return {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}


def _parameters(function):
    """Give `[name, kind]` for each parameter, with its default as a third item if it has one."""
    rows = []
    for name, parameter in inspect.signature(function).parameters.items():
        row = [name, parameter.kind.name.lower()]
        if parameter.default is not parameter.empty:
            row.append(" ".join(re.sub(" at 0x[0-9a-f]+", "", repr(parameter.default)).split()))
        rows.append(row)
    return rows


def _signature_breaks(released, today):
    """Yield a sentence for each change of the parameters that could break a call."""
    by_name = {row[0]: (position, *row[1:]) for position, row in enumerate(today)}
    kinds = [row[1] for row in today]
    for position, (name, kind, *default) in enumerate(released):
        if name.startswith("_"):
            continue
        if kind in VARIADIC:
            if kind not in kinds or (kind == "var_positional" and kinds.index(kind) != position):
                yield f"*{name} is gone or has moved"
            continue
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_position, new_kind, *new_default = by_name[name]
        if new_kind not in (kind, "positional_or_keyword"):
            yield f"{name} was {kind} and is {new_kind}"
        elif kind in POSITIONAL and new_position != position:
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"the default of {name} was {default} and is {new_default}"
    known = {row[0] for row in released}
    for name, kind, *default in today:
        if name not in known and not name.startswith("_") and kind not in VARIADIC and not default:
            yield f"{name} is new and has no default"


def _describe_study_keys(description):
    """Add the keys of each kind of table. They are the fields of debjax's pydantic models."""
    debjax.Study, debjax.invert  # noqa: B018  (these import the modules that define the tables)
    waiting = [pydantic.BaseModel]
    tables = {}
    while waiting:
        table = waiting.pop()
        waiting += table.__subclasses__()
        if table.__module__.startswith("debjax"):
            tables[table.__name__] = table.model_fields
    for name, fields in sorted(tables.items()):
        for key, field in fields.items():
            description["facts"][f"study {name}.{key}"] = "key"
            if not field.is_required():
                description["facts"][f"study {name}.{key} default"] = field.default
        description["duties"][f"study {name}"] = [k for k in fields if fields[k].is_required()]


def _describe_models(description):
    """Add each built-in model's names and defaults, as `debjax models --json` gives them."""
    facts = description["facts"]
    for name in _printed_json("models")["models"]:
        model = _printed_json("models", name)
        for key, option in model["options"].items():
            facts[f"model {name} option {key}"] = option["value"]
        for key, parameter in model["parameters"].items():
            facts[f"model {name} parameter {key}"] = _rounded(parameter["default"])
        for key, state in model["states"].items():
            facts[f"model {name} state {key}"] = _rounded(state["start"])
        for key in model["outputs"]:
            facts[f"model {name} output {key}"] = True


def _rounded(value):
    """Keep eight digits of a default, since the last few of a computed one vary by machine."""
    return float(f"{value:.8g}") if isinstance(value, float) else value


def _printed_json(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app(args=[*arguments, "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())


if __name__ == "__main__":
    sections = []
    for section, entries in describe().items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        sections.append(f' "{section}": {{\n{lines}\n }}')
    print("{\n" + ",\n".join(sections) + "\n}")

"""Running a user's Python file, with the helper modules beside it kept for that file alone.

Python keeps one module of each name. Left to it, two model files in different folders would
share whichever `helpers.py` was imported first.
"""

import builtins
import contextlib
import dataclasses
import hashlib
import importlib
import io
import os
import sys
import threading
import types
import zipfile
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from debjax.support.serialise import USER_MODULE

STORED_MODEL = "study-model.py"
STORED_HELPERS = "study-helpers.zip"

_IMPORTING = threading.RLock()


@dataclasses.dataclass
class UserFile:
    """A user's file, and the modules of their own that it has imported.

    Attributes:
        path: Where it is.
        module: What running it gave.
        helpers: The modules that no other file sees, by name.
        sources: Every helper by name, with its code as it was imported.
        usual_path: Python's path before the file was run.
    """

    path: Path
    module: types.ModuleType
    helpers: dict[str, types.ModuleType] = dataclasses.field(default_factory=dict)
    sources: dict[str, tuple[types.ModuleType, bytes]] = dataclasses.field(default_factory=dict)
    usual_path: frozenset[str] = dataclasses.field(default_factory=lambda: frozenset(sys.path))

    def __deepcopy__(self, memo: Any) -> "UserFile":
        return self  # a copy of a study shares its modules, which cannot be copied

    @property
    def place(self) -> str:
        """Where its helpers are. A result folder has them in an archive."""
        archive = self.path.with_name(STORED_HELPERS)
        return str(
            archive if self.path.name == STORED_MODEL and archive.exists() else archive.parent
        )

    def is_current(self) -> bool:
        """Tell whether every helper's file is as it was when it was imported."""
        importlib.invalidate_caches()
        return all(_source(module) == code for module, code in self.sources.values())

    def archive(self) -> bytes | None:
        """Pack the helpers into a zip file, the same for the same code, if there are any."""
        if not self.sources:
            return None
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for name, (module, code) in sorted(self.sources.items()):
                stem = name.replace(".", "/") + ("/__init__" if hasattr(module, "__path__") else "")
                archive.writestr(zipfile.ZipInfo(f"{stem}.py"), code)
        return packed.getvalue()

    def import_(self, name: str, *rest: Any, **keys: Any) -> types.ModuleType:
        """Serve the file's `import` statements, including those inside its functions."""
        top = name.partition(".")[0]
        is_shared = top in sys.modules and _is_library(sys.modules[top])
        with contextlib.nullcontext() if is_shared else self.own_modules(top):
            return builtins.__import__(name, *rest, **keys)

    @contextlib.contextmanager
    def own_modules(self, wanted: str = "") -> Iterator[None]:
        """Let Python see this file's helpers, in place of any others of the same names."""
        with _IMPORTING:
            tops = {name for name in list(sys.modules) if "." not in name and self._hides(name)}
            names = [name for name in list(sys.modules) if name.partition(".")[0] in tops]
            hidden = {name: sys.modules.pop(name) for name in names}
            sys.modules.update(self.helpers)
            before = set(sys.modules) - set(self.helpers)
            # Cached bytecode would miss an edit of the same length within the same second.
            writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
            sys.path.insert(0, self.place)
            try:
                yield
            finally:
                sys.path.remove(self.place)
                sys.dont_write_bytecode = writes
                self._take([name for name in sys.modules if name not in before], wanted)
                sys.modules.update(hidden)

    def _take(self, new: list[str], wanted: str) -> None:
        """Record the helpers among some `new` modules, and take them out of Python's sight."""
        tops = {name.partition(".")[0] for name in (*new, wanted)} & sys.modules.keys()
        users = (top for top in tops if not _is_library(sys.modules[top]))
        own = {
            top
            for top in users
            if top in self.helpers or _folder(sys.modules[top]) in self._places()
        }
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            module = sys.modules[name]
            if (code := _source(module)) is not None:
                self.sources.setdefault(name, (module, code))
            if name in new:
                self.helpers[name] = sys.modules.pop(name)

    def _places(self) -> set[str]:
        """List the file's own folder, and any that it has added to Python's path."""
        return {os.path.abspath(one) for one in (self.place, *set(sys.path) - self.usual_path)}

    def _hides(self, top: str) -> bool:
        """Tell whether an imported module has the name of one of this file's, but is not that."""
        module = sys.modules.get(top)
        if top in self.helpers:
            return True
        if module is None or _is_library(module) or _folder(module) == self.place:
            return False
        found = PathFinder.find_spec(top, [self.place])
        return found is not None and found.origin is not None


_run: dict[tuple[Path, bytes], UserFile] = {}


def run_file(path: Path, code: bytes) -> UserFile:
    """Run a file, unless that has been done. The same classes then keep their compiled code."""
    if (known := _run.get((path, code))) and known.is_current():
        return known
    name = f"{USER_MODULE}{hashlib.sha256(os.fsencode(path) + code).hexdigest()[:16]}"
    file = UserFile(path, module := types.ModuleType(name))
    vars(module).update(__file__=str(path), __source__=(str(path), code))
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": file.import_}
    sys.modules[name] = module
    importlib.invalidate_caches()
    with file.own_modules():
        exec(compile(code, path, "exec"), vars(module))
    _run[path, code] = file
    return file


def _folder(module: types.ModuleType) -> str | None:
    """Find the folder from which a top-level module or package was imported."""
    members = getattr(module, "__dict__", {})
    file = next(iter(members.get("__path__", ())), None) or members.get("__file__")
    return os.path.dirname(os.path.abspath(file)) if isinstance(file, str) else None


def _is_library(module: types.ModuleType) -> bool:
    """Tell whether a top-level module is Python's, an installed one, or the running program."""
    name, folder = getattr(module, "__name__", ""), _folder(module)
    if folder is None or name in (*sys.stdlib_module_names, "__main__", "debjax"):
        return True
    return name.startswith(USER_MODULE) or folder.endswith(("site-packages", "dist-packages"))


def _source(module: types.ModuleType) -> bytes | None:
    """Read a module's code from its file. A package with no file of its own has none to change."""
    file, loader = getattr(module, "__file__", None), getattr(module, "__loader__", None)
    if file is None:
        return b"" if hasattr(module, "__path__") else None
    try:
        return loader.get_data(file) if loader and file.endswith(".py") else None
    except (OSError, ImportError):
        return None

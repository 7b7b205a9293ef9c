"""Atomic replacement of the result in a folder, which leaves the user's other files alone.

New files are written to a hidden folder, which is renamed once it is whole. Its files are then
moved into place. Whoever next opens the result finishes a move that was cut short.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from debjax.errors import InputError
from debjax.files import flush_to_disk, nearest_existing
from debjax.support.advice import option

SUMMARY = "summary.json"
# The prefix of the hidden folder that a new result is being written to.
_PARTIAL = ".debjax-partial-"
# The name that this folder takes once every file is in it.
_WHOLE = ".debjax-whole"


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Raise an `InputError` unless a result can be saved in `folder` without loss."""
    existing = nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that can be written to. Choose another {option('out')}."
        )
    finish_move(folder)
    for name in sorted(set(names) - set(_owned(folder))):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} is not part of a debjax result, and would be overwritten. "
                f"Choose another {option('out')}."
            )


def replace_files(folder: Path, write: Callable[[Path], None]) -> None:
    """Replace the result in `folder` with the files that `write` makes.

    `write` is given an empty folder. One of its files must be the summary.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for abandoned in folder.glob(f"{_PARTIAL}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=folder) as temporary:
        partial = Path(temporary)
        write(partial)
        require_writable(folder, [path.name for path in partial.iterdir()])
        for path in partial.iterdir():
            flush_to_disk(path)
        try:
            partial.rename(folder / _WHOLE)
            finish_move(folder)
        except KeyboardInterrupt:
            finish_move(folder)
            raise


def finish_move(folder: Path) -> None:
    """Move a whole new result into place, if one is waiting. The summary goes last."""
    whole = folder / _WHOLE
    if not whole.is_dir():
        return
    if (whole / SUMMARY).exists():
        for name in set(_owned(folder)) - set(_owned(whole)):
            (folder / name).unlink(missing_ok=True)
    for path in sorted(whole.iterdir(), key=lambda path: path.name == SUMMARY):
        path.replace(folder / path.name)
    whole.rmdir()


def stored_summary(folder: Path) -> dict[str, Any]:
    """Read the summary in `folder`. The dictionary is empty if none can be read."""
    try:
        return dict(json.loads((folder / SUMMARY).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _owned(folder: Path) -> list[str]:
    """List the files that the summary in `folder` names as belonging to its result."""
    names = map(str, stored_summary(folder).get("files") or [])
    return [name for name in names if Path(name).name == name and name != ".."]

"""Keeping two commands from working in one result folder at the same time.

The lock belongs to the operating system, which frees it when its process ends. So a command that
was killed leaves nothing to be cleared away.
"""

import contextlib
import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from debjax.errors import InputError
from debjax.files import nearest_existing
from debjax.support.advice import option

_LOCK = ".debjax-lock"
# The thread that holds each folder. It may lock its own folder again, as it does to save.
_holders: dict[Path, int] = {}


def locks_out[**P, R](workflow: Callable[P, R]) -> Callable[P, R]:
    """Make a workflow hold the folder in its argument `out` for as long as it runs."""
    signature = inspect.signature(workflow)

    @functools.wraps(workflow)
    def holding(*args: P.args, **kwargs: P.kwargs) -> R:
        out = signature.bind(*args, **kwargs).arguments.get("out")
        with contextlib.nullcontext() if out is None else locked(Path(out)):
            return workflow(*args, **kwargs)

    return holding


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder. If it has to be made and then stays empty, it is removed again."""
    existing = nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that can be written to. Choose another {option('out')}."
        )
    place = folder.resolve()
    if _holders.get(place) == threading.get_ident():
        yield
        return
    made = [one for one in (place, *place.parents) if not one.exists()]
    place.mkdir(parents=True, exist_ok=True)
    try:
        with _lock_file(place / _LOCK, folder):
            _holders[place] = threading.get_ident()
            try:
                yield
            finally:
                del _holders[place]
    finally:
        with contextlib.suppress(OSError):
            for one in made:
                one.rmdir()


def _in_use(folder: Path) -> InputError:
    return InputError(
        f"{folder} is in use by another debjax command. Wait for that to end, or choose another "
        f"{option('out')}."
    )


if sys.platform == "win32":

    @contextlib.contextmanager
    def _lock_file(path: Path, folder: Path) -> Iterator[None]:
        try:  # Windows deletes a temporary file once no process has it open
            handle = os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)
        except FileExistsError:
            raise _in_use(folder) from None
        try:
            yield
        finally:
            os.close(handle)

else:
    import fcntl

    @contextlib.contextmanager
    def _lock_file(path: Path, folder: Path) -> Iterator[None]:
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last holder may have deleted the file after it was opened here.
                is_ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
            except (BlockingIOError, FileNotFoundError):
                is_ours = False
            except OSError:  # some network drives have no locks, and must still be usable
                is_ours = True
            if not is_ours:
                raise _in_use(folder)
            try:
                yield
            finally:
                path.unlink(missing_ok=True)

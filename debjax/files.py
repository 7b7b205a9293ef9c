"""Writing files so that an interruption leaves the old one or the new one, never a part."""

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` with `content` in one step."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        flush_to_disk(partial)
        partial.replace(path)
    except OSError as error:  # a failed write names no file, and the hidden name means nothing
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def nearest_existing(path: Path) -> Path:
    """Return the path if it exists, and otherwise the nearest folder above it that does."""
    return next(one for one in (path.absolute(), *path.absolute().parents) if one.exists())


def flush_to_disk(path: Path) -> None:
    """Wait until the file's content would survive a power cut."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, which takes no room, or copy it where the disk cannot do that."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)

"""The folder of compiled code, which lets a second command on a model skip its compilation.

JAX's own store writes an entry in place, never replaces a damaged one, and takes a lock to stay
within a size. This one keeps the same files, and needs no lock: an entry appears whole or not at
all, and one that another process has removed is only a miss.
"""

import contextlib
import math
import os
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

import platformdirs

LARGEST_CACHE = 500 * 2**20
# The environment variable that names the folder.
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
# The environment variable that limits its size, in bytes.
_LIMIT = "JAX_COMPILATION_CACHE_MAX_SIZE"
_SUFFIX = "-cache"


class CodeCache:
    """A folder with a file for each key. A file's modification time is that of its last use."""

    def __init__(self, folder: Path, limit: float):
        self._path = folder  # JAX reads this attribute
        self.limit = limit
        self.has_grown = False

    def get(self, key: str) -> bytes | None:
        """Return the entry for this key, or `None` if there is none."""
        path = self._path / f"{key}{_SUFFIX}"
        content = None
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            os.utime(path)
        return content

    def put(self, key: str, value: bytes) -> None:
        """Store an entry. JAX does so only after a miss, so any that it replaces was damaged."""
        partial = self._path / f"partial-{uuid.uuid4().hex}{_SUFFIX}"
        self.has_grown = True
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(value)
                partial.replace(self._path / f"{key}{_SUFFIX}")
            finally:
                partial.unlink(missing_ok=True)

    def trim(self) -> None:
        """Remove the entries that were used longest ago, until the rest are within the limit."""
        entries = []
        for path in self._path.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.limit:
                with contextlib.suppress(OSError):
                    path.unlink()


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keep what XLA and LLVM compile from now on, and trim the folder when the block ends.

    JAX must not have been imported yet, as it reads its settings from the environment.
    """
    cache = _chosen()
    if cache is None:
        yield
        return
    os.environ[_FOLDER] = str(cache._path)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # JAX compiles again after this warning, and that mends the entry.
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")

    from debjax.jax_internals.compilation_cache import use_store
    from debjax.numerics.llvm.engine import keep_code_in

    keep_code_in(cache)
    use_store(cache)
    try:
        yield
    finally:
        if cache.has_grown:
            cache.trim()


def _chosen() -> CodeCache | None:
    """Return the cache that the environment asks for, or `None` if there is no usable folder.

    A folder that the user names may hold other programs' code, so by default it has no limit.
    """
    named = os.environ.get(_FOLDER)
    if named == "" or "://" in (named or ""):
        return None
    folder = Path(named or platformdirs.user_cache_path("debjax") / "compiled")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    if not os.access(folder, os.W_OK):
        return None
    if (limit := os.environ.get(_LIMIT, "")).isdecimal():
        return CodeCache(folder, int(limit))
    return CodeCache(folder, math.inf if named or limit else LARGEST_CACHE)

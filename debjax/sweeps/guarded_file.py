"""A file that hides a failed write from HDF5, which crashes the process if it meets one."""

import io
import os
from pathlib import Path
from typing import Any


class GuardedFile(io.FileIO):
    """A new file whose writes seem to succeed, even on a full disk.

    After a failure it holds what is written in memory, so that HDF5 can close the file in good
    order. The caller must ask `require_written` often, and once more at the end.
    """

    def __init__(self, path: Path):
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def require_written(self) -> None:
        """Raise the error of the first write that failed, if any has."""
        if self._error is not None:
            raise OSError(self._error.errno, self._error.strerror, os.fspath(self.name))  # pyright: ignore[reportCallIssue, reportArgumentType]

    def write(self, content: Any, /) -> int:
        start, rest = self.tell(), memoryview(content).cast("B")
        length = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        if self._error is not None:
            self._held.append((start, bytes(content)))
            self.seek(start + length)
        return length

    def readinto(self, buffer: Any, /) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        if self._error is None:
            return count
        view[count:] = bytes(len(view) - count)
        for place, content in self._held:
            first, stop = max(start, place), min(start + len(view), place + len(content))
            if first < stop:
                view[first - start : stop - start] = content[first - place : stop - place]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

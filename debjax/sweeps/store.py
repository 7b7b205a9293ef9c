"""A sweep's finished chunks on disk, and the one netCDF file that is made of them."""

import dataclasses
import io
import math
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np

from debjax.errors import InputError
from debjax.files import nearest_existing, write_atomically
from debjax.support.advice import option
from debjax.sweeps.guarded_file import GuardedFile
from debjax.sweeps.runner import Kept

CHUNKS = ".debjax-chunks"  # the folder of finished chunks
FILE = "sweep.nc"  # the file into which they are joined


class Variable(NamedTuple):
    """A variable of the file. A coordinate has its `values`; the rest come from the chunks."""

    dimensions: tuple[str, ...]
    dtype: Any
    attributes: Mapping[str, Any]
    values: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Chunks:
    """The checkpoints of a sweep, from which an interrupted one can be resumed.

    Attributes:
        folder: The folder, which has a file for each chunk of consecutive runs.
        fingerprint: The text that identifies the sweep, so that two are never mixed.
    """

    folder: Path
    fingerprint: str

    def claim(self) -> None:
        """Prepare the folder for this sweep, and delete any partial or corrupt chunk.

        Raises:
            InputError: If the folder holds chunks of another sweep.
        """
        mark = self.folder / "fingerprint"
        if self._saved() and not (mark.exists() and mark.read_text() == self.fingerprint):
            raise InputError(
                f"{self.folder.parent} holds an unfinished sweep of another study, model or set of "
                f"runs. Finish it with its own command, choose another {option('out')}, or "
                f"delete {self.folder}."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        for abandoned in self.folder.glob(".*.partial"):
            abandoned.unlink()
        for chunk in self._saved():
            if not _is_whole(self._path(chunk)):
                self._path(chunk).unlink()
        write_atomically(mark, self.fingerprint.encode())

    def missing(self, runs: int, length: int) -> list[range]:
        """Return the runs that are not yet saved, as ranges of at most this `length`."""
        found = []
        done = 0
        for chunk in [*self._saved(), range(runs, runs)]:
            firsts = range(done, chunk.start, length)
            found += [range(first, min(first + length, chunk.start)) for first in firsts]
            done = max(done, chunk.stop)
        return found

    def save(self, chunk: range, kept: Kept) -> None:
        """Write the results of a range of runs atomically, so that no file is left half written."""
        buffer = io.BytesIO()
        np.savez(buffer, **{f"kept.{name}": values for name, values in kept.items()})
        write_atomically(self._path(chunk), buffer.getvalue())

    def __iter__(self) -> Iterator[tuple[range, Kept]]:
        for chunk in self._saved():
            with np.load(self._path(chunk)) as saved:
                yield chunk, {name.removeprefix("kept."): saved[name] for name in saved}

    def join(
        self, shape: tuple[int, ...], sizes: Mapping[str, int], variables: Mapping[str, Variable]
    ) -> Path:
        """Write the netCDF file a chunk at a time, and return its path.

        `shape` is that of the array of runs, and `sizes` gives the length of every dimension.
        """
        path = self.folder / FILE
        path.unlink(missing_ok=True)  # a result may share an earlier file of this name
        try:
            with GuardedFile(path) as guarded:
                with h5netcdf.File(guarded, "w") as file:
                    file.dimensions = dict(sizes)
                    made = {}
                    for name, one in variables.items():
                        made[name] = file.create_variable(
                            name, one.dimensions, one.dtype, data=one.values
                        )
                        made[name].attrs.update(one.attributes)
                    for chunk, kept in self:
                        guarded.require_written()
                        _fill(made, chunk, kept, shape)
                guarded.require_written()
        except OSError:
            path.unlink(missing_ok=True)
            raise
        return path

    def discard(self) -> None:
        """Delete the folder of chunks. Call this only after the result is saved."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, chunk: range) -> Path:
        return self.folder / f"{chunk.start}-{chunk.stop}.npz"

    def _saved(self) -> list[range]:
        named = (re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in self.folder.glob("*.npz"))
        chunks = (range(*map(int, match.groups())) for match in named if match)
        return sorted(chunks, key=lambda chunk: chunk.start)


def require_room(folder: Path, size: int) -> None:
    """Raise an `InputError` unless the disk can hold both the chunks and the file made of them."""
    existing = nearest_existing(folder)
    held = sum(path.stat().st_size for path in (folder / CHUNKS).glob("*.npz"))
    if 2 * size - held > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"This sweep would take {in_units(size)}, and twice that while it is saved, but "
            f"{existing} has {in_units(free)} free. Keep summaries in place of trajectories, or "
            "ask for fewer outputs, times or runs."
        )


def in_units(size: float) -> str:
    """Format a number of bytes with a decimal unit.

    Examples:
        >>> in_units(3.21e10)
        '32.1 GB'
    """
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _fill(variables: Mapping[str, Any], chunk: range, kept: Kept, shape: tuple[int, ...]) -> None:
    """Write the runs of one chunk to the variables of an open file."""
    for box, rows in _boxes(chunk.start, chunk.stop, shape):
        within = slice(rows.start - chunk.start, rows.stop - chunk.start)
        lengths = [side.stop - side.start for side in box]
        for name, values in sorted(kept.items()):
            variables[name][box] = values[within].reshape(*lengths, *values.shape[1:])


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, OSError, EOFError):
        return False


def _boxes(
    first: int, stop: int, shape: tuple[int, ...]
) -> Iterator[tuple[tuple[slice, ...], range]]:
    """Split a range of runs into rectangular blocks of the array, and yield each with its runs."""
    while first < stop:
        index = [int(i) for i in np.unravel_index(first, shape)]
        axis, inner = next(
            (axis, inner)
            for axis in range(len(shape))
            if first % (inner := math.prod(shape[axis + 1 :])) == 0 and first + inner <= stop
        )
        count = min((stop - first) // inner, shape[axis] - index[axis])
        lengths = [*[1] * axis, count, *shape[axis + 1 :]]
        box = tuple(slice(i, i + length) for i, length in zip(index, lengths, strict=True))
        yield box, range(first, first + count * inner)
        first += count * inner

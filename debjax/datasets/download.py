"""Finding a public data set on this machine, or downloading it."""

import hashlib
import http.client
import os
import sys
import tempfile
import urllib.request
from pathlib import Path

import platformdirs

from debjax.datasets.catalogue import DATA_SETS, DataSet
from debjax.errors import InputError, require_known, suggest
from debjax.files import write_atomically

# The server that the files come from, unless DEBJAX_DATA_URL names another.
_UPSTREAM = "https://raw.githubusercontent.com"
# No more than this is read of any file.
_MOST_BYTES = 10**7
# How long to wait for the server to answer.
_TIMEOUT_SECONDS = 20


def roots() -> list[Path]:
    """List the folders that may hold data sets: `DEBJAX_DATA`, and then the user's cache."""
    named = os.environ.get("DEBJAX_DATA")
    return [*([Path(named)] if named else []), platformdirs.user_cache_path("debjax") / "data"]


def present(name: str) -> Path | None:
    """Return the data set's folder, or `None` if it is not on this machine."""
    return next((root / name for root in roots() if os.path.isdir(root / name)), None)


def find_dataset(name: str) -> Path:
    """Return the data set's folder. A public set that is absent is downloaded and credited."""
    if (folder := present(name)) is not None:
        return folder
    if name in DATA_SETS:
        folder = download(name)
        print(f"Downloaded to {folder}. {credit(name)}", file=sys.stderr)
        return folder
    here = sorted(path.name for root in roots() for path in root.glob("[!.]*") if path.is_dir())
    raise InputError(
        f'there is no data set "{name}" among the public ones, nor under DEBJAX_DATA, the variable '
        f"that names a folder of your own sets. {suggest(name, [*here, *DATA_SETS])}"
    )


def credit(name: str) -> str:
    """Say who made a public data set, and under what licence."""
    return f"The data are those of {DATA_SETS[name].credit}. Licence: {DATA_SETS[name].licence}."


def download(name: str) -> Path:
    """Fetch, check and convert a data set. Its folder appears in the cache whole, or not at all."""
    require_known(name, DATA_SETS, "public data set")
    wanted = DATA_SETS[name]
    folder = roots()[-1] / name
    source = f"https://github.com/{wanted.repository}/tree/{wanted.commit}"
    if wanted.by_hand:
        raise InputError(
            f'the data set "{name}" is not here, and cannot be downloaded as it is. Take from '
            f"{source} {wanted.by_hand}. Put that in {roots()[0] / name}. {credit(name)}"
        )
    tables = wanted.convert([_fetched(name, wanted, path) for path in wanted.files])
    tables["SOURCE.md"] = f"{credit(name)}\n\nFrom {source}\n".encode()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as temporary:
        partial = Path(temporary, name)
        partial.mkdir()
        for file, content in tables.items():
            write_atomically(partial / file, content)
        if not folder.exists():  # unless another command has just done the same
            partial.rename(folder)
    return folder


def _fetched(name: str, wanted: DataSet, path: str) -> bytes:
    """Read a file from a copy that the user has put in the cache, or else download it."""
    base = os.environ.get("DEBJAX_DATA_URL", _UPSTREAM).rstrip("/")
    url = f"{base}/{wanted.repository}/{wanted.commit}/{path}"
    copy = roots()[-1] / Path(path).name
    try:
        with (
            copy.open("rb")
            if copy.is_file()
            else urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as file
        ):
            content = file.read(_MOST_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f'the data set "{name}" is not here, and {url} could not be downloaded '
            f"({getattr(error, 'reason', error)}). Get that file another way, save it as {copy}, "
            f"and try again; or set DEBJAX_DATA to a folder that holds the tables in {name}."
        ) from None
    if hashlib.sha256(content).hexdigest() != wanted.files[path]:
        raise InputError(
            f"{copy if copy.is_file() else url} does not have the checksum of the published file, "
            "so nothing was saved. Get it again."
        )
    return content

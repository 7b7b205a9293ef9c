"""Reading a user's text file, however it was saved."""

import codecs
from pathlib import Path

from debjax.errors import InputError, suggest
from debjax.limits import LARGEST_FILE

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of an xlsx file, which is a zip archive, and of an old xls file.
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    """Read a file of at most `largest` bytes. If it is absent, suggest one of its neighbours."""
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise OSError("it is a device or a pipe, and not a file")
        if (size := path.stat().st_size) > largest:
            raise OSError(f"it has {size / 1e6:.0f} MB, and may have {largest / 1e6:.0f}. Split it")
        return path.read_bytes()
    except FileNotFoundError:
        beside = [file.name for file in path.parent.glob(f"*{path.suffix}")]
        hint = suggest(path.name, sorted(beside)) if beside else "Check the path."
        raise InputError(f"there is no file {path}. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from None


def decode(content: bytes, path: Path) -> tuple[str, str]:
    """Return a file's text, with all line endings as newlines, and the name of its encoding."""
    if content.startswith(_WORKBOOK_MARKS):
        raise InputError(
            f"{path} is not text, but an archive or a workbook, perhaps of the old kind. Save the "
            "sheet as CSV, or a table as xlsx."
        )
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return text.lstrip("\ufeff").rstrip("\x1a"), encoding.removesuffix("-sig")
    raise InputError(f"{path} is not a text file. Save it as text, in UTF-8.")

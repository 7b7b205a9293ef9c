"""Reading a user's text file, however it was saved."""

import codecs
import contextlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from debjax.errors import InputError, suggest
from debjax.limits import LARGEST_FILE
from debjax.tables.rows import folded

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of an xlsx file, which is a zip archive, and of an old xls file.
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
WESTERN = ("cp1252", "latin-1")
"""The encodings that are taken, for want of any sign, if a file is not Unicode."""
# The usual encodings of Chinese, Japanese, Korean and Cyrillic text.
_OTHERS = ("gbk", "shift_jis", "big5", "euc-kr", "cp1251", "euc-jp", "koi8-r", "cp866")
# Windows saves these wider forms of the same encodings.
_WIDER = {"gbk": "gb18030", "shift_jis": "cp932", "big5": "cp950", "euc-kr": "cp949"}
_SIGNS = "\u00a0\u00b0\u00b1\u00b2\u00b3\u00b5\u00b7\u00d7\u2013\u2014\u2030"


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


def decode(
    content: bytes, path: Path, stated: str | None = None, names: Collection[str] = ()
) -> tuple[str, str]:
    """Return a file's text, with all line endings as newlines, and the name of its encoding.

    Args:
        content: The file's bytes.
        path: The file, for messages.
        stated: The encoding, if the study gives it. Text in Unicode needs none.
        names: Texts that the file should hold. They may show which encoding it has.
    """
    if content.startswith(_WORKBOOK_MARKS):
        raise InputError(
            f"{path} is not text, but an archive or a workbook, perhaps of the old kind. Save the "
            "sheet as CSV, or a table as xlsx."
        )
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    if not encodings and stated is not None:
        encodings = [stated]
    elif not encodings:
        telling = [folded(name) for name in names if not name.isascii()]
        shown = (one for one in ("utf-8", *WESTERN, *_OTHERS) if _holds(content, one, telling))
        encodings = [next(shown, "utf-8"), "utf-8", *WESTERN]
    for encoding in encodings:
        text = _decoded(content, encoding)
        if text is not None and "\0" not in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return text.lstrip("\ufeff").rstrip("\x1a"), encoding.removesuffix("-sig")
    if stated is not None:
        raise InputError(
            f'{path} cannot be read with encoding = "{stated[:40]}". Give another, such as "gbk", '
            '"shift_jis" or "cp1251", or save the file in UTF-8.'
        )
    raise InputError(f"{path} is not a text file. Save it as text, in UTF-8.")


def require_western(texts: Iterable[str], encoding: str, source: str) -> None:
    """Raise an `InputError` if one of the texts looks like another script read as a Western one."""
    for text in texts:
        foreign = sum(not one.isascii() and one not in _SIGNS for one in text)
        if foreign <= len(re.findall("[A-Za-z]", text)) - (foreign > 1):
            continue
        content = text.encode(encoding, errors="ignore")
        readings = {one: _decoded(content, one) for one in _OTHERS[:5]}
        choices = [f'"{one}" for {read[:20]}' for one, read in readings.items() if read]
        raise InputError(
            f'{source} is not in UTF-8, and "{text[:20]}" may be in another script. Save the file '
            f'in UTF-8, or say encoding = {", ".join(choices)}, or "{encoding}" if it is right.'
        )


def _decoded(content: bytes, encoding: str) -> str | None:
    with contextlib.suppress(ValueError, LookupError):
        return content.decode(_WIDER.get(encoding, encoding))
    return None


def _holds(content: bytes, encoding: str, names: Collection[str]) -> bool:
    """Tell whether there are `names`, and the file has them all when read in this encoding."""
    text = folded(_decoded(content, encoding) or "") if names else ""
    return bool(text) and all(name in text for name in names)

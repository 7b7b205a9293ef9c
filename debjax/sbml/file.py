"""Opening an SBML file as data: nothing in it is fetched, expanded or run."""

import bz2
import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

from debjax.errors import InputError
from debjax.limits import DEEPEST_XML, LARGEST_SBML, MOST_OPERANDS
from debjax.sbml.library import libsbml
from debjax.tables.text import read_bytes

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_MATHML = "http://www.w3.org/1998/Math/MathML "
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# These say how to draw or group a model's parts, and change nothing that it computes.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath", "req")


def read_document(path: Path) -> Any:
    """Return libSBML's document of a file, which has a model that needs no package.

    The caller must keep the document for as long as it uses any part of it.
    """
    sbml = libsbml()
    text = _decoded(_unpacked(read_bytes(path, LARGEST_SBML), path), path)
    # libSBML reads the very text that was screened, whichever encoding the file declared.
    declared = _DECLARATION.match(text)
    body = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    packages = _Screen(path).packages_in(text)
    document = sbml.readSBMLFromString(text)
    _require_no_errors(document, path)
    if document.getModel() is None:
        raise InputError(f"{path} holds no model.")
    for package, line in packages.items():
        if package not in (*_HARMLESS_PACKAGES, "comp"):
            raise InputError(
                f'{path}, line {line}: it uses the SBML package "{package}", which debjax does '
                "not read. Export the model as plain SBML, of reactions and rules."
            )
    if "comp" in packages:
        _flatten(document, path)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError(f"{path} is of SBML level 1, and libSBML cannot convert it to level 2.")
    return document


def _unpacked(content: bytes, path: Path) -> bytes:
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(LARGEST_SBML + 1)
        elif content.startswith(b"BZh"):
            content = bz2.BZ2File(io.BytesIO(content)).read(LARGEST_SBML + 1)
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = archive.infolist()
            if len(members) != 1 or members[0].compress_type > zipfile.ZIP_DEFLATED:
                raise OSError("it is not a plain archive of one file")
            content = archive.open(members[0]).read(LARGEST_SBML + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as why:
        raise InputError(f"{path} cannot be unpacked: {why}. Give the SBML file itself.") from None
    if len(content) > LARGEST_SBML:
        raise InputError(f"{path} unpacks to more than {LARGEST_SBML / 1e6:.0f} MB.")
    return content


def _decoded(content: bytes, path: Path) -> str:
    stated = re.match(rb"\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)", content)
    encoding = stated[1].decode() if stated else "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding).encode().decode()
    except (LookupError, ValueError):
        raise InputError(f"{path} is not text in its encoding. Save it as UTF-8.") from None


class _Screen:
    """A first pass over the XML, which refuses what libSBML must not be given."""

    def __init__(self, path: Path):
        self.path = path
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.open: list[str] = []
        # libSBML nests the operands of a sum in pairs, so they count towards its depth.
        self.operands: list[int] = []
        self.packages: dict[str, int] = {}

    def packages_in(self, text: str) -> dict[str, int]:
        """Return each package that the file requires or uses, with the line where it first does."""
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self.path}, line {error.lineno}: it is not well-formed XML "
                f"({expat.ErrorString(error.code)}). Export it again."
            ) from None
        return self.packages

    def _refuse(self, why: str) -> None:
        raise InputError(f"{self.path}, line {self.parser.CurrentLineNumber}: {why}")

    def _doctype(self, *_: object) -> None:
        self._refuse(
            "it has a DOCTYPE, which SBML does not use and which could refer to other files. "
            "Remove that declaration."
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        local = name.rpartition(" ")[2]
        if not self.open and local != "sbml":
            self._refuse(f"it is XML, but no SBML: it starts with <{local}>, and not with <sbml>.")
        if self.open and self.open[-1] == "apply" and name.startswith(_MATHML):
            self.operands[-1] += 1
        self.open.append(local)
        self.operands.append(self.operands[-1] if self.operands else 0)
        if len(self.open) > DEEPEST_XML or self.operands[-1] > MOST_OPERANDS:
            self._refuse("it is nested too deeply, or has too long a formula.")
        if "annotation" in self.open:
            return
        if local == "externalModelDefinition":
            self._refuse("it refers to a model in another file. Flatten it into one file first.")
        required = (
            k for k, v in attributes.items() if k.endswith(" required") and v in ("true", "1")
        )
        for used in (name, *required):
            if package := _PACKAGE.match(used):
                self.packages.setdefault(package[1], self.parser.CurrentLineNumber)

    def _end(self, _: str) -> None:
        self.open.pop()
        self.operands.pop()


def _require_no_errors(document: Any, path: Path) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getPackage() not in _HARMLESS_PACKAGES:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            why = error.getShortMessage() if detail.startswith("Reference:") else detail
            raise InputError(f"{path}, line {error.getLine()}: it is not valid SBML. {why}")


def _flatten(document: Any, path: Path) -> None:
    """Replace the submodels of the package comp with their parts."""
    sbml = libsbml()
    options = sbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != sbml.LIBSBML_OPERATION_SUCCESS:
        _require_no_errors(document, path)
        raise InputError(f'{path}: libSBML cannot flatten its submodels, of the package "comp".')

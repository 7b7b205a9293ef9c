"""An SBML file is data, whatever is in it."""

import bz2
import gzip
import io
import sys
import zipfile

import pytest

from debjax import InputError
from debjax.sbml import library
from debjax.sbml.document import study_of_file
from tests.sbml.models import write

MODEL = {"species": {"A": 4}, "reactions": {"R": ({"A": -1}, "A")}}
CORE = 'level="3" version="2"'


@pytest.fixture
def path(tmp_path):
    return write(tmp_path, **MODEL)


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.xml", content)
    return packed.getvalue()


FORMS = {
    "plain": str.encode,
    "marked": lambda text: text.encode("utf-8-sig"),
    "western": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "utf-7": lambda text: text.replace("UTF-8", "UTF-7").replace("<!", "+ADw-!").encode(),
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-16", "utf-16-be", "utf-32")
    },
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_but_not_with_a_doctype(path, form):
    text, expected = path.read_text(), study_of_file(path)
    path.write_bytes(FORMS[form](text))
    assert study_of_file(path) == expected

    (other := path.with_name("other.txt")).write_text("private")
    doctype = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{other.as_uri()}">]>\n<sbml'
    path.write_bytes(FORMS[form](text.replace("<sbml", doctype, 1)))
    with pytest.raises(InputError, match="line 2: it has a DOCTYPE"):
        study_of_file(path)


def package(name):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'{CORE} xmlns:{name}="{uri}" {name}:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</sbml>", "", "not well-formed XML"),
        ("sbml", "html", "no SBML"),
        ('initialConcentration="4"', 'initialConcentration="4,5"', r"line \d+: it is not valid"),
        (CORE, package("qual"), 'the SBML package "qual"'),
        ("<ci> A </ci>", "<apply><abs/>" * 5000 + "<ci> A </ci>" + "</apply>" * 5000, "too deeply"),
        ("<ci> A </ci>", "<apply><plus/>" + "<ci> A </ci>" * 50_000 + "</apply>", "too long"),
        ("<ci> A </ci>", "<apply><divide/><ci> A </ci></apply>", "number of arguments"),
        ("</sbml>", "<externalModelDefinition/></sbml>", "in another file"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_gets_one_clear_error(path, old, new, message):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"model.xml.*{message}"):
        study_of_file(path)


def test_a_small_archive_may_not_unpack_to_any_size(path):
    path.write_bytes(gzip.compress(b" " * 30_000_000, compresslevel=1))
    with pytest.raises(InputError, match="unpacks to more than 20 MB"):
        study_of_file(path)


def test_without_libsbml_the_error_says_how_to_get_it(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    library.libsbml.cache_clear()
    with pytest.raises(InputError, match=r"debjax\[petab\]"):
        study_of_file(path)

"""The source stays easy to find one's way in."""

import ast
import collections
import re

from tests.helpers.paths import ROOT

SOURCES = sorted((ROOT / "debjax").rglob("*.py"))


def test_no_folder_but_the_commands_has_more_than_20_files():
    counts = collections.Counter(path.parent for path in SOURCES if path.parent.name != "cli")
    assert {folder: count for folder, count in counts.items() if count > 20} == {}


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = set(re.findall(r"`([\w./]+/[\w.]+\.(?:py|md|html|json))`", page))
    assert len(paths) > 20
    missing = [p for p in paths if not ((ROOT / p).exists() or (ROOT / "debjax" / p).exists())]
    assert missing == []

"""Findings are made in one place, worded in another and listed in the manual. The three agree."""

import ast
import inspect
import re

import pandas as pd
import pytest

import debjax
from debjax.report.messages import message_of
from debjax.report.messages.registry import WORDS
from debjax.report.stored_findings import UNCODED, findings_of
from debjax.support.advice import on_command_line
from debjax.support.findings import Finding
from tests.helpers.paths import ROOT


def sites():
    """Each place in the source that makes a finding: where, its code, and its keywords."""
    for path in sorted((ROOT / "debjax").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            is_finding = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding"
            if is_finding and node.args and isinstance(node.args[0], ast.Constant):
                keywords = {keyword.arg for keyword in node.keywords} - {"doubt"}
                yield f"{path.name}:{node.lineno}", node.args[0].value, keywords


def test_every_finding_has_the_data_that_its_words_need():
    for place, code, keywords in sites():
        assert code in WORDS, place
        signature = inspect.signature(WORDS[code].message)
        bind = signature.bind_partial if None in keywords else signature.bind  # None is **data
        try:
            bind(**dict.fromkeys(keywords - {None}))
        except TypeError as error:
            pytest.fail(f"{place}: {error}")
        assert bool(WORDS[code].note) == ("parameters" in keywords), place


def test_every_code_is_used_and_is_in_the_manual():
    (page,) = (ROOT / "docs").rglob("warnings.md")
    documented = set(re.findall(r"^\| `([a-z-]+)` [|(]", page.read_text(), re.MULTILINE))
    assert {code for _, code, _ in sites()} == set(WORDS) == documented - {UNCODED}


def test_advice_names_an_argument_in_python_and_a_flag_on_the_command_line():
    finding = Finding("one-start-at-best", starts=8)
    assert message_of(finding).endswith("Try starts=32.")
    with on_command_line():
        assert message_of(finding).endswith("Try --starts 32.")


def test_only_the_command_line_has_a_flag_in_a_fixed_message():
    for path in sorted((ROOT / "debjax").rglob("*.py")):
        if "cli" in path.parts or path.name == "advice.py":
            continue
        tree = ast.parse(path.read_text())
        allowed = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                allowed.add(node.value)  # a docstring
            if isinstance(node, ast.keyword) and node.arg == "shell":
                allowed |= set(ast.walk(node))
        texts = [n for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in allowed]
        assert not [n.value for n in texts if re.search(r"(^| )--[a-z]{2}", str(n.value))], path


def test_a_result_gives_each_warning_with_its_code_and_numbers(tmp_path):
    table = pd.DataFrame({"t": [1, 2, 5, 4, 6], "y": [14.0, 19, 22, 21, 23]})
    series = {"data": table, "time": "t", "value": "y", "observes": "x1", "sd": 1}
    debjax.check(debjax.Study({"name": "monod", "levels": 1}, series=[series]), out=tmp_path)
    result = debjax.load(tmp_path)
    (finding,) = result.findings
    assert (finding.code, finding.doubt) == ("time-steps-back", False)
    assert (finding.data["before"], finding.data["after"]) == (5, 4)
    assert [finding.message] == result.warnings == [result.summary["findings"][0]["message"]]


def test_a_summary_without_codes_still_gives_findings():
    doubt, runs = "The search stopped early.", "The model misses in runs: neighbouring ..."
    findings = findings_of({"warnings": [doubt, runs], "doubts": [doubt]})
    assert [(one.code, one.doubt, one.message) for one in findings] == [
        (UNCODED, True, doubt),
        ("residuals-correlated", False, runs),
    ]

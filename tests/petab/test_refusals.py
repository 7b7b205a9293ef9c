"""What is not supported, or is not valid, gets one error that says where it is."""

import importlib
import socket

import pytest

import debjax
from debjax.petab import library
from tests.helpers.petab import (
    MEASUREMENTS_1,
    MEASUREMENTS_2,
    PARAMETERS_1,
    PRIORS_2,
    decay_problem,
    needs_petab,
)

pytestmark = needs_petab

OBSERVABLES = "observableId | observableFormula | noiseFormula"
CONDITIONS = "conditionId | targetId | targetValue"
K = "k | log10 | 0.01 | 10 | 0.5 | 1"


def refusal(path):
    with pytest.raises(debjax.InputError) as error:
        debjax.Study(path)
    return str(error.value)


@pytest.mark.parametrize(
    ("kind", "text", "row", "words"),
    [
        (
            "measurement",
            f"{MEASUREMENTS_1} \n a | c | 1 | 1 \n\n b | c | 1 | 1",
            4,
            "observable table",
        ),
        ("measurement", f"{MEASUREMENTS_1} \n a | d | 1 | 1", 2, "condition table"),
        ("measurement", f"{MEASUREMENTS_1} \n a | c | -1 | 1", 2, "before the experiment starts"),
        ("measurement", f"{MEASUREMENTS_1} \n a | c | 1 | 1,5", 2, "point for decimals"),
        ("measurement", f"{MEASUREMENTS_1} \n a | c | 1 | NaN", 2, "blank or NaN"),
        ("measurement", f"{MEASUREMENTS_1} | noiseParameters \n a | c | 1 | 1 | 2", 2, "0 such"),
        ("observable", f"{OBSERVABLES} \n a | AA | 1", 2, '"AA" is neither'),
        ("observable", f"{OBSERVABLES} \n a | A B | 1", 2, "not a formula"),
        ("observable", f"{OBSERVABLES} \n a | floor(A) | 1", 2, 'no function "floor"'),
        ("observable", f"{OBSERVABLES} \n a | 2 * a | 1", 2, "reads itself"),
        ("observable", f"{OBSERVABLES} \n a | A | 0", 2, "above 0"),
        ("observable", f"{OBSERVABLES} \n a | A | 9^9^9^9^9", 2, "above 0"),
        ("observable", f"{OBSERVABLES} \n a | A | 1 \n a | B | 1", 3, "also defined"),
        ("observable", f"{OBSERVABLES} | noiseDistribution \n a | A | 1 | t", 2, "normal, laplace"),
        ("parameter", f"{PARAMETERS_1} \n kk | lin | | | 1 | 0", 2, "no table reads it"),
        ("parameter", f"{PARAMETERS_1} \n k | lin | 2 | 1 | 1 | 1", 2, "must be below"),
        ("parameter", f"{PARAMETERS_1} \n k | log | -1 | 1 | 1 | 1", 2, "cannot be negative"),
        ("parameter", f"{PARAMETERS_1} \n k | lin | 0 | 1 | | 0", 2, "nominalValue is blank"),
        ("parameter", f"{PARAMETERS_1} \n k | lin | 0 | 1 | 1 | yes", 2, "1 or 0"),
        ("parameter", f"{PARAMETERS_1} | objectivePriorType \n {K} | normal", 2, "is blank"),
        ("condition", "conditionId | my note \n c | 1", 2, '"my note" is not an id'),
        ("parameter", f"{PARAMETERS_1} \n k | lin | 1 | 1 | 2 | 1", 2, "Change one."),
        ("condition", "conditionId | k \n c | 1", 2, "parameter table too"),
        ("condition", "conditionId | AA \n c | 1", 2, "not in the model"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, kind, text, row, words):
    message = refusal(decay_problem(tmp_path, **{kind: text}))
    assert f"{kind}s.tsv, row {row}: " in message
    assert words in message


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"measurement": "observableId | time \n a | 1"}, 'no column "measurement"'),
        ({"observable": f"{OBSERVABLES} | NoiseDistribution"}, 'Write that as "noiseDistribution"'),
        ({"measurement": MEASUREMENTS_1}, 'which PEtab 2 does not read. Use "experimentId"'),
        ({"measurement": MEASUREMENTS_2}, "no measurements"),
        ({"measurement": f"{MEASUREMENTS_2} \n a | | 1 | 1 | 7"}, "tabs between its cells"),
        ({"measurement": f"{MEASUREMENTS_2} | modelId \n a | | 1 | 1 | n"}, 'modelId is "n"'),
        ({"condition": f"{CONDITIONS} \n c | A | 1 \n c | A | 2"}, "also set, at the same time"),
        ({"condition": f"{CONDITIONS} \n c | r0 | 1"}, "follows a rule"),
        ({"mapping": "petabEntityId | modelEntityId \n x | y"}, 'nothing called "y"'),
        (
            {"parameter": f"{PRIORS_2} \n k | 0 | 1 | 1 | true | gamma | 1;0"},
            "does not define a gamma prior",
        ),
    ],
)
def test_a_faulty_table_of_the_second_version_is_refused(tmp_path, tables, words):
    assert words in refusal(decay_problem(tmp_path, 2, **tables))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("language: sbml", "language: pysb", "written in pysb"),
        ("location: model.xml", "location: https://example.invalid/m.xml", "fetches nothing"),
        ("- parameters.tsv", "- s3://bucket/parameters.tsv", "fetches nothing"),
        ("- parameters.tsv", "- absent.tsv", "absent.tsv"),
        ("2.0.0", "3.0.0", "reads PEtab 1 and 2"),
        ("model_files:", "model_files:\n  n: {language: sbml, location: b.xml}", "2 models"),
        (
            "model_files:",
            "extensions: {sciml: {version: '1', required: true}}\nmodel_files:",
            "sciml",
        ),
        ("observable_files", "observables", "as PEtab 2 lays it out"),
        ("format_version: 2.0.0", "x: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("format_version: 2.0.0", "format_version: 2.0.0\nid: &x [*x]", "entries"),
        ("format_version", "version", "no PEtab problem"),
    ],
)
def test_what_the_yaml_file_may_not_say_is_refused_by_name(tmp_path, monkeypatch, old, new, words):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("a socket was opened"))
    path = decay_problem(tmp_path, 2)
    path.write_text(path.read_text().replace(old, new))
    assert words in refusal(path)


def test_an_extension_that_is_not_required_is_ignored(tmp_path):
    path = decay_problem(tmp_path, 2)
    path.write_text(f"{path.read_text()}extensions: {{plots: {{version: '1', required: false}}}}")
    assert debjax.Study(path).names == ["k"]


def test_nothing_in_a_formula_is_run(tmp_path):
    formula = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    path = decay_problem(tmp_path, observable=f"{OBSERVABLES} \n a | {formula} | 1")
    assert "not a formula" in refusal(path)
    assert not (tmp_path / "ran").exists()


def test_libsbml_never_sees_a_model_with_entities(tmp_path, monkeypatch):
    import libsbml

    path, model = decay_problem(tmp_path), tmp_path / "model.xml"
    first, rest = model.read_text().split("\n", 1)
    model.write_text(f'{first}\n<!DOCTYPE sbml [<!ENTITY e SYSTEM "parameters.tsv">]>\n{rest}')
    for name in ("readSBML", "readSBMLFromString", "readSBMLFromFile", "SBMLReader"):
        monkeypatch.setattr(libsbml, name, lambda *_: pytest.fail("libSBML read the file"))
    assert "model.xml" in refusal(path)


def test_a_problem_takes_no_tables_from_python(tmp_path):
    with pytest.raises(debjax.InputError, match="takes no parameters"):
        debjax.Study(decay_problem(tmp_path), parameters={"k": 1})


def test_without_the_library_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    def missing(name):
        raise ImportError(name)

    path, _ = decay_problem(tmp_path), debjax.Study
    library.petab.cache_clear()
    monkeypatch.setattr(importlib, "import_module", missing)
    assert 'pip install "debjax[petab]"' in refusal(path)

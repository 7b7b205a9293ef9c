"""Rows that are not measurements, labels that nearly match, and tables in other scripts."""

import re
import zipfile

import openpyxl
import pytest

from debjax import InputError
from tests.helpers.tables import codes, points, read, workbook


def groups(compiled):
    return {one.keys.experiment: one.values.tolist() for one in compiled.parsed.series}


SUMMED = "jar,t,N\na,1,4\nb,1,6\nAverage (n=2),1,5\nSt. Dev.,1,1.4\nMax,1,6\nTotal,,10\n"


def test_summaries_are_left_out_until_the_study_decides(tmp_path):
    compiled = read(tmp_path, SUMMED)
    assert (points(compiled)[1], codes(compiled)) == ([4, 6], ["summary-rows"])
    assert not read(tmp_path, SUMMED, summary_rows="skip").findings
    assert points(read(tmp_path, SUMMED, where={"jar": "max"}))[1] == [6]
    with pytest.raises(InputError, match='summary_rows = "skip"'):
        read(tmp_path, SUMMED.replace(",,", ",1,"), group="jar")
    assert groups(read(tmp_path, SUMMED, group="jar", summary_rows="skip")) == {"a": [4], "b": [6]}
    assert points(read(tmp_path, "t,N\n1,4\n2,6\nMean,5\n"))[1] == [4, 6]
    kept = read(tmp_path, "strain,t,N\nWT,1,4\nSD,1,6\n", summary_rows="keep")
    assert (points(kept)[1], codes(kept)) == ([4, 6], [])


def test_a_table_of_means_and_deviations_must_pick_one(tmp_path):
    content = "what,t,N\nmean,1,4\nsd,1,0.5\nmean,2,6\nsd,2,0.7\n"
    with pytest.raises(InputError, match=r'where = . "what" = "mean"'):
        read(tmp_path, content)
    assert points(read(tmp_path, content, where={"what": "mean"}))[1] == [4, 6]


@pytest.mark.parametrize(
    "content",
    [
        "t,N,remark\n1,4,\n2,6,average of two counts\n3,7,\n",
        "what,t,N\nmean,1,4\nmean,2,6\nmean,3,7\n",
        "who,t,N\nMax,1,4\nSumi,2,6\nSemra,3,7\n",
        "#,t,N\n1,1,4\n2,2,6\n3,3,7\n",
        "# t N\n1 4\n2 6\n3 7\n",
        "#t,N\n1,4\n2,6\n3,7\n",
        'id,t,N\n#7,1,4\n# a "remark, unclosed\n#8,2,6\n#9,3,7\n',
        "t,N\n1,4\n#1.5,99\n2,6\n3,7\n",
        "Reader: A, B\nBy: c, d\nOn: May 2, 2023\nLid: on, dry\nRun: 1, 2\nt;N\n1;4\n2;6\n3;7\n",
        "Reader: A, B\nBy: c, d\nOn: e, f\nLid: on, dry\nRun: g, h\nt N\n1 4\n2 6\n3 7\n",
        "t,T,N\n1,20,4\n2,21,6\n3,20,7\n",
    ],
)
def test_plain_rows_are_all_read(tmp_path, content):
    compiled = read(tmp_path, content)
    assert (points(compiled), codes(compiled)) == (([1, 2, 3], [4, 6, 7]), [])


def test_a_row_that_was_struck_out_stays_out_with_a_warning(tmp_path):
    content = "jar,t,N\nA,1,4\n#A,2,99\nA,3,7\n"
    compiled = read(tmp_path, content)
    assert (points(compiled)[1], codes(compiled)) == ([4, 7], ["rows-with-hash"])
    assert not read(tmp_path, content, comments=True).findings
    assert points(read(tmp_path, content, comments=False))[1] == [4, 99, 7]


def test_hidden_rows_are_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["t", "N"], [1, 4], [2, 6], [3, 99]], hidden=[4])
    (finding,) = read(tmp_path, path).findings
    assert (finding.code, finding.data["rows"]) == ("hidden-rows", "row 4")
    assert points(read(tmp_path, path, hidden_rows="skip"))[1] == [4, 6]
    assert not read(tmp_path, path, hidden_rows="keep").findings


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    for name, value in (("draft", 1), ("final", 2)):
        for row in (["t", "N", name], [1, value, 7]):
            (book[name] if name in book else book.create_sheet(name)).append(row)
    book["draft"].sheet_state = "hidden"
    book.save(path := tmp_path / "a.xlsx")
    assert points(read(tmp_path, path))[1] == [2]
    assert points(read(tmp_path, path, sheet="draft"))[1] == [1]
    with pytest.raises(InputError, match='hidden sheet "draft"'):
        read(tmp_path, path, value="draft")


def with_stored_zeros(path, computed):
    """Give each formula the value 0, as a program that cannot compute them does."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            zeroed = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", xml)
            archive.writestr(
                name, zeroed.replace(b'fullCalcOnLoad="1"', b"") if computed else zeroed
            )
    return path


def test_a_formula_that_was_never_computed_is_refused(tmp_path):
    rows = [["t", "N"], [1, 4], [2, "=B2-4"]]
    path = tmp_path / "a.xlsx"
    assert points(read(tmp_path, with_stored_zeros(workbook(path, rows), True)))[1] == [4, 0]
    with pytest.raises(InputError, match=r"row 3.*not saved"):
        read(tmp_path, with_stored_zeros(workbook(path, rows), False))
    with pytest.raises(InputError, match=r"row 2.*not saved"):
        read(tmp_path, workbook(path, [["t", "N"], ["=1", "=4"], [2, 6]]))


def test_two_tables_side_by_side_are_not_crossed(tmp_path):
    rows = "\n1,9,,10,4\n2,8,,20,6\n"
    for header in ("hour,S,,Hour,N", "hour,S,x,HOUR,N"):
        with pytest.raises(InputError, match="position, which is 1 or 4"):
            read(tmp_path, header + rows, time="hour")
    for header in ("hour,S,,time,N", "hour,S,x,hour.1,N"):
        assert codes(read(tmp_path, header + rows, time="hour")) == ["tables-side-by-side"]
    compiled = read(tmp_path, "hour,S,,Hour,N" + rows, time=4)
    assert (points(compiled), codes(compiled)) == (([10, 20], [4, 6]), [])


def test_groups_may_differ_only_by_case_or_sign(tmp_path):
    def table(*labels, times=(1, 2, 1, 2)):
        return "g,t,N\n" + "".join(f"{g},{times[i]},{i}\n" for i, g in enumerate(labels))

    apart = read(tmp_path, table("Mm", "Mm", "mM", "mM"), group="g")
    assert (groups(apart), codes(apart)) == (
        {"Mm": [0, 1], "mM": [2, 3]},
        ["labels-differ-by-case"],
    )
    assert points(read(tmp_path, table("A", "A", "a", "a"), where={"g": "a"}))[1] == [2, 3]
    slip = table("A", "a", "A", "A", times=(1, 2, 3, 4))
    assert groups(read(tmp_path, slip, group="g")) == {"A": [0, 1, 2, 3]}
    stated = read(tmp_path, slip, group="g", match_case=True)
    assert (groups(stated), codes(stated)) == ({"A": [0, 2, 3], "a": [1]}, [])
    signed = read(tmp_path, table("+Fe", "+Fe", "-Fe", "-Fe"), group="g")
    assert groups(signed) == {"plus_Fe": [0, 1], "minus_Fe": [2, 3]}


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("gbk", "浓度"),
        ("shift_jis", "濃度"),
        ("big5", "濃度"),
        ("euc-kr", "농도"),
        ("cp1251", "Опыт"),
    ],
)
def test_other_scripts_are_read_or_their_encoding_is_asked_for(tmp_path, encoding, word):
    assert points(read(tmp_path, f"t,{word}\n1,4\n".encode(encoding), value=word)) == ([1], [4])
    labelled = f"g,t,N\n{word},1,4\n".encode(encoding)
    assert points(read(tmp_path, labelled)) == ([1], [4])
    with pytest.raises(InputError, match=f'"{encoding}" for {word}'):
        read(tmp_path, labelled, group="g")
    assert groups(read(tmp_path, labelled, group="g", encoding=encoding)) == {word: [4]}


def test_western_labels_need_no_encoding(tmp_path):
    content = "g,t,N\nGröße,1,4\n5 µM,1,6\n".encode("cp1252")
    assert list(groups(read(tmp_path, content, group="g"))) == ["Größe", "5_µM"]
    with pytest.raises(InputError, match='cannot be read with encoding = "hex"'):
        read(tmp_path, content, encoding="hex")

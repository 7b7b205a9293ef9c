import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from debjax import InputError
from debjax.tables.read import frame_table, read_table

CLEAN = "time,size (µm)\n0,1.5\n2.25,\n4,1200\n"
EXPECTED = [[0, 1.5], [2.25, np.nan], [4, 1200]]


def select(folder, content, columns=("time", "size (µm)"), **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path).select(columns, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\nh,\n", 1),
        CLEAN.replace("\n", "\n[h],-\n", 1),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Run 4, second try\n\n# by the counter\n" + CLEAN + ",\n\n",
        ' TIME ,"Size  (µm)",remark\nh,um,\n0,"1.5","a, b"\n2.25,NA\n4,"1,200",\n',
        'time,size (µm)\n0,"1,5"\n"2,25",#N/A\n4,"1.200"\n',
    ],
)
def test_the_same_table_however_it_was_saved(tmp_path, content):
    np.testing.assert_array_equal(select(tmp_path, content).values, EXPECTED)


@pytest.mark.parametrize("header", ["", "t  size\n"])
def test_columns_by_position(tmp_path, header):
    selection = select(tmp_path, header + " 0   1.5\n2.25\tNaN\n4 1.2e3\n", [1, 2])
    np.testing.assert_array_equal(selection.values, EXPECTED)


def test_rows_are_chosen_by_another_column(tmp_path):
    content = "jar,D,t,x\nA,0.1,0,1\nb,0.10,1,2\nB,0.2,2,3\n"
    selection = select(tmp_path, content, ["t", "x"], where={"jar": "B", "D": 0.1})
    assert (selection.values.tolist(), selection.places) == ([[1, 2]], ["row 3"])


def test_a_group_named_only_on_its_first_row_is_refused(tmp_path):
    with pytest.raises(InputError, match='row 3: "jar" is blank'):
        select(tmp_path, "jar,t,x\nA,0,1\n,1,2\n", ["t", "x"], where={"jar": "A"})


def test_a_frames_numbered_columns_are_not_a_row():
    frame = pd.DataFrame([[5, 20], [10, 30]])
    assert frame_table(frame, "frame").select([1, 2]).values.tolist() == [[5, 20], [10, 30]]


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_study_settles_an_ambiguous_comma(tmp_path, mark, value):
    assert select(tmp_path, "t;x\n1;1,234\n", ["x"], decimal=mark).values.item() == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (b"\x89PNG\0\0", "not a text file"),
        ("t,xx\n1,2\n", 'no column "x". Did you mean "xx"'),
        ("1,2\n3,4\n", "no header"),
        ("t,x,x\n1,2,3\n", '2 columns named "x"'),
        ("t,x\n\n1,2\n2,2O\n", 'row 4, column "x": "2O" is not a number'),
        ("t,x\n1,<0.01\n", 'row 2, column "x"'),
        ("t,x\n1,TNTC\n2,3\n", 'row 2, column "x"'),
        ("t,x\n1,inf\n", "not a number"),
        ("t,x\n1,1_0\n", "not a number"),
        ("t,x\n2026-01-03,2\n", "looks like a date"),
        ("t,x\n1,2\n1,5,2,5\n", "row 3: there are 4 cells under 2 headings"),
        ("t;x\n1;1,234\n", 'row 2: the mark in "1,234".*decimal = ","'),
        ("t;x;od\n0;980;0,1\n5;1.250;0,2\n", 'row 3: the mark in "1.250"'),
        ("t (h)  x  y\n0  1  2\n", "row 2: there are 3 cells, but 4 in row 1"),
        ("t  x  y\n0  1  2\n1     2\n", "row 3: there are 2 cells"),
        ("t;x\n1;1,5\n2;2,5\n3;3.5\n", "row 4.*one mark throughout"),
        ('t,x,remark\n1,2,ok\n2,3,"cloudy\n3,4,ok\n4,5,ok\n', "row 3.*not closed"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        select(tmp_path, content, ["t", "x"])


@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=20))
def test_a_frame_keeps_every_digit(values):
    frame = pd.DataFrame({"x": values}).rename_axis("t")
    found = frame_table(frame, "frame").select(["t", "x"]).values
    np.testing.assert_array_equal(found.T, [np.arange(len(values)), values])


def test_every_public_table_reads_as_pandas_reads_it(real_data):
    paths = sorted([*real_data.glob("*/*.csv"), *real_data.glob("*/*.txt")])
    paths += sorted(real_data.glob("tanouchi2017/*/*.txt"))[:2]
    assert len(paths) > 40
    for path in paths:
        headless = path.name.startswith(("xy", "vr.", "zinser_psd"))
        separator = "\t" if "\t" in path.read_text(encoding="utf-8")[:100] else ","
        header = None if headless else 0
        frame = pd.read_csv(path, sep=separator, header=header)
        numeric = frame.select_dtypes("number")
        columns = [name + 1 if headless else name.strip() for name in numeric]
        found = read_table(path).select(columns).values
        np.testing.assert_allclose(found, numeric, rtol=1e-12, err_msg=str(path))

"""A series and an inversion read their histograms with one reader."""

import numpy as np
import pytest

from debjax import InputError
from debjax.study.data import series
from debjax.study.data.size_tables import read_size_table
from debjax.study.data.sources import Sources
from debjax.study.spec.schema import SeriesKeys, SizesKeys

# The later sample comes first, runs from large to small, and has a blank value.
TABLE = "t,from,to,n\n6,4,5,1\n6,3,4,\n6,2,3,7\n6,1,2,4\n0,1,2,5\n0,2,3,8\n0,3,4,2\n"
BINS = [[0, 1, 2, 5], [0, 2, 3, 8], [0, 3, 4, 2], [6, 1, 2, 4], [6, 2, 3, 7], [6, 4, 5, 1]]


def as_series(folder, **more):
    keys = {"file": "sizes.csv", "time": "t", "bins": ["from", "to"], "value": "n", "observes": "n"}
    found = series.read_series(SeriesKeys.read(keys | more), 0.0, Sources(folder), [])
    return np.column_stack([found.times, found.bins.lower, found.bins.upper, found.values]).tolist()


def as_inversion(folder, **more):
    keys = {"file": "sizes.csv", "time": "t", "edges": ["from", "to"], "counts": "n"}
    found = read_size_table(SizesKeys.read(keys | more), Sources(folder))
    return [
        [time, *row]
        for time, one in found.histograms.items()
        for row in zip(one.lower, one.upper, one.counts, strict=True)
    ]


def test_one_table_gives_the_same_bins_both_ways(tmp_path):
    (tmp_path / "sizes.csv").write_text(TABLE)
    assert as_series(tmp_path) == as_inversion(tmp_path) == BINS


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,2,,8", "row 7: the bin lacks an edge"),
        ("0,3,2,8", "row 7: the bin runs from 3 to 2"),
        ("0,1.5,3,8", "row 7: the bin 1.5 to 3 overlaps the bin 1 to 2 in row 6. Mend"),
        ("0,1,2,8", "row 7: .* Add replicates together"),
        ("0,7,8,8", "row 8: the bins are out of order"),
        ("0,2,3,-8", "row 7: a bin cannot hold -8"),
        (",2,3,8", "row 7: the value 8 has no time"),
        ("0,2,3,eight", 'row 7, column "n": "eight" is not a number'),
    ],
)
def test_a_fault_gets_the_same_error_both_ways(tmp_path, rows, message):
    (tmp_path / "sizes.csv").write_text(TABLE.replace("0,2,3,8", rows))
    errors = set()
    for read in (as_series, as_inversion):
        with pytest.raises(InputError, match=f"sizes.csv, {message}") as raised:
            read(tmp_path)
        errors.add(str(raised.value))
    assert len(errors) == 1


def test_a_fault_in_a_sample_that_is_not_used_does_no_harm(tmp_path):
    (tmp_path / "sizes.csv").write_text(TABLE.replace("0,2,3,8", "0,3,2,-8"))
    assert as_series(tmp_path, during=[5, 7]) == as_inversion(tmp_path, at=6) == BINS[3:]


@pytest.mark.parametrize(
    ("text", "layout", "bins"),
    [
        ("t,1.5,2.5,3.5,4.5\n0,5,8,2,\n360,4,7,,1\n", {"wide": True}, BINS),
        (
            "from,to,0,360\n1,2,5,4\n2,3,8,7\n3,4,2,\n4,5,,1\n",
            {"wide": True, "edges": ["from", "to"]},
            BINS,
        ),
        (
            "[#Bindiam]\n1\n2\n3\n4\n[#Binheight]\n5\n8\n2\n[end]",
            {"at": 0, "diameters": False},
            BINS[:3],
        ),
    ],
)
def test_a_series_needs_only_a_layout_to_read_any_table(tmp_path, text, layout, bins):
    (tmp_path / "sizes.csv").write_text(text)
    keys = SeriesKeys(file="sizes.csv", observes="n", time_unit="min", **layout)
    found = series.read_series(keys, 0.0, Sources(tmp_path), [])
    columns = [found.times, found.bins.lower, found.bins.upper, found.values]
    assert np.column_stack(columns).tolist() == bins


def test_a_row_of_dashes_needs_no_group(tmp_path):
    (tmp_path / "sizes.csv").write_text("jar,t,from,to,n\n,-,-,-,-\nA,0,1,2,5\nA,0,2,3,8\n")
    where = {"jar": "A"}
    assert as_series(tmp_path, where=where) == as_inversion(tmp_path, where=where) == BINS[:2]

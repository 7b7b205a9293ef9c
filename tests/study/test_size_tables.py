"""Size distributions as people keep them."""

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax import Histogram, InputError, read_sizes

BINS = {"edges": ["from", "to"], "counts": "n"}
CLEAN = "from,to,n\n1,2,5\n2,3,8\n3,4,2\n"
Z2 = "[common]\r\n[#Bindiam]\r\n{}[Binunits]\r\nUnits=1\r\n[#Binheight]\r\n{}[end]\r\n"


def read(tmp_path, text, name="sizes.csv", **keys):
    (tmp_path / name).write_bytes(text.encode())
    return read_sizes(tmp_path / name, **keys)


def z2(diameters, heights):
    return Z2.format(
        *("".join(f" {value:.4g}\r\n" for value in row) for row in (diameters, heights))
    )


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (CLEAN, BINS),
        ("from;to;n\r\n3,0;4,0;2\r\n2,0;3,0;8\r\n1,0;2,0;5\r\n", BINS),
        ("1 2 5\n2 3 8\n3 4 2\n", {"edges": [1, 2], "counts": 3}),
        ("size,n\n1.5,5\n2.5,8\n3.5,2\n", {"centres": "size", "counts": "n"}),
        ("jar,from,to,n\nA,1,2,5\nA,2,3,8\nA,3,4,2\nB,1,2,9\n", BINS | {"where": {"jar": "A"}}),
        (
            "jar,from,to,n\nA,1,2,4\nA,2,3,3\nA,3,4,2\nB,1,2,1\nB,2,3,5\nB,3,4,0\n",
            BINS | {"where": {"jar": ["A", "B"]}},
        ),
        ("h,from,to,n\n0,1,2,9\n6,1,2,5\n6,2,3,8\n6,3,4,2\n", BINS | {"time": "h", "at": 6}),
        ("A title\nhour,1.5,2.5,3.5\n0,1,1,1\n6,5,8,2\n", {"wide": True, "at": 6}),
        ("NaN,1.5,2.5,3.5\n18,1,1,1\n0,1,1,1\n18,5,8,2\n", {"wide": True, "wrap": 24, "at": 42}),
        ("from,to,0,6\n1,2,1,5\n2,3,1,8\n3,4,1,2\n", {"wide": True, "edges": [1, 2], "at": 6}),
        ("from,to,n\n0,1,99\n1,2,5\n2,3,8\n3,4,2\n4,5,7\n", BINS | {"threshold": 1, "ceiling": 4}),
    ],
)
def test_every_layout_gives_the_same_histogram(tmp_path, text, keys):
    found = read(tmp_path, text, **keys)
    np.testing.assert_allclose(
        [found.lower, found.upper, found.counts], [[1, 2, 3], [2, 3, 4], [5, 8, 2]]
    )


def test_the_headings_of_a_wide_table_can_show_its_decimal_mark(tmp_path):
    found = read(tmp_path, "h;1,5;2,5;3,5\n0;5;1.340;2\n", wide=True)
    assert found.counts.tolist() == [5, 1340, 2]


def test_diameters_densities_and_geometric_classes(tmp_path):
    spheres = read(tmp_path, CLEAN, **BINS, diameters=True)
    np.testing.assert_allclose(spheres.upper, 4 / 3 * np.pi * np.array([1, 1.5, 2]) ** 3)
    classes = read(tmp_path, "x,n\n1,6\n4,3\n16,1\n", centres="x", counts="n", density=True)
    np.testing.assert_allclose([classes.upper, classes.counts], [[2, 8, 32], [9, 18, 24]])


def test_counts_that_were_scaled_by_a_whole_number_are_counts_again():
    frame = pd.DataFrame({"x": np.arange(1, 13), "n": 1250 * np.arange(1, 13)})
    assert read_sizes(frame, centres="x", counts="n").counts.tolist() == list(range(1, 13))


def test_sizes_in_steps_of_a_pixel_leave_no_ripple():
    sizes = np.random.default_rng(0).lognormal(1, 0.2, 200_000)
    found = read_sizes(pd.DataFrame({"x": (0.065 * np.round(sizes / 0.065)).round(3)}), sizes="x")
    np.testing.assert_array_equal(
        found.counts, np.histogram(sizes, [*found.lower, found.upper[-1]])[0]
    )
    assert found.total == len(sizes)


def test_a_coulter_file(tmp_path):
    volumes = np.linspace(0, 700, 8)
    text = z2(np.cbrt(6 / np.pi * volumes), [0, 0, 5, 8, 0, 2, 1, 0])
    found = read(tmp_path, text, "run.=#Z2")
    assert found.counts.tolist() == [5, 8, 0, 2, 1]
    np.testing.assert_allclose(found.lower, volumes[2:-1], rtol=2e-3)
    assert np.ptp(found.upper - found.lower) < 1e-9
    for damaged, message in (
        (text[:-20], "ends in the middle of"),
        (text.replace(" 8\r\n", " 8\r\n 8\r\n"), "8 edges for 9 heights"),
        (text.replace(" 8\r\n", " eight\r\n"), 'line 17: "eight" is not a number'),
        (z2(volumes, 0 * volumes), "empty: all 7 bins hold 0"),
    ):
        with pytest.raises(InputError, match=message):
            read(tmp_path, damaged, "run.=#Z2")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("", BINS, "is empty"),
        ("from,to,n\n", BINS, 'no numbers in column "n"'),
        ("from,to,n\n1,2,0\n2,3,0\n", BINS, "sizes.csv: the histogram is empty"),
        (CLEAN.replace("8", "-8"), BINS, "sizes.csv, row 3: a bin cannot hold -8"),
        (CLEAN.replace("2,3,8", "1.5,3,8"), BINS, "row 3: the bin 1.5 to 3 overlaps .* in row 2"),
        (CLEAN.replace("2,3,8", "3,2,8"), BINS, "row 3: the bin runs from 3 to 2"),
        (CLEAN.replace("2,3,8", "2,,8"), BINS, "row 3: the bin lacks an edge"),
        (CLEAN.replace("1,2,5", "-1,2,5"), BINS, "row 2: .* not be logarithms"),
        (CLEAN + CLEAN[10:], BINS, "row 5: .* choose one with where"),
        (CLEAN, {}, "Name the columns.* from, to and n"),
        (CLEAN, BINS | {"sizes": "n"}, "Name the columns"),
        (CLEAN, BINS | {"threshold": 50}, "sizes run from 1 to 4"),
        ("h,1,2,3\n0,1,2,3\n6,1,2,3\n", {"wide": True}, r"2 samples \(0, 6\)"),
        ("h,1,2,3\n0,1,2,3\n", {"wide": True, "at": 5}, "no sample at 5"),
        ("h,1,2,3\n0,1,2,3\n0,1,2,3\n", {"wide": True}, "comes twice"),
        ("h,1,2,x3,4\n0,1,2,3,4\n", {"wide": True}, 'heading 4 is "x3"'),
        ("h,NA,2,3,4\n0,1,2,3,4\n", {"wide": True}, "heading 2 is blank"),
        (CLEAN.replace("1,2,5", "#DIV/0!,2,5"), BINS, 'row 2, column "from": "#DIV/0!"'),
        ("x\n-1\n0.2\n0.3\n", {"sizes": "x"}, "row 2: .* not be logarithms"),
    ],
)
def test_bad_tables_get_one_clear_error(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **keys)


def test_a_histogram_checks_itself():
    with pytest.raises(InputError, match="bin 2: a bin cannot hold nan"):
        Histogram([1, 2], [2, 3], [1, np.nan])
    with pytest.raises(InputError, match="a count per bin"):
        Histogram([1, 2], [2, 3], [1])
    with pytest.raises(InputError, match="bin 2: the bins are out of order"):
        Histogram([2, 1], [3, 2], [1, 1])


def test_the_public_files_load(real_data):
    folder = real_data / "coulter_z2_samples"
    for name, total in (("lat0um_0_1", 16429), ("wt_0min_0_1", 18428)):
        assert read_sizes(folder / f"{name}.=#Z2").total == pytest.approx(total, abs=1)
    with pytest.raises(InputError, match="all 256 bins hold 0"):
        read_sizes(folder / "b_0_1.=#Z2")

    for medium, mean in (("TSB", 7.95), ("glycerol", 4.17), ("glucose", 4.34)):
        lengths = read_sizes(real_data / "taheri2015" / f"{medium}.txt", sizes="s_d_um_ss")
        assert lengths.moments()[0] == pytest.approx(mean, abs=0.006)

    (path,) = (real_data / "roller2023").glob("Fig2a2d*")
    masses = debjax.read_sizes(path, sizes="Mass", where={"SampleTime": [163, 189, 218]})
    assert masses.total == pd.read_csv(path)["SampleTime"].isin([163, 189, 218]).sum()

    path = real_data / "zinser2009_prochlorococcus" / "zinser_psd.csv"
    last, table = read_sizes(path, wide=True, wrap=24, at=56), np.loadtxt(path, delimiter=",")
    np.testing.assert_allclose(last.counts / last.total, table[-1, 1:] / table[-1, 1:].sum())
    np.testing.assert_allclose(last.centres, table[0, 1:], rtol=0.005)

"""Every layout of histograms as a series of an ordinary study. The data are synthetic."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import debjax
from debjax import InputError, Study
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Spreading
from tests.study.test_size_tables import z2

# Each of these holds two histograms, at the times 1 and 2, on the bins from 1 to 2, 3 and 4.
LONG = "t,from,to,n\n1,1,2,5\n1,2,3,8\n1,3,4,2\n2,1,2,1\n2,2,3,6\n2,3,4,9\n"
BY_TIME = "t,1.5,2.5,3.5\n1,5,8,2\n2,1,6,9\n"
BY_BIN = "from,to,1,2\n1,2,5,1\n2,3,8,6\n3,4,2,9\n"
EXPECTED = [[1, 1, 1, 2, 2, 2], [1, 2, 3] * 2, [2, 3, 4] * 2, [5, 8, 2, 1, 6, 9]]
EDGES = {"edges": ["from", "to"]}
DIAMETERS = np.cbrt(6 / np.pi * np.arange(6.0))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "wb") as file:
        file.write(text.encode())
    return name


def study(**keys):
    series = [{"observes": "n", **keys}]
    return Study(Spreading(cells=200), parameters={"r": {"start": 0.3}}, series=series)


def contents(made, index=0):
    series = compiled_of(made).parsed.series[index]
    return [series.times, series.bins.lower, series.bins.upper, series.values]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (LONG, {"time": "t", "bins": ["from", "to"], "value": "n"}),
        (LONG, {"time": "t", **EDGES, "counts": "n"}),
        (
            "t,x,n\n1,1.5,5\n1,2.5,8\n1,3.5,2\n2,1.5,1\n2,2.5,6\n2,3.5,9\n",
            {"time": "t", "centres": "x", "counts": "n"},
        ),
        (BY_TIME, {"wide": True}),
        (",t,1.5,2.5,3.5\n,1,5,8,2\n,2,1,6,9\n", {"wide": True}),
        ("A title\r\nt;1,5;2,5;3,5\r\n1;5;8;2\r\n2;1;6;9\r\n", {"wide": True, "time": "t"}),
        ("t,1.5,2.5,3.5\n60,5,8,2\n120,1,6,9\n", {"wide": True, "time_unit": "min"}),
        ("t,1.5,2.5,3.5\n1,5,8,2\n0,1,6,9\n", {"wide": True, "wrap": 2}),
        (BY_TIME + "3,7,7,7\n", {"wide": True, "during": [0, 2]}),
        (
            "t,0.5,1.5,2.5,3.5,4.5\n1,99,5,8,2,7\n2,99,1,6,9,7\n",
            {"wide": True, "threshold": 0.7, "ceiling": 4.2},
        ),
        (
            "t,1.5,2.5,3.5\n2024-03-25 09:00,5,8,2\n2024-03-25 10:00,1,6,9\n",
            {"wide": True, "since": "2024-03-25 08:00"},
        ),
        (BY_BIN, {"wide": True, **EDGES}),
        ("x,1,2\n3.5,2,9\n2.5,8,6\n1.5,5,1\n", {"wide": True, "centres": "x"}),
    ],
)
def test_every_layout_gives_the_same_series(text, keys):
    np.testing.assert_allclose(contents(study(file=write("sizes.csv", text), **keys)), EXPECTED)


def test_files_of_one_sample_each_with_replicates_added():
    samples = {"a.csv": (1, [4, 3, 2]), "b.csv": (2, [1, 6, 9]), "c.csv": (1, [1, 5, 0])}
    for name, (_, counts) in samples.items():
        pd.DataFrame({"from": [1, 2, 3], "to": [2, 3, 4], "n": counts}).to_csv(name, index=False)
    files = {name: time for name, (time, _) in samples.items()}
    np.testing.assert_allclose(contents(study(files=files, **EDGES, counts="n")), EXPECTED)
    alone = contents(study(file="b.csv", at=2, **EDGES, counts="n"))
    np.testing.assert_allclose(alone, np.array(EXPECTED)[:, 3:])
    found = debjax.read_sizes({"files": files}, **EDGES, counts="n", at=1)
    assert found.counts.tolist() == [5, 8, 2]


def test_coulter_files_become_volumes_and_are_stored_as_they_were_read(tmp_path):
    write("a.=#Z2", z2(DIAMETERS, [70, 5.2, 7.9, 2, 3, 0]))
    write("b.=#Z2", z2(DIAMETERS, [0, 1, 6, 9, 3, 0]))
    made = study(files={"b.=#Z2": 2, "a.=#Z2": 1}, threshold=1.1, ceiling=2.0)
    np.testing.assert_allclose(contents(made), EXPECTED, rtol=1e-3)
    np.testing.assert_allclose(
        contents(study(file="b.=#Z2", at=2, diameters=False))[1], DIAMETERS[1:-1], rtol=1e-3
    )
    debjax.simulate(made, [1.0], out=tmp_path / "stored")
    document = (tmp_path / "stored" / "study.toml").read_text()
    assert 'size = "um^3"' in document
    (keys,) = tomllib.loads(document)["series"]
    stored = study(**keys | {"file": f"stored/{keys['file']}"})
    np.testing.assert_allclose(contents(stored), contents(made))
    assert keys["noise"] == "dirichlet-multinomial"
    assert keys["threshold"] == pytest.approx(np.pi / 6 * 1.1**3)


def test_a_density_per_diameter_keeps_what_each_bin_holds():
    frame = pd.DataFrame({"t": 1, "from": [1, 1.2, 1.5], "to": [1.2, 1.5, 2], "n": [5, 8, 2]})
    keys = {"time": "t", "counts": "n", "noise": "normal", "density": True, "diameters": True}
    _, lower, upper, values = contents(study(data=frame, **EDGES, **keys))
    np.testing.assert_allclose(upper, 4 / 3 * np.pi * (frame["to"] / 2) ** 3)
    np.testing.assert_allclose(values * (upper - lower), [1.0, 2.4, 1.0])


def test_a_wide_table_with_groups():
    text = "jar,t,1.5,2.5,3.5\nB,1,3,3,3\nA,1,5,8,2\nA,2,1,6,9\n"
    made = study(file=write("sizes.csv", text), wide=True, time="t", group="jar")
    np.testing.assert_allclose(contents(made, 1), EXPECTED)
    assert contents(made, 0)[-1].tolist() == [3, 3, 3]


def test_a_fit_to_a_wide_table_of_cells_per_volume_has_the_interval_of_the_counts():
    rng, times, edges = np.random.default_rng(0), np.arange(1.0, 4), np.geomspace(0.8, 7, 31)

    def shares(r):
        found = np.diff(stats.lognorm.cdf(edges, 0.2, scale=np.exp(r * times[:, None])))
        return found / found.sum(axis=1, keepdims=True)

    counts = rng.multinomial(2000, shares(0.4))
    frame = pd.DataFrame(counts * [[1250], [500], [40]], times, np.sqrt(edges[1:] * edges[:-1]))
    frame.rename_axis("t").to_csv("sizes.csv")
    result = debjax.fit(study(file="sizes.csv", wide=True), starts=2, progress=False)
    found = result.estimates.loc["r"]
    # The mean log size at the time t is r t, and each cell's has the sd 0.2.
    error = 0.2 / np.sqrt(2000 * times @ times)
    assert found["estimate"] == pytest.approx(0.4, abs=3 * error)
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.96 * error, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "a.=#Z2"}, "Give its time, as in at = 0"),
        ({"file": "a.=#Z2", "at": 1, "time": "t"}, "no columns. Leave out time"),
        ({"file": "a.=#Z2", "at": 1, "threshold": 50}, "below the threshold, 50.* run from 0 to"),
        ({"file": "a.=#Z2", "at": 1, "noise": "multinomial"}, r"a.=#Z2, line \d+: 5.2 is not"),
        ({"files": {"a.=#Z2": -1}}, "before the start"),
        ({"files": {"a.=#Z2": 1, "lost.=#Z2": 2}}, "lost.=#Z2"),
        ({"files": {"a.=#Z2": 1, "wide.csv": 2}}, "Give files of one kind"),
        ({"files": {"a.=#Z2": 1, "other.=#Z2": 1}}, "the same time and different bins"),
        ({"files": ["a.=#Z2"]}, "files must be a table of files and their times"),
        ({"files": {"wide.csv": 1}, "wide": True}, "Leave out wide"),
        ({"file": "wide.csv", "wide": True, "counts": "n"}, "wide = true, without counts"),
        ({"file": "wide.csv", "wide": True, "at": 5}, "no sample at 5. Its times are 1, 2"),
        ({"file": "wide.csv", "wide": True, "centres": 1, "time": "t"}, "Remove time"),
        ({"file": "wide.csv", "time": "t", "value": 2, "ceiling": 3}, "ceiling is for histograms"),
        ({"file": "wide.csv", "time": "t"}, 'the key "value" is missing'),
        ({"file": "wide.csv", "bins": [1, 2], "edges": [1, 2]}, "bins and edges name the same"),
    ],
)
def test_bad_keys_get_one_clear_error(keys, message):
    write("wide.csv", BY_TIME)
    write("a.=#Z2", z2(DIAMETERS, [70, 5.2, 8, 2, 3, 0]))
    write("other.=#Z2", z2(1.1 * DIAMETERS, [70, 5, 8, 2, 3, 0]))
    with pytest.raises(InputError, match=message):
        study(**keys)


def test_the_public_files_as_series(real_data):
    cells = {"name": "cell-rates", "smallest": 5.0, "largest": 5000.0}
    files = {"wt_0min_0_1.=#Z2": 0, "lat0um_0_1.=#Z2": 1}
    series = {"dataset": "coulter_z2_samples", "files": files, "observes": "n"}
    times, _, _, counts = contents(Study(cells, series=[series]))
    np.testing.assert_allclose(np.bincount(times.astype(int), counts), [18428, 16429], rtol=1e-3)

    series = {"dataset": "zinser2009_prochlorococcus", "file": "zinser_psd.csv", "observes": "n"}
    times, _, _, counts = contents(Study(cells, series=[series | {"wide": True, "wrap": 24}]))
    table = np.loadtxt(real_data / series["dataset"] / series["file"], delimiter=",")[1:, 1:]
    assert np.unique(times).tolist() == list(range(8, 57, 2))
    counts = counts.reshape(table.shape)
    np.testing.assert_allclose(counts / counts.sum(1)[:, None], table / table.sum(1)[:, None])

"""Downloads, from a local server with a made-up upstream file."""

import dataclasses
import functools
import gzip
import hashlib
import http.server
import io
import os
import struct
import threading
from pathlib import Path

import pandas as pd
import pytest

import debjax
from debjax.datasets import download as datasets
from debjax.datasets.catalogue import DATA_SETS

SCRIPT = b"%% made up\ndata = [ ...\n 1 2 0.5 4 5 6 -0.10 8; % a remark\n 1 2 .7 3 5 6 7 8];\n"


@pytest.fixture
def upstream(tmp_path, monkeypatch):
    """The served file that stands in for Droop's."""
    real = DATA_SETS["droop1974"]
    files = dict.fromkeys(real.files, hashlib.sha256(SCRIPT).hexdigest())
    monkeypatch.setitem(DATA_SETS, "droop1974", dataclasses.replace(real, files=files))
    monkeypatch.setattr(datasets.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.delenv("DEBJAX_DATA", raising=False)
    path = tmp_path.joinpath("served", real.repository, real.commit, *files)
    path.parent.mkdir(parents=True)
    path.write_bytes(SCRIPT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("DEBJAX_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path
        server.shutdown()


def test_a_set_is_downloaded_once_converted_and_credited(cli, upstream):
    assert cli("data", "list", "--json").json["data_sets"]["droop1974"]["folder"] is None
    got = cli("data", "get", "droop1974", "--json").json
    assert "Droop (1974)" in got["credit"] and "Free Public License" in got["credit"]
    rows = Path(got["folder"], "steady_states.csv").read_text().split()
    assert rows[1:] == ["1,2,0.5,4,5,6,-0.10,8", "1,2,.7,3,5,6,7,8"]
    upstream.unlink()
    assert cli("data", "get", "droop1974").status == 0
    assert got["folder"] in cli("data", "list").out


def test_a_study_downloads_what_it_lacks(upstream, capsys):
    assert (datasets.find_dataset("droop1974") / "SOURCE.md").exists()
    assert "Droop (1974)" in capsys.readouterr().err


def test_a_changed_file_is_refused_and_nothing_is_kept(cli, upstream):
    upstream.write_bytes(SCRIPT + b" ")
    run = cli("data", "get", "droop1974")
    assert run.status == 2 and "checksum" in run.err
    assert datasets.present("droop1974") is None


def test_offline_it_says_where_to_put_the_file_and_that_works(upstream, tmp_path):
    upstream.unlink()
    with pytest.raises(
        debjax.InputError, match=r"Droo74.m could not be .* save it as .*cache/data/Droo74.m"
    ):
        datasets.download("droop1974")
    (tmp_path / "cache/data").mkdir(parents=True)
    (tmp_path / "cache/data/Droo74.m").write_bytes(SCRIPT)
    assert (datasets.download("droop1974") / "steady_states.csv").exists()


def test_a_set_that_cannot_be_downloaded_says_where_it_is(cli, upstream):
    run = cli("data", "get", "frair_functional_response")
    assert run.status == 2 and "github.com/cran/frair" in run.err and "gammarus.csv" in run.err


def test_a_matrix_in_an_r_file_is_read_by_columns():
    def saved(name, *numbers):
        return name + struct.pack(f">ii{len(numbers)}d", 14, len(numbers), *numbers)

    stream = b"RDX2\nX\n" + saved(b"ChemoTime", 0, 1.03) + saved(b"ChemoData", 5.05, 3, 1.81, 4)
    table = DATA_SETS["yoshida2003"].convert([gzip.compress(stream)])["chemostat.csv"]
    assert table.split()[1:] == [b"0,5.05,1.81", b"1.03,3,4"]


@pytest.mark.parametrize("name", [name for name, one in DATA_SETS.items() if one.files])
def test_each_converter_on_the_true_upstream_files(real_data, name):
    if "DEBJAX_UPSTREAM" not in os.environ:
        pytest.skip("DEBJAX_UPSTREAM does not name a folder of the upstream files")
    wanted = DATA_SETS[name]
    contents = [
        Path(os.environ["DEBJAX_UPSTREAM"], Path(k).name).read_bytes() for k in wanted.files
    ]
    assert [hashlib.sha256(one).hexdigest() for one in contents] == [*wanted.files.values()]
    for file, content in wanted.convert(contents).items():
        ours = pd.read_csv(io.BytesIO(content))
        pd.testing.assert_frame_equal(ours, pd.read_csv(real_data / name / file)[ours.columns])

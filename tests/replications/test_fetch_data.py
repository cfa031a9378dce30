import hashlib
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import pooch
import pytest
import xarray as xr

sys.path.append(str(Path(__file__).resolve().parents[2] / "paper_replications"))
import fetch_data
from data_sets import convert
from data_sets.catalogue import DATA_SETS, DataSet
from data_sets.download import Original

CELLS = b"10.5,-3.5,0,0.000000\n11.5,-3.5,0,251.000000\n"


@pytest.fixture
def server(monkeypatch):
    """Serves CELLS as /cells.csv on the loopback interface, and notes each request."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if self.path == "/cells.csv" else 404)
            self.end_headers()
            self.wfile.write(CELLS)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        running.requests = requests
        yield running
        running.shutdown()
        thread.join()


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr(pooch, "retrieve", lambda *_, **__: pytest.fail("tried to download"))


def served(server, file="cells.csv", content=CELLS):
    url = f"http://127.0.0.1:{server.server_port}/{file}"
    original = Original(url, hashlib.sha256(content).hexdigest())
    return DataSet("cells", (original,), convert.toms_ozone, "A test")


def files_in(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_downloads_converts_and_credits_once(server, tmp_path, capsys):
    folder = tmp_path / "new" / "data"
    assert fetch_data.provide([served(server)], folder, check_only=False)
    assert "Credit: A test" in capsys.readouterr().out
    assert (folder / "original" / "cells.csv").read_bytes() == CELLS
    expected = pd.DataFrame({"lon": [10.5, 11.5], "lat": -3.5, "ozone": [None, 251.0]})
    pd.testing.assert_frame_equal(pd.read_csv(folder / "cells.csv.gz"), expected)

    before = files_in(folder)
    assert fetch_data.provide([served(server)], folder, check_only=False)
    assert files_in(folder) == before
    assert server.requests == ["/cells.csv"]


@pytest.mark.parametrize("kept", ["cells.csv.gz", "cells.csv"])
def test_either_file_spares_the_download(server, tmp_path, kept):
    fetch_data.provide([served(server)], tmp_path, check_only=False)
    (other,) = (path for path in tmp_path.rglob("cells.*") if path.name != kept)
    other.unlink()
    assert fetch_data.provide([served(server)], tmp_path, check_only=False)
    assert (tmp_path / "cells.csv.gz").exists()
    assert len(server.requests) == 1


def test_a_download_with_the_wrong_hash_is_not_kept(server, tmp_path, capsys):
    assert not fetch_data.provide([served(server, content=b"other")], tmp_path, check_only=False)
    assert "SHA-256" in capsys.readouterr().err
    assert server.requests == ["/cells.csv"]
    assert not files_in(tmp_path)


def test_a_changed_original_is_reported_and_left_alone(server, tmp_path, capsys):
    fetch_data.provide([served(server)], tmp_path, check_only=False)
    (tmp_path / "original" / "cells.csv").write_bytes(b"edited")
    assert not fetch_data.provide([served(server)], tmp_path, check_only=False)
    assert "not the published file" in capsys.readouterr().err
    assert (tmp_path / "original" / "cells.csv").read_bytes() == b"edited"


def test_one_absent_source_does_not_stop_the_others(server, tmp_path, capsys):
    gone = replace(served(server, "gone.csv"), name="gone")
    assert not fetch_data.provide([gone, served(server)], tmp_path, check_only=False)
    assert "404" in capsys.readouterr().err
    assert set(files_in(tmp_path)) == {"cells.csv", "cells.csv.gz"}


def test_check_writes_nothing(offline, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SWATH_DATA", str(tmp_path / "data"))
    assert fetch_data.main(["--check"]) == 1
    assert capsys.readouterr().out.count("missing") == len(DATA_SETS)
    assert not list(tmp_path.iterdir())


def test_an_unknown_name_lists_the_known_ones(offline, capsys):
    with pytest.raises(SystemExit):
        fetch_data.main(["ozone"])
    assert "Choose from heaton_satellite" in capsys.readouterr().err


@pytest.mark.parametrize("data_set", [d for d in DATA_SETS if d.convert], ids=lambda d: d.name)
def test_conversion_gives_the_tidy_file(data_set, data_dir, offline, tmp_path):
    needed = [data_set, *data_set.originals]
    if not all(item.path(data_dir).exists() for item in needed):
        pytest.skip(f"{data_set.name} or its originals are absent")
    (tmp_path / "original").symlink_to((data_dir / "original").resolve())
    data_set.make(tmp_path)
    made, tidy = data_set.path(tmp_path), data_set.path(data_dir)
    if made.suffix == ".nc":
        xr.testing.assert_identical(xr.load_dataset(made), xr.load_dataset(tidy))
    else:
        found, expected = pd.read_csv(made), pd.read_csv(tidy)
        # Rivals' scores may have been added to the Landsat cases, from their authors' results.
        expected = expected.drop(columns=expected.filter(like="rmse_").columns)
        # Two of the tables each hold one value that is a tie in rounding, and may go either way.
        assert len(found.compare(expected)) <= 1
        pd.testing.assert_frame_equal(found, expected, check_exact=False, rtol=3e-6, atol=0)

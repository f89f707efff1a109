"""Every download here goes to a server on loopback."""

import hashlib
import io
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsescan as ss
from sparsescan import datasets

NAME = "brain-8-coils"
ENTRY = datasets._PUBLISHED[NAME]
KSPACE = ss.scans.simulate_head(16, coils=2).data


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the repositories' host. It serves `content`, or 404 while that is None."""
    state = SimpleNamespace(content=None, failures=0, requests=[], cache=tmp_path / "cache")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            busy = len(state.requests) <= state.failures
            self.send_response(503 if busy else 404 if state.content is None else 200)
            self.end_headers()
            self.wfile.write(state.content or b"")

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        monkeypatch.setattr(datasets, "_SERVER", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setattr("pooch.os_cache", lambda _: state.cache)
        monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("SPARSESCAN_DATA", raising=False)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        http.shutdown()


@pytest.fixture
def published(monkeypatch):
    """The bytes of a small scan, registered in place of the real one."""
    np.save(file := io.BytesIO(), KSPACE)
    checksum = hashlib.sha256(file.getvalue()).hexdigest()
    monkeypatch.setitem(datasets._PUBLISHED, NAME, replace(ENTRY, sha256=checksum))
    return file.getvalue()


def test_simulated_scans_need_no_download(server):
    assert datasets.load("simulated-head", size=16, coils=2).data.shape == (2, 16, 16)
    assert type(datasets.load("simulated-vessel", depth=64, lines=8)) is ss.RFSamples
    assert not server.requests


def test_a_scan_is_downloaded_once_from_its_pinned_commit(server, published):
    server.content = published
    assert_array_equal(datasets.load(NAME).data, KSPACE)
    scan = datasets.load(NAME, virtual_coils=1)
    assert server.requests == [f"/{ENTRY.repository}/{ENTRY.commit}/data/cartesian_ksp.npy"]
    assert scan.virtual_coils == 1
    assert "mikgroup" in scan.notes[0] and "BSD" in scan.notes[0]


def test_a_series_is_credited_too(server, published):
    server.content = published
    series = datasets.load(NAME, axes="frame,ky,kx", frame="all")
    assert_array_equal(series.data, KSPACE)
    assert "mikgroup" in series.notes[0]


def test_a_download_is_tried_again(server, published):
    server.content, server.failures = published, 3
    assert datasets.fetch(NAME).read_bytes() == published
    assert len(server.requests) == 4


@pytest.mark.parametrize(("content", "cause"), [(b"changed", "checksum"), (None, "HTTPError")])
def test_a_failed_download_leaves_nothing_and_says_what_to_do(server, content, cause):
    server.content = content
    with pytest.raises(OSError, match=f"{cause}.*SPARSESCAN_DATA"):
        datasets.fetch(NAME)
    assert not list(server.cache.iterdir())


@pytest.mark.parametrize("place", [ENTRY.file, ENTRY.file.removeprefix("mri/")])
def test_the_local_folder_comes_first_and_is_checked(
    server, published, tmp_path, monkeypatch, place
):
    monkeypatch.setenv("SPARSESCAN_DATA", str(tmp_path))
    (tmp_path / "mri").mkdir()
    (tmp_path / place).write_bytes(published)
    assert datasets.fetch(NAME) == tmp_path / place
    (tmp_path / place).write_bytes(published[:-1])
    with pytest.raises(ValueError, match="checksum"):
        datasets.fetch(NAME)
    assert not server.requests


def test_wrong_names():
    with pytest.raises(ValueError, match=r"names are simulated-head.*mouse-liver"):
        datasets.load("knee")
    with pytest.raises(ValueError, match="no file"):
        datasets.fetch("simulated-head")


@pytest.mark.parametrize("name", datasets._PUBLISHED)
def test_the_real_scans_match_their_checksums(data_folder, monkeypatch, name):
    monkeypatch.setenv("SPARSESCAN_DATA", str(data_folder))
    if name == "twix-phantom":
        pytest.importorskip("twixtools")
    assert datasets.fetch(name).is_relative_to(data_folder)
    assert datasets.load(name).notes[0] == datasets.credit(name)

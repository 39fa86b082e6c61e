"""Range requests and CELLxGENE, against a server on this machine that can be told to misbehave."""

import gc
import json
import os
import shutil
import socketserver
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.cells import read_cells
from glmmcore.reading.columns import Layout
from glmmcore.reading.remote import web
from glmmcore.reading.sources import resolve_inputs

COLUMNS = ["donor", "type"]


class Handler(BaseHTTPRequestHandler):
    """`server.faults` maps a request's number, or "all", to what goes wrong with it."""

    def do_GET(self):
        server = self.server
        server.requests += 1
        fault = server.faults.get(server.requests, server.faults.get("all"))
        if fault == "hang up":
            return None
        if isinstance(fault, tuple):
            return self.answer(fault[0], b"", **{"Retry-After": fault[1]})
        if isinstance(fault, int):
            return self.answer(fault, b"")
        if self.path == "/api/collections/breast":
            return self.answer(200, json.dumps(server.collection).encode())
        if self.path == "/moved":
            return self.answer(302, b"", Location="/atlas.h5ad")
        if fault == "no ranges":
            return self.answer(200, b"")
        size = os.path.getsize(server.file)  # noqa: PTH202
        start, end = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(server.file, "rb") as file:  # noqa: PTH123
            file.seek(start)
            body = file.read(end + 1 - start)
        headers = {"Content-Range": f"bytes {start}-{start + len(body) - 1}/{size + (fault == 'grown')}"}
        if fault != "no version":
            headers["ETag"] = '"second"' if fault == "revised" else '"first"'
        return self.answer(206, body, cut=fault == "cut", **headers)

    def answer(self, status, body, cut=False, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.server.sent += len(body)
        self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_garbage_collection():
    """A server's thread that collected an old h5py object would wait for the lock that its client holds."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def server(h5ad, monkeypatch):
    random = np.random.default_rng(0)
    cells = 30_000
    path = h5ad(donor=random.integers(9, size=cells), type=random.choice(["T", "B"], cells))
    with h5py.File(path, "r+") as file:  # 120 MB, which takes no room on disk but for its last row
        file.create_dataset("layers/counts", (cells, 1000), "f4")[-1] = 1
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.file, server.faults, server.requests, server.sent = path, {}, 0, 0
        server.base = f"http://127.0.0.1:{server.server_port}"
        server.address = f"{server.base}/atlas.h5ad"
        assets = [{"filetype": "RDS", "url": "none"}, {"filetype": "H5AD", "url": server.address}]
        server.collection = {
            "datasets": [
                {"dataset_id": "id-1", "dataset_version_id": "v1", "title": "Immune", "assets": []},
                {"dataset_id": "id-0", "dataset_version_id": "v0", "title": None, "assets": None},
                {"dataset_id": "id-2", "dataset_version_id": "v2", "title": "Global", "assets": assets},
            ]
        }
        monkeypatch.setenv("GLMMCORE_CELLXGENE_API", f"{server.base}/api")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(web, "RETRIES", web.RETRIES.new(total=2, backoff_factor=0))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def read(entry):
    return read_cells(resolve_inputs(entry), COLUMNS)


def test_under_one_percent_of_the_file_is_moved(server, rows, capsys):
    cells = read(server.address)
    assert rows(cells) == rows(read(server.file))
    assert cells.files[0]["bytes"] > 120e6 and server.sent < 0.01 * cells.files[0]["bytes"]
    assert cells.files[0]["version"] == '"first"'
    assert f"Reading {server.address}" in capsys.readouterr().err


def test_the_checks_of_the_design_fetch_nothing_more(server):
    sent = []
    for layout in (Layout(), Layout(COLUMNS[0], None, COLUMNS[1], ids=COLUMNS[:1])):
        server.sent = 0
        assert read_cells(resolve_inputs(server.address), COLUMNS, layout).libraries.empty
        sent.append(server.sent)
    assert sent[0] == sent[1] > 0


def test_dropped_connections_and_redirects_are_survived(server, rows):
    server.faults = {1: "hang up", 3: "cut", 6: 503, 10: "cut"}
    assert rows(read(f"{server.base}/moved")) == rows(read(server.file))
    assert server.requests > 10


@pytest.mark.parametrize("fault", ["revised", "grown", 416])
def test_a_change_is_noticed_at_whichever_request_it_comes(server, fault):
    read(server.address)
    for request in range(2, server.requests + 1):
        server.requests, server.faults = 0, {request: fault}
        with pytest.raises(DataError, match="changed on the server"):
            read(server.address)


@pytest.mark.parametrize(
    ("fault", "message", "requests"),
    [
        ("no ranges", "does not answer range requests.* Download it", 1),
        (404, "404 Not Found", 1),
        (503, "after 3 tries: the server answered 503", 3),
        ("hang up", "after 3 tries: the connection failed", 3),
    ],
)
def test_a_server_that_will_not_serve(server, fault, message, requests):
    server.faults = {"all": fault}
    with pytest.raises(DataError, match=message):
        read(server.address)
    assert server.requests == requests


def test_a_server_without_versions_gets_a_warning(server):
    server.faults = {"all": "no version"}
    assert "states no version" in read(server.address).warnings[0]


def test_an_address_that_is_not_a_whole_h5ad_file(server, sheet):
    os.truncate(server.file, 100_000)
    with pytest.raises(DataError, match="truncated"):
        read(server.address)
    server.file = sheet("<html>Sign in")
    with pytest.raises(DataError, match="web page"):
        read(server.address)


@pytest.mark.parametrize("dataset", ["id-2", "global"])
def test_a_cellxgene_dataset_by_id_or_title(server, rows, dataset):
    cells = read({"cellxgene": "breast", "dataset": dataset})
    assert rows(cells) == rows(read(server.file))
    assert cells.files[0]["version"] == "v2"


def test_a_cellxgene_dataset_that_cannot_be_had(server):
    with pytest.raises(DataError, match=r"no dataset 'id-3': 'Immune \(id-1\)', .*'Global \(id-2\)'"):
        read({"cellxgene": "breast", "dataset": "id-3"})
    with pytest.raises(DataError, match="offers no h5ad"):
        read({"cellxgene": "breast", "dataset": "id-1"})
    server.collection = {"detail": "moved"}
    with pytest.raises(DataError, match="not in the form"):
        read({"cellxgene": "breast", "dataset": "id-2"})


def test_a_busy_server_is_given_the_rest_that_it_asks_for(server, monkeypatch):
    monkeypatch.setattr(web.time, "sleep", (waits := []).append)
    server.faults = {1: (429, 7), 2: (503, "soon")}
    read(server.address)
    assert waits == [7, 0]
    server.faults = {"all": (503, 3600)}
    with pytest.raises(DataError, match="asks for 3600 s"):
        read(server.address)


def test_a_connection_dropped_in_the_handshake_is_tried_again(server):
    greetings = []
    with socketserver.TCPServer(
        ("127.0.0.1", 0), lambda client, *_: greetings.append(client.recv(9999))
    ) as rude:
        threading.Thread(target=rude.serve_forever, args=(0.01,), daemon=True).start()
        with pytest.raises(DataError, match="after 3 tries: the connection failed"):
            read(f"https://127.0.0.1:{rude.server_address[1]}/atlas.h5ad")
        rude.shutdown()
    assert len(greetings) == 3


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_an_unknown_certificate_is_named(server, tmp_path):
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out certificate"
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as secure:
        secure.socket = context.wrap_socket(secure.socket, server_side=True)
        threading.Thread(target=secure.serve_forever, args=(0.01,), daemon=True).start()
        with pytest.raises(DataError, match="certificate was not accepted"):
            read(f"https://127.0.0.1:{secure.server_port}/atlas.h5ad")
        secure.shutdown()


def test_columns_of_plain_text_take_few_requests(server, h5ad, rows):
    server.file = h5ad(donor=np.arange(200_000) % 9, type=np.arange(200_000) % 2)
    with h5py.File(server.file, "r+") as file:
        for name in COLUMNS:
            text = [f"{name} number {each}" for each in file["obs"].pop(name)[:].tolist()]
            column = file["obs"].create_dataset(name, data=text, dtype=h5py.string_dtype())
            column.attrs.update({"encoding-type": "string-array", "encoding-version": "0.2.0"})
    assert rows(read(server.address)) == rows(read(server.file))
    assert server.requests < 40

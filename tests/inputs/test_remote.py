"""Chained URLs, every kind of NetCDF and archives, from a bucket or a web server."""

import functools
import http.server
import shutil
import threading

import deltalake
import fsspec
import numpy as np
import pytest
import zarr

import streamrff as sr
from streamrff.inputs.files import File
from tests.estimators import assert_same, make
from tests.inputs.test_decoding import write_netcdf
from tests.inputs.test_files import FRAME, WRITERS, X, Y

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning:streamrff"),
    pytest.mark.usefixtures("lazy_netcdf"),
]


@pytest.fixture
def s3(_s3):
    new_bucket, options = _s3
    return f"{new_bucket()}/folder", options


def upload(folder, s3):
    url, options = s3
    fsspec.filesystem("s3", **options).put(f"{folder}/", url, recursive=True)
    return url, options


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cache", "endings"),
    {"simplecache": WRITERS, "filecache": ["csv"], "blockcache": ["nc"]}.items(),
)
def test_files_are_read_through_a_cache(s3, tmp_path, cache, endings):
    for ending, write in WRITERS.items():
        write(tmp_path / f"t.{ending}", X)
    url, options = upload(tmp_path, s3)
    expected = make("ridge").fit(X, Y)
    for ending in endings:
        opened = sr.open(f"{cache}::{url}/*.{ending}", storage_options={"s3": options})
        assert_same(expected, make("ridge").fit(opened, Y), X, opened)


@pytest.mark.slow
def test_loose_options_reach_the_end_of_a_chain(s3, tmp_path):
    url, options = s3
    cache = {"cache_storage": str(tmp_path)}
    fs = File.at(f"simplecache::{url}", options | cache).fs
    assert (fs.fs.endpoint_url, fs.storage) == (options["endpoint_url"], [str(tmp_path)])


@pytest.mark.slow
def test_workers_read_chained_urls(s3, tmp_path, client):
    for ending in ("zarr", "nc"):
        WRITERS[ending](tmp_path / f"t.{ending}", X)
    (tmp_path / "d").mkdir()
    WRITERS["csv"](tmp_path / "d/t.csv", X)
    shutil.make_archive(tmp_path / "t", "zip", tmp_path / "d")
    url, options = upload(tmp_path, s3)
    paths = [f"simplecache::{url}/t.{ending}" for ending in ("zarr", "nc", "zip")]
    for path in (*paths, f"zip://*.csv::{url}/t.zip"):
        opened = sr.open(path, storage_options={"s3": options})
        assert_same(make("ridge").fit(X, Y), make("ridge").fit(opened, Y), X)


@pytest.mark.slow
def test_workers_read_every_kind_of_netcdf_from_a_bucket(s3, tmp_path, client):
    values = np.arange(12, dtype="f4").reshape(6, 2)
    values[2, 1] = 9.969209968386869e36
    forms = ["NETCDF3_64BIT_DATA", "NETCDF3_64BIT_OFFSET", "NETCDF3_CLASSIC", "NETCDF4"]
    parts = [write_netcdf(tmp_path / f"{i}.nc", values, {}, form) for i, form in enumerate(forms)]
    url, options = upload(tmp_path, s3)
    np.testing.assert_array_equal(sr.open(url, storage_options=options).v, np.concatenate(parts))


@pytest.mark.slow
def test_lost_chunks_and_delta_logs_are_seen_in_a_bucket(s3, tmp_path):
    zarr.create_array(tmp_path / "z", data=X, chunks=(100, 3))
    (tmp_path / "z/c/1/0").unlink()
    for rows in (FRAME, FRAME[:7]):
        deltalake.write_deltalake(tmp_path / "t", rows, mode="overwrite")
    url, options = upload(tmp_path, s3)
    with pytest.warns(UserWarning, match="1 of the 6 chunks of s3://"):
        sr.open(f"{url}/z", storage_options=options)
    for path in (f"{url}/t", f"{url}/t/*.parquet"):
        assert len(sr.open(path, storage_options=options).compute()) == 7


class Ranges(http.server.SimpleHTTPRequestHandler):
    """Serves ranges of files, and lists no folders."""

    def do_GET(self):
        try:
            with open(self.translate_path(self.path), "rb") as file:
                data = file.read()
        except OSError:
            return self.send_error(404)
        first, _, last = self.headers.get("Range", "=0-").partition("=")[2].partition("-")
        data = data[int(first) : int(last) + 1 if last else None]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.wfile.write(data)

    def log_message(self, *arguments):
        pass


@pytest.mark.slow
def test_every_format_is_read_from_a_web_server(tmp_path):
    handler = functools.partial(Ranges, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            for ending, write in WRITERS.items():
                write(tmp_path / f"t.{ending}", X)
                opened = sr.open(f"{url}/t.{ending}")
                np.testing.assert_allclose(getattr(opened, "X", opened).compute(), X)
            assert len(sr.open(f"{url}/t.csv?version=2").compute()) == len(X)
            with pytest.raises(FileNotFoundError):
                sr.open(f"{url}/no/such.csv")
        finally:
            server.shutdown()

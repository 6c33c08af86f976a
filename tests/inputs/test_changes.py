"""A source that changes under a fit is refused, and one that does not is known again."""

import functools
import http.server
import os
import pickle
import shutil
import threading

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import streamrff as sr
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import as_rows
from tests.estimators import make
from tests.inputs.test_files import WRITERS, X, labelled
from tests.inputs.test_remote import Ranges

pytestmark = pytest.mark.usefixtures("lazy_netcdf")
CHANGED = "has changed since it was opened"
SWAPPED = X[::-1]  # a file of the same size


def replace(path, ending, rows):
    WRITERS[ending](new := path.with_name(f"new.{ending}"), rows)
    if path.is_dir():
        shutil.rmtree(path)
    os.replace(new, path)


@pytest.fixture(scope="module")
def model():
    return make("pca").fit(X)


@pytest.mark.parametrize(
    ("ending", "rows"),
    [*((ending, SWAPPED) for ending in WRITERS), ("parquet", np.r_[X, X]), ("zarr", X[:250])],
)
def test_a_file_replaced_after_it_was_opened_is_refused(tmp_path, model, ending, rows):
    WRITERS[ending](path := tmp_path / f"t.{ending}", X)
    opened = sr.open(path)
    replace(path, ending, rows)
    for use in (lambda: make("pca").fit(opened), lambda: model.transform(opened).compute()):
        with pytest.raises(ValueError, match=f"t.{ending}.* {CHANGED}"):
            use()
    assert make("pca").fit(path).n_samples_seen_ == len(rows)


@pytest.mark.parametrize("ending", ["csv", "npy", "parquet"])
def test_new_permissions_are_no_change_but_an_old_date_hides_none(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"t.{ending}", X)
    opened, status = sr.open(path), path.stat()
    path.chmod(0o600)
    np.testing.assert_allclose(opened.compute(), X)
    replace(path, ending, SWAPPED)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(ValueError, match=CHANGED):
        opened.compute()


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
@pytest.mark.parametrize("ending", ["csv", "npy", "zarr"])
def test_a_replaced_archive_is_refused(tmp_path, kind, ending):
    def pack(rows):
        (folder := tmp_path / str(rows[0, 0])).mkdir()
        WRITERS[ending](folder / f"t.{ending}", rows)
        return shutil.make_archive(tmp_path / "all", kind, folder)

    opened = sr.open(pack(X))
    pack(SWAPPED)
    with pytest.raises(ValueError, match=f"all.* {CHANGED}"):
        opened.compute()


@pytest.mark.slow
@pytest.mark.parametrize("where", ["s3", "http"])
def test_a_replaced_remote_file_is_refused(tmp_path, request, where):
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Ranges, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    request.addfinalizer(server.server_close)
    request.addfinalizer(server.shutdown)
    url, options = f"http://127.0.0.1:{server.server_port}", None
    if where == "s3":
        new_bucket, options = request.getfixturevalue("_s3")
        url = new_bucket()

    def publish(ending, rows):
        replace(path := tmp_path / f"t.{ending}", ending, rows)
        if where == "s3":
            source = f"{path}/" if path.is_dir() else str(path)
            fsspec.filesystem("s3", **options).put(source, f"{url}/t.{ending}", recursive=True)

    for ending in ("csv", "parquet", "npy", "nc", "zarr"):
        publish(ending, X)
        opened = sr.open(f"{url}/t.{ending}", storage_options=options)
        publish(ending, X[:500] if ending == "zarr" else SWAPPED)
        with pytest.raises(ValueError, match=CHANGED):
            opened.compute()


ZARR_ROUTES = {
    "path": lambda path: path,
    "dask": lambda path: 2 * da.from_zarr(path),
    "open": lambda path: sr.open(path)[:, :3],
}


@pytest.mark.parametrize("route", ZARR_ROUTES)
def test_chunks_written_over_during_a_pass_are_refused(tmp_path, route):
    array = zarr.create_array(tmp_path, data=X, chunks=(50, 3))
    rows = as_rows(ZARR_ROUTES[route](tmp_path))

    def overwrite(*_):
        array[:50] = X[:50] + 1

    with dask.config.set(num_workers=1), pytest.raises(ValueError, match=CHANGED):
        reduce_rows(rows, ColumnMoments(3), on_wave=overwrite)


def test_a_zarr_array_of_the_users_that_is_out_of_date_is_refused(tmp_path):
    array = zarr.create_array(tmp_path, data=X, chunks=(50, 3))
    lazy = da.from_zarr(tmp_path)
    zarr.open_array(tmp_path).append(X)
    for stale in (array, lazy, lazy + 1):
        with pytest.raises(ValueError, match=CHANGED):
            make("pca").fit(stale)


def digests(data):
    return [file.digest for file in as_rows(data).fingerprints()]


@pytest.mark.parametrize("ending", [*WRITERS, "group"])
def test_a_fingerprint_goes_by_the_contents(tmp_path, ending):
    def write_group(path, rows):
        labelled(rows).assign(y=("row", rows[:, 0])).to_zarr(path, consolidated=False)

    write = WRITERS.get(ending, write_group)
    first, other, copy = (tmp_path / f"{name}.{ending}" for name in "abc")
    write(first, X)
    write(other, SWAPPED)
    (shutil.copytree if first.is_dir() else shutil.copy)(first, copy)
    assert [file.name for file in as_rows(first).fingerprints()] == [first.name]
    assert digests(first) == digests(copy) == digests(sr.open(first)) != digests(other)


def test_an_opened_table_is_known_when_opened_twice_or_pickled(tmp_path):
    WRITERS["csv"](path := tmp_path / "t.csv", X)
    frames = [sr.open(path), sr.open(path)]
    frames.append(pickle.loads(pickle.dumps(frames[0])))
    assert [digests(frame) for frame in frames] == 3 * [digests(path)] != 3 * [[]]
    assert not digests(frames[0][frames[0].a > 0]) and not digests(frames[0].partitions[0][["a"]])


def test_rows_that_are_not_whole_files_have_no_fingerprint(tmp_path):
    labelled(X).to_netcdf(tmp_path / "t.nc")
    np.save(tmp_path / "t.npy", X)
    parts = X, sr.open(tmp_path / "t.npy")[:100], sr.open(tmp_path / "t.nc").isel(row=slice(100))
    assert not any(map(digests, parts))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_consolidated_group_opens_on_a_server_that_lists_nothing(tmp_path, zarr_format):
    dataset = labelled(np.where(X > 0, X, np.nan)).assign_coords(row=np.arange(len(X)))
    encoding = {"X": {"_FillValue": 0.0}}
    dataset.to_zarr(tmp_path / "g.zarr", zarr_format=zarr_format, encoding=encoding)
    handler = functools.partial(Ranges, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/g.zarr"
        try:
            xr.testing.assert_equal(sr.open(url).compute(), dataset)
            xr.testing.assert_equal(sr.open(url, variable="X").compute(), dataset.X)
            assert len(digests(url)) == 1
        finally:
            server.shutdown()

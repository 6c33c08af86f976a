"""Past a stated limit, or on a full disk, the refusal names the cause and loses nothing."""

import errno
import gzip
import json
import os
import re
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import streamrff as sr
from streamrff.cli import main, writers
from streamrff.inputs import scratch
from streamrff.storage import store
from tests.estimators import assert_same, blobs, make
from tests.inputs.test_discovery import assert_parts, packed, text

X, Y = blobs(60)


@pytest.fixture
def unpacked(tmp_path, monkeypatch):
    """The size of each copy that was begun in the temporary folder."""
    (folder := tmp_path / "scratch").mkdir()
    sizes, remove = [], os.remove
    monkeypatch.setattr(scratch, "of_this_process", lambda: str(folder))
    monkeypatch.setattr(os, "remove", lambda p: (sizes.append(os.path.getsize(p)), remove(p)))
    yield sizes
    assert not list(folder.glob("*.part"))


def test_a_tar_is_refused_by_its_headers_before_it_is_unpacked(tmp_path, unpacked):
    entry = tarfile.TarInfo("disk.img")
    entry.size = 2**30
    zeros = gzip.compress(bytes(2**22)) * 2**8
    (tmp_path / "t.tgz").write_bytes(gzip.compress(entry.tobuf()) + zeros)
    with pytest.raises(ValueError, match="t.tgz unpacks to over 64 MiB and over 500 times"):
        sr.open(tmp_path / "t.tgz")
    assert unpacked and max(unpacked) < 2**20


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zip", "tar.gz", "tar.bz2", "zip.gz", "nested"])
def test_archives_that_unpack_beyond_the_limit_are_refused(tmp_path, unpacked, kind):
    if kind == "nested":  # each is within the limit, and so is what holds them
        inner = packed("zip", {"t.csv": b"1\n" * 2**21})
        data = packed("zip", {f"{n}.zip": inner for n in range(17)})
    elif kind == "zip.gz":
        data = gzip.compress(packed("stored.zip", {"t.npy": bytes(2**26 + 1)}))
    else:
        data = packed(kind, {"t.npy": bytes(2**26 + 1)})
    (tmp_path / "t.archive").write_bytes(data)
    with pytest.raises(ValueError, match="unpacks to over 64 MiB.*unpack it yourself"):
        sr.open(tmp_path / "t.archive")
    assert max(unpacked, default=0) <= max(2**26, 500 * len(data))


def test_what_follows_the_end_of_a_tar_is_not_unpacked(tmp_path, unpacked):
    (tmp_path / "t.tgz").write_bytes(
        gzip.compress(packed("tar", {"t.csv": text(0)}) + bytes(2**23))
    )
    assert_parts(tmp_path / "t.tgz", [0])
    assert sum(file.stat().st_size for file in (tmp_path / "scratch").iterdir()) < 2**15


def test_a_compressed_tar_with_a_wrong_checksum_is_refused(tmp_path):
    data = packed("tar.gz", {"t.csv": text(0)})
    (tmp_path / "t.tgz").write_bytes(data[:-8] + bytes(4) + data[-4:])
    with pytest.raises(ValueError, match="t.tgz cannot be unpacked"):
        sr.open(tmp_path / "t.tgz")


@pytest.mark.slow
def test_ordinary_data_is_within_the_limit_at_any_size(tmp_path):
    """The archives in this one unpack to 80 MiB in all."""
    photo = np.random.default_rng(0).bytes(2**15).ljust(2**22, b"\0")
    inner = {f"{n}.zip": packed("zip", {"t.csv": text(n), "photo.bmp": photo}) for n in range(20)}
    (tmp_path / "t.zip").write_bytes(packed("zip", inner))
    assert_parts(tmp_path / "t.zip", range(20))


def test_folders_nest_within_a_limit(tmp_path):
    (tmp_path / "t.zip").write_bytes(packed("zip", {"a/" * 5000 + "t.csv": text(0)}))
    (tmp_path / "d" / ("a/" * 120)).mkdir(parents=True)
    for path in ("t.zip", "d", "d/**/*.csv"):
        with pytest.raises(ValueError, match="nested over 100 levels"):
            sr.open(tmp_path / path)


@pytest.mark.parametrize("depth", [101, 100_000])
@pytest.mark.parametrize("where", ["array", "group", "member", "model"])
def test_deeply_nested_metadata_is_refused(tmp_path, capsys, where, depth):
    if where == "model":
        make("pca").fit(X).save(tmp_path)
    else:
        zarr.create_group(tmp_path).create_array("X", data=X)
    file = tmp_path / ("X/zarr.json" if where in ("array", "member") else "zarr.json")
    metadata = json.loads(file.read_text())
    metadata["attributes"]["deep"] = "here"
    file.write_text(json.dumps(metadata).replace('"here"', "[" * depth + "]" * depth))
    path = tmp_path / "X" if where == "array" else tmp_path
    with pytest.raises(ValueError, match="nested over 100 levels"):
        (sr.load if where == "model" else sr.open)(path)
    with pytest.raises(SystemExit, match="1"):
        main(["info", str(path)])
    assert "nested over 100 levels" in capsys.readouterr().err


def test_a_npy_of_a_type_that_numpy_lacks_is_refused_by_name(tmp_path):
    np.save(tmp_path / "t.npy", (X.astype("f4").view("u4") >> 16).astype("u2").view("V2"))
    with pytest.raises(ValueError, match="t.npy.*V2.*bfloat16.*float32"):
        make("pca").fit(tmp_path / "t.npy")
    header = b"[" * 4000 + b"]" * 4000
    (tmp_path / "u.npy").write_bytes(b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header)
    with pytest.raises(ValueError, match="header of .*u.npy is damaged"):
        sr.open(tmp_path / "u.npy")


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_fit_that_its_output_has_no_room_for_is_saved_elsewhere(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    np.save("t.npy", X)
    put = store._put
    monkeypatch.setattr(store, "_put", lambda *a: (full if "/small/" in a[1] else put)(*a))
    with pytest.raises(OSError, match="No space left on device: 'small/m.zarr'"):
        make("pca").fit(X).save("small/m.zarr")
    with pytest.raises(SystemExit, match="1"):
        main(["pca", "t.npy", "--features", "32", "--out", "small/m.zarr"])
    error = capsys.readouterr().err
    assert (told := re.search(r"small/m.zarr .*No space.* saved at (\S+) instead", error)), error
    assert sr.load(told[1]).n_samples_seen_ == len(X)


def test_an_output_with_no_room_is_named_and_left_whole(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", X)
    make("pca").fit(X).save("m.zarr")
    Path("p.csv").write_text("old")
    monkeypatch.setitem(writers._WRITERS, "csv", full)
    with pytest.raises(SystemExit, match="1"):
        main(["predict", "m.zarr", "t.npy", "--overwrite", "--out", "p.csv"])
    assert re.search("/p.csv: No space.*Nothing there was replaced", capsys.readouterr().err)
    assert Path("p.csv").read_text() == "old"


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    (tmp_path / "t.tar.gz").write_bytes(packed("tar.gz", {"t.csv": text(0)}))
    monkeypatch.setattr(tarfile.TarFile, "addfile", full)
    with pytest.raises(ValueError, match="no room for a temporary copy.*TMPDIR"):
        sr.open(tmp_path / "t.tar.gz")


@pytest.mark.parametrize("cache", ["filecache", "simplecache", "blockcache"])
def test_a_model_loads_through_a_cache_and_is_never_stale(anywhere, tmp_path, cache):
    folder, options = anywhere
    chained = (options or {}) | {cache: {"cache_storage": str(tmp_path / "cache")}}
    for rows in (X, X[:30]):
        (model := make("pca").fit(rows)).save(f"{folder}/m.zarr", storage_options=options)
        assert_same(model, sr.load(f"{cache}::{folder}/m.zarr", storage_options=chained), X)

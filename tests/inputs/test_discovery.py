"""Paths, folders, globs and archives give each data file once, and say what they skip."""

import bz2
import gzip
import io
import os
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import streamrff as sr
from tests.estimators import make

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def part(number):
    return pd.DataFrame({"id": 10.0 * number + np.arange(10), "x": np.arange(10) / 4})


def text(number):
    return part(number).to_csv(index=False).encode()


def write(folder, contents):
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def packed(kind, contents):
    buffer = io.BytesIO()
    if kind.endswith("zip"):
        method = zipfile.ZIP_STORED if kind == "stored.zip" else zipfile.ZIP_DEFLATED
        with zipfile.ZipFile(buffer, "w", method) as archive:
            for name, data in contents.items():
                archive.writestr(name, data)
    else:
        with tarfile.open(fileobj=buffer, mode=f"w:{kind[4:]}") as archive:
            for name, data in contents.items():
                entry = tarfile.TarInfo(f"./{name}")
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def assert_parts(path, numbers):
    assert sr.open(path).compute().id.tolist() == [10 * n + i for n in numbers for i in range(10)]


TREE = {
    "a/b/c/part-10.csv": text(1),
    "a/b/c/part-9.csv": text(0),
    "a/part.csv": text(2),
    "top.csv": text(3),
    "README.txt": b"Sales, by month.\nSee the notes for 2024.\n",
    "notes.json": b"{}",
    "_SUCCESS": b"",
    "_temporary/0/part.csv": text(7),
    "a/_temporary/part.csv": text(7),
    "a/.ipynb_checkpoints/part-checkpoint.csv": text(7),
    "__MACOSX/._top.csv": b"\0\5\26\7",
}
ARCHIVES = ["zip", "stored.zip", "tar", "tar.gz", "tar.bz2", "tar.xz"]


@pytest.mark.parametrize("kind", ["folder", "zip", "tar.gz"])
@pytest.mark.parametrize(
    ("pattern", "numbers"),
    {
        "": range(4),
        "/*": range(4),
        "/**": range(4),
        "/**/*": range(4),
        "/**/*.csv": range(4),
        "/**/**/*.csv": range(4),
        "/*/*.csv": [2],
        "/*/*/part.csv": None,
        "/a/**/part-?.csv": [0],
        "/a/b": [0, 1],
        "/top.csv": [3],
        "/_temporary/*/*.csv": [7],
    }.items(),
)
def test_one_rule_serves_folders_globs_and_archives(tmp_path, kind, pattern, numbers):
    top = tmp_path / f"data.{kind}"
    write(top, TREE) if kind == "folder" else top.write_bytes(packed(kind, TREE))
    if numbers is None:
        with pytest.raises(FileNotFoundError, match="no file"):
            sr.open(f"{top}{pattern}")
    else:
        assert_parts(f"{top}{pattern}", numbers)


def test_overlapping_paths_and_links_count_once(tmp_path):
    write(tmp_path, {"d/0.csv": text(0), "d/sub/1.csv": text(1), "elsewhere/2.csv": text(2)})
    d = tmp_path / "d"
    for link, target in (("a.csv", "sub/1.csv"), ("alias", "sub"), ("sub/up", ".."), ("loop", ".")):
        (d / link).symlink_to(target)
    (d / "z").symlink_to(tmp_path / "elsewhere")
    for paths in (
        d,
        f"{d}/**/*.csv",
        [d, d],
        [d / "0.csv", d, f"{d}/*/*.csv", f"{d}/sub/../0.csv"],
    ):
        assert_parts(paths, range(3))
    os.link(d / "0.csv", d / "hard.csv")
    with pytest.warns(UserWarning, match="hard.csv .the same file as"):
        assert_parts(d, range(3))


def test_a_file_listed_twice_is_read_once(tmp_path):
    write(tmp_path, {"0.csv": text(0), "1.csv": text(1)})
    assert_parts([tmp_path / "0.csv", tmp_path / "1.csv", tmp_path / "0.csv"], [0, 1])


@pytest.mark.parametrize(
    ("name", "data"),
    {
        "more.txt": text(5),
        "part-00001": text(5),
        "quoted.dat": b'"a","b c"\n"1","x y"\n',
        "words.txt": b"town;kind\nAyr;port\nBath;spa\n",
        "more.xlsx": b"PK\3\4",
        "_more.csv": text(5),
        "_old/more.csv": text(5),
        "empty.csv": b"",
        "download.zip": packed("zip", {"0.csv": text(0)}),
        "0.csv.gz": gzip.compress(text(0)),
        "0.csv.zip": packed("zip", {"0.csv": text(0)}),
    }.items(),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_skipped_file_that_looks_like_data_is_reported(tmp_path, name, data):
    write(tmp_path, {"0.csv": text(0), name: data})
    with pytest.warns(UserWarning, match=f"Skipped 1 file.*{name}"):
        assert_parts(tmp_path, [0])


def test_files_not_named_as_data_are_read_when_they_are_all_there_is(tmp_path):
    write(tmp_path, {"t/0.txt": text(0), "t/1.dat": text(1), "t/README": b"About\nthe data\n"})
    write(tmp_path, {f"z/{n}.zip": packed("zip", {"export": text(n)}) for n in range(2)})
    for path in ("t", "t/*", "z", "z/*.zip"):
        assert_parts(tmp_path / path, [0, 1])
    write(tmp_path, {"t/2.csv": text(2)})
    assert_parts(tmp_path / "t/*", [0, 1, 2])


def test_compression_endings_are_those_of_pandas(tmp_path):
    endings = ["gz", "bz2", "xz", "zip", "tar", "tar.gz", "tar.bz2", "tar.xz"]
    for number, ending in enumerate(endings):
        part(number).to_csv(tmp_path / f"{number}.csv.{ending}", index=False)
    zstd = pa.compress(text(8), "zstd", asbytes=True)
    write(tmp_path, {"8.csv.zst": zstd, "9.CSV.BZ2": bz2.compress(text(9), 1)})
    assert_parts(tmp_path, range(10))


def test_a_zip_file_may_be_compressed_once_more(tmp_path):
    write(tmp_path, {"all.zip.gz": gzip.compress(packed("zip", {"0.csv": text(0)}))})
    assert_parts(tmp_path / "all.zip.gz", [0])


@pytest.mark.parametrize("outer", ARCHIVES)
def test_archives_nest(tmp_path, outer):
    contents = {
        "0.csv": text(0),
        "1.csv.gz": gzip.compress(text(1)),
        "in/2.zip": packed(
            "zip", {"2.csv": text(2), "3.tgz": packed("tar.gz", {"3.csv": text(3)})}
        ),
    }
    write(tmp_path, {f"all.{outer}": packed(outer, contents)})
    assert_parts(tmp_path / f"all.{outer}", range(4))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_workers_read_every_format_from_an_archive(tmp_path, kind, client, lazy_netcdf):
    X = np.random.default_rng(0).normal(size=(60, 2))
    frame, source = pd.DataFrame(X, columns=["a", "b"]), tmp_path / "source"
    source.mkdir()
    frame.to_parquet(source / "t.parquet")
    frame.to_csv(source / "t.csv", index=False)
    np.save(source / "t.npy", X)
    xr.Dataset({"X": (("row", "column"), X)}).to_netcdf(source / "t.nc")
    zarr.create_array(source / "t.zarr", data=X, chunks=(20, 2))
    files = {str(p.relative_to(source)): p.read_bytes() for p in source.rglob("*") if p.is_file()}
    write(tmp_path, {f"all.{kind}": packed(kind, files)})
    with pytest.raises(ValueError, match="mixes formats"):
        sr.open(tmp_path / f"all.{kind}")
    for ending in ("parquet", "csv", "npy", "nc", "zarr"):
        opened = sr.open(tmp_path / f"all.{kind}/t.{ending}")
        np.testing.assert_allclose((opened.X if ending == "nc" else opened).compute(), X)


def test_threads_share_an_archive(tmp_path):
    for kind in ("stored.zip", "zip", "tar"):
        write(tmp_path, {f"t.{kind}": packed(kind, {f"{n}.csv": text(n) for n in range(12)})})
        assert_parts(tmp_path / f"t.{kind}", range(12))
    assert make("pca").fit(tmp_path / "t.zip").n_samples_seen_ == 120


def test_an_archive_written_again_is_read_again(tmp_path):
    for numbers in ([0], [1, 2]):
        write(tmp_path, {"t.tar.gz": packed("tar.gz", {f"{n}.csv": text(n) for n in numbers})})
        assert_parts(tmp_path / "t.tar.gz", numbers)


def test_what_cannot_be_unpacked_says_why(tmp_path):
    two = {"0.csv": text(0), "1.csv": text(1)}
    deep = text(0)
    for level in range(10):
        deep = packed("zip", {"t.zip" if level else "t.csv": deep})
    for name, data, message in (
        ("cut.zip", packed("zip", two)[:-30], "cannot be unpacked"),
        ("cut.tar", packed("tar", two)[:1100], "cut short"),
        ("deep.zip", deep, "too many archives"),
        ("none.zip", packed("zip", {}), "holds no data"),
        (
            "sheet.zip",
            packed("zip", {"t.xlsx": b"PK", "README.txt": b"Hello\n"}),
            "holds no data.*t.xlsx",
        ),
        ("t.nc.gz", gzip.compress(b"CDF\1"), "Unpack it"),
    ):
        write(tmp_path, {name: data})
        with pytest.raises(ValueError, match=message):
            sr.open(tmp_path / name)

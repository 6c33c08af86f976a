"""No run of predict loses an input or an earlier output, or leaves a draft for ever."""

import itertools
import json
import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr

import streamrff as sr
from streamrff.cli import writers
from streamrff.cli.outputs import overlaps
from streamrff.inputs.files import File
from streamrff.storage import atomic
from streamrff.storage.folders import names_in
from tests.estimators import blobs, make

X, Y = blobs(60)
CHUNK = 2**20  # values in a chunk of an array


@pytest.fixture
def model(run):
    table = pd.DataFrame(X, columns=list("abc"))
    table.to_csv("t.csv", index=False)
    make("ridge").fit(table, Y).save("m.zarr")
    return sr.load("m.zarr").predict(table)


def write(file, values):
    writers.write_tables(file, iter([pa.table({"value": np.asarray(values, float)})]))


def stored(file):
    """As Zarr itself reads a copy."""
    keys = file.fs.find(file.path)
    buffer = zarr.core.buffer.cpu.Buffer.from_bytes
    copy = {key[len(file.path) + 1 :]: buffer(file.fs.cat_file(key)) for key in keys}
    return zarr.open_array(zarr.storage.MemoryStore(copy), mode="r")[:]


def beside(file):
    return sorted(names_in(file.fs, file.path.rpartition("/")[0]))


def flags(options):
    pairs = (options or {}).items()
    return [
        f"--storage-option={key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in pairs
    ]


@pytest.mark.parametrize("ending", ["csv", "parquet", "zarr"])
def test_glob_characters_in_an_output_are_plain(run, model, anywhere, ending):
    folder, options = anywhere
    neighbour = File.at(f"{folder}/run1/p1.{ending}", options)
    write(neighbour, [7])
    before = neighbour.fs.cat_ranges(keys := neighbour.fs.find(neighbour.path), None, None)
    out = f"{folder}/run[1]/p[1]*.{ending}"
    for _ in range(2):
        run("predict m.zarr t.csv --overwrite --out", out, *flags(options))
    file = File.at(out, options)
    if ending == "zarr":
        found = stored(file)
    else:
        with file.fs.open(file.path) as stream:
            found = getattr(pd, f"read_{ending}")(stream).prediction
    np.testing.assert_allclose(found, model)
    assert beside(file) == [file.name]
    assert neighbour.fs.cat_ranges(keys, None, None) == before


@pytest.mark.parametrize("earlier", [0, 1, 2])
def test_an_array_survives_a_move_that_fails_at_any_step(anywhere, monkeypatch, earlier):
    file, move = File.at(f"{anywhere[0]}/p.zarr", anywhere[1]), atomic._move
    old, new = np.repeat([1, 2, 4], [CHUNK, CHUNK, 5]), np.repeat([0, 3], [CHUNK, 5])
    for _ in range(earlier):
        write(file, old)
    for good in itertools.count():
        calls = itertools.count()

        def failing(*arguments, calls=calls, good=good):
            if next(calls) >= good:
                raise OSError("The link is down")
            move(*arguments)

        monkeypatch.setattr(atomic, "_move", failing)
        try:
            write(file, new)
            break
        except OSError:
            assert not earlier or np.array_equal(stored(file), old)
            assert beside(file) == ["p.zarr"] * bool(earlier)
    assert good == (0 if file.is_local and not earlier else 3)
    assert np.array_equal(stored(file), new)
    opened = sr.open(f"{anywhere[0]}/p.zarr", storage_options=anywhere[1])
    assert np.array_equal(opened.compute(), new)
    assert len(file.fs.find(file.path)) == 3


def test_runs_that_write_one_array_at_once_leave_one_of_theirs(anywhere):
    file = File.at(f"{anywhere[0]}/p.zarr", anywhere[1])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda n: write(file, np.full(n * (CHUNK - 9), n)), (1, 2, 3)))
    (n,) = np.unique(found := stored(file))
    assert n in (1, 2, 3) and len(found) == n * (CHUNK - 9)
    assert beside(file) == ["p.zarr"]


PAUSED = """
import sys, numpy as np, pyarrow as pa
from streamrff.cli import writers
from streamrff.inputs.files import File
def parts():
    yield pa.table({"value": np.ones(2**20)})
    print(flush=True)
    input()
writers.write_tables(File.at(sys.argv[1]), parts())
"""


@pytest.mark.slow
def test_the_next_run_clears_the_draft_of_a_killed_run_but_not_of_a_live_one(run, model):
    line = "predict m.zarr t.csv --overwrite --out p.zarr"
    Path(mine := ".p.zarr-20240101").write_text("a file of the user's")
    command = [sys.executable, "-c", PAUSED, "p.zarr"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        hidden = set(Path().glob(".*"))
        run(line)
        assert len(hidden) == 2
        assert set(Path().glob(".*")) == hidden
        other.kill()
    run(line)
    assert list(Path().glob(".*")) == [Path(mine)]


@pytest.mark.parametrize(
    "data, out",
    [
        ("t.csv", "hard.csv"),
        ("t.csv", "soft.csv"),
        ("links", "t.csv"),
        ("links", "links/away/p.csv"),
        ("t.csv", "links/../t.csv"),
        ("simplecache::t.csv", "t.csv"),
        ("zip://t.csv::packed.csv", "packed.csv"),
    ],
)
def test_an_input_is_known_by_any_name(run, model, data, out):
    os.link("t.csv", "hard.csv")
    os.symlink("t.csv", "soft.csv")
    os.mkdir("links")
    os.mkdir("elsewhere")
    os.symlink("../t.csv", "links/a.csv")
    os.symlink("../elsewhere", "links/away")
    with zipfile.ZipFile("packed.csv", "w") as archive:
        archive.write("t.csv")
    refused = run(f"predict m.zarr {data} --overwrite --out {out}", fails=True)
    assert "is, holds or lies inside" in refused.err
    run(f"predict m.zarr {data} --out links/../t.csv.csv")


def test_a_disk_that_ignores_case_is_asked_which_files_are_the_same(tmp_path, monkeypatch):
    def same(first, second):
        return overlaps(File.at(tmp_path / first), [File.at(tmp_path / second)])

    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "t.csv").touch()
    pairs = [("DATA/T.csv", "data/t.csv"), ("Data/p.csv", "data"), ("data/NEW", "data/new")]
    if not (tmp_path / "DATA").exists():  # two outputs that are yet to be made never differ so
        assert not any(itertools.starmap(same, pairs[:2]))
    stat, top = os.stat, str(tmp_path)

    def caseless(path, **options):
        inside = str(path).startswith(top)
        return stat(top + str(path)[len(top) :].lower() if inside else path, **options)

    monkeypatch.setattr(os, "stat", caseless)
    assert all(itertools.starmap(same, pairs))
    assert not same("data/u.csv", "data/t.csv")

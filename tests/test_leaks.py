"""Copies of rows are their owner's alone and are cleared, and a replaced file stays as private."""

import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamrff as sr
from streamrff.cli import main, writers
from streamrff.inputs.files import File
from streamrff.inputs.scratch import Scratch
from tests.estimators import blobs, make

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs permissions and signals")
X, Y = blobs(60)
TABLE = pd.DataFrame(X, columns=list("abc"))


@pytest.fixture(autouse=True)
def _readable_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


def everything(path):
    return [Path(path), *Path(path).rglob("*")]


def modes(path):
    return {(one.is_dir(), stat.S_IMODE(one.stat().st_mode)) for one in everything(path)}


def restrict(path, file_mode):
    for one in everything(path):
        one.chmod(file_mode | (file_mode & 0o444) >> 2 if one.is_dir() else file_mode)
    return modes(path)


def run(line):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())


@pytest.mark.parametrize(
    "out", ["p.csv", "p.parquet", "p.zarr", "p.nc", "g.zarr --coords", "p.csv --plot p.png"]
)
def test_an_output_keeps_the_permissions_of_the_one_it_replaces(out):
    TABLE.to_parquet("t.parquet")
    make("ridge").fit(TABLE, Y).save("m.zarr")
    line, path = f"predict m.zarr t.parquet --overwrite --out {out}", out.split()[-1]
    path = out.split()[0] if path.startswith("-") else path
    run(line)
    assert modes(path) <= {(False, 0o644), (True, 0o755)}
    for mode in (0o600, 0o640):
        expected = restrict(path, mode)
        run(line)
        assert modes(path) == expected


def test_a_draft_is_closed_to_others_while_it_is_written():
    def parts():
        yield pa.table({"value": np.ones(3)})
        (draft,) = Path().glob(".*draft*")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o700

    writers.write_tables(File.at("p.csv"), parts())
    assert len(pd.read_csv("p.csv")) == 3


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_save_keeps_the_permissions_of_the_earlier_file(mode):
    model = make("pca").fit(X)
    model.save("m.zarr")
    assert modes("m.zarr") == {(False, 0o644), (True, 0o755)}
    expected = restrict("m.zarr", mode)
    model.save("m.zarr")
    assert modes("m.zarr") == expected
    np.testing.assert_array_equal(sr.load("m.zarr").transform(X), model.transform(X))


def test_a_checkpoint_is_its_owners_alone():
    make("ridge").fit(X, Y, checkpoint="run")
    assert modes("run") == {(False, 0o600), (True, 0o700)}


HOLDING = """
from streamrff.inputs.scratch import Scratch
scratch = Scratch(".")
open(f"{scratch.path}/rows", "w").write("1,2")
print(flush=True)
input()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_scratch_is_cleared_at_sigterm_and_by_the_next_run_after_sigkill(number):
    command = [sys.executable, "-c", HOLDING]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        Scratch(".")  # leaves that of a live run alone
        (rows,) = Path().glob("*/rows")
        assert stat.S_IMODE(rows.parent.stat().st_mode) == 0o700
        other.send_signal(number)
        assert other.wait() == -number
    assert rows.exists() == (number == signal.SIGKILL)
    Scratch(".")
    assert not os.listdir()


FORKED = """
import multiprocessing, os
from streamrff.inputs import scratch
own = os.path.basename(scratch.of_this_process())
child = multiprocessing.get_context("fork").Process(target=scratch.of_this_process)
child.start()
child.join()
assert child.exitcode == 0 and os.listdir() == [own]
"""


@pytest.mark.slow
def test_a_forked_worker_clears_its_own_scratch_and_not_its_parents():
    """It skips ``atexit``, so this rests on ``multiprocessing.util``, which is not documented."""
    subprocess.run([sys.executable, "-c", FORKED], check=True, env=os.environ | {"TMPDIR": "."})
    assert not os.listdir()


TOLD_TO_END = """
import signal, pyarrow.parquet
from streamrff.cli import main
from streamrff.inputs.scratch import Scratch
scratch = Scratch(".")
pyarrow.parquet.ParquetWriter.write_table = lambda *_: signal.raise_signal(signal.SIGTERM)
main(["predict", "m.zarr", "t.parquet", "--out", "p.parquet"])
"""


@pytest.mark.slow
def test_a_command_that_is_told_to_end_leaves_no_draft_and_no_scratch():
    TABLE.to_parquet("t.parquet")
    make("ridge").fit(TABLE, Y).save("m.zarr")
    assert subprocess.run([sys.executable, "-c", TOLD_TO_END]).returncode == 143
    assert sorted(os.listdir()) == ["m.zarr", "t.parquet"]

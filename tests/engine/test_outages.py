"""Once a path is open, fits and lazy outputs wait for a network that is down, but not for ever."""

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

import streamrff as sr
from tests.estimators import make

X = np.random.default_rng(0).normal(size=(300, 2))
WRITERS = {
    "zarr": lambda path: zarr.create_array(path, data=X, chunks=(100, 2)),
    "npy": lambda path: np.save(path, X),
    "parquet": pd.DataFrame(X, columns=["a", "b"]).to_parquet,
    "csv": lambda path: pd.DataFrame(X, columns=["a", "b"]).to_csv(path, index=False),
}


@pytest.fixture
def opened(tmp_path, monkeypatch, pauses):
    """Opens X in a remote store, and then makes the requests fail that ``down`` picks."""

    def open_it(kind, down):
        WRITERS[kind](path := tmp_path / f"X.{kind}")
        for name in LocalFileSystem().find(str(path)):
            with open(name, "rb") as file:
                MemoryFileSystem().pipe_file(name, file.read())
        rows = []
        for name in ("cat_file", "find", "_open"):
            request = failing(name, lambda *asked: rows and down(*asked))
            monkeypatch.setattr(MemoryFileSystem, name, request)
        rows.append(sr.open(f"memory://{path}"))
        return rows[0]

    def failing(name, down):
        real = getattr(MemoryFileSystem, name)

        def request(self, path, *arguments, **options):
            if down(name, path):
                raise ConnectionResetError("the network is down")
            return real(self, path, *arguments, **options)

        return request

    yield open_it
    monkeypatch.undo()
    MemoryFileSystem().rm(str(tmp_path), recursive=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_lazy_output_outlasts_an_outage(opened, kind):
    seen = set()
    rows = opened(kind, lambda *request: request not in seen and not seen.add(request))
    model = make("pca").fit(X)
    (found,) = dask.compute(model.transform(rows), scheduler="sync")
    np.testing.assert_allclose(found, model.transform(X), atol=1e-6)
    assert seen


def test_a_fit_waits_once_for_a_network_that_stays_down(opened, pauses):
    reads = []
    rows = opened("zarr", lambda name, path: path.endswith("c/1/0") and not reads.append(path))
    with pytest.raises(OSError, match="once the storage can be reached"):
        make("pca").fit(rows)
    assert len(reads) == 1 + len(pauses)
    assert sum(pauses) == pytest.approx(60, rel=0.1)

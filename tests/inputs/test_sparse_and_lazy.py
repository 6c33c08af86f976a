"""Sparse matrices and Polars LazyFrames give the answers of the same rows in memory."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import streamrff as sr
from streamrff.inputs.arrays.sparse import SparseRows
from tests.estimators import SMALL, assert_same, blobs, make, output

X, Y = blobs()
X = np.where(np.abs(X) < 1, 0, X)
TABLE = pd.DataFrame(X, columns=["a", "^b$", "*"]).assign(
    kind=np.array([*"uvw"])[Y], y=X[:, 0] ** 2
)


def in_blocks(chunks):
    return da.from_array(X, chunks).map_blocks(scipy.sparse.csr_matrix)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_every_model_takes_sparse_rows(name):
    dense, sparse = make(name).fit(X, Y), scipy.sparse.csr_array(X)
    assert_same(dense, make(name).fit(sparse, Y), X, sparse)


@pytest.mark.parametrize(
    "rows",
    [
        scipy.sparse.csc_matrix(X),
        scipy.sparse.coo_array(X),
        scipy.sparse.dok_array(X),
        in_blocks((250, 3)),
        in_blocks((77, 2)),
    ],
    ids=["csc", "coo", "dok", "dask", "dask, split by columns"],
)
def test_any_sparse_format_will_do(rows):
    assert_same(make("ridge").fit(X, Y), make("ridge").fit(rows, Y), X, rows)


def test_sparse_batches_targets_and_labels():
    sparse = scipy.sparse.csr_array(X)
    batches = [(sparse[:200], sparse[:200]), (sparse[200:], sparse[200:])]
    assert_same(make("ridge").fit(X, X), make("ridge").fit(batches), X)
    np.testing.assert_array_equal(make("kmeans").fit(sparse).labels_, make("kmeans").fit(X).labels_)


@given(st.integers(-700, 700), st.integers(-700, 700))
def test_slices_are_those_of_the_dense_matrix(start, stop):
    rows = SparseRows.of([scipy.sparse.coo_array(X[:, :1]), X[:, 1:]])
    np.testing.assert_array_equal(rows[start:stop].dense(), X[start:stop])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pilot sample")
@pytest.mark.parametrize("lazy", [False, True])
def test_a_sparse_matrix_is_never_dense_at_once(lazy):
    rows = scipy.sparse.random_array((25_000, 1000), density=1e-3, format="csr", rng=0)  # 200 MB
    model = make("ridge", n_features=8, standardize=False).fit(rows[:300], np.arange(300.0))
    if lazy:
        rows = da.from_array(rows, chunks=-1, asarray=False, fancy=False)
    tracemalloc.start()
    with dask.config.set(num_workers=1):
        model.partial_fit(rows, np.ones(25_000))
        assert len(np.asarray(model.predict(rows))) == 25_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.n_samples_seen_ == 25_300
    assert peak < 130e6


def test_the_batches_of_a_long_lazy_frame_meet_their_own_targets():
    rows = np.random.default_rng(0).normal(size=(40_000, 32))  # 10 MB, which is two batches
    table, y = pd.DataFrame(rows).add_prefix("x"), rows[:, 0]
    query, model = pl.from_pandas(table).lazy(), make("ridge", n_features=16, bandwidth=9.0)
    found = model.fit(query, y).predict(query).collect().to_series()
    np.testing.assert_allclose(found, model.fit(table, y).predict(table), atol=1e-5)


def test_a_lazy_frame_is_streamed_and_predicted_lazily(monkeypatch, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    query = pl.scan_parquet(tmp_path / "t.parquet").filter(pl.col("a") < 13)
    table = TABLE[TABLE.a < 13]
    expected = make("ridge").fit(table, "y").predict(table)
    with monkeypatch.context() as patch:
        patch.setattr(pl.LazyFrame, "collect", None)
        models = [
            make("ridge").fit(query, "y"),
            make("ridge").fit(query.drop("y"), query.select("y")),
            make("ridge").fit(query.drop("y"), table.y.to_numpy()),
            make("ridge").partial_fit(query, "y"),
        ]
        outputs = [model.predict(query) for model in models]
    for lazy in outputs:
        np.testing.assert_allclose(lazy.collect().to_series(), expected, rtol=1e-6, atol=1e-6)
    high = outputs[0].filter(pl.col("prediction") > 50).head(3).collect()["prediction"]
    np.testing.assert_allclose(high, expected[expected > 50][:3])


@pytest.mark.parametrize(
    "labels", [TABLE.kind, TABLE.a > 5, Y + 10**18], ids=["text", "bool", "id"]
)
def test_a_lazy_frame_gets_its_labels_and_gaps(labels):
    table = TABLE[["a", "y"]].assign(a=TABLE.a.mask(TABLE.index == 3))
    model = make("classifier", missing="drop").fit(table, np.asarray(labels))
    query = pl.from_pandas(table).lazy()
    found, expected = model.predict(query).collect()["prediction"], model.predict(table)
    assert pd.isna(found[3])
    assert found.to_list()[4:] == expected.tolist()[4:]
    chances = model.predict_proba(query).collect()
    assert chances.columns == list(map(str, model.classes_))
    np.testing.assert_allclose(chances.to_numpy(), model.predict_proba(table))


@pytest.mark.slow
def test_a_lazy_frame_of_lists_on_a_cluster(client):
    query = pl.DataFrame({"emb": X.tolist()}).lazy()
    found = output(make("pca").fit(query), query).collect().to_numpy()
    np.testing.assert_allclose(found, output(make("pca").fit(X), X), atol=1e-6)


def test_a_lazy_frame_of_no_fixed_order_is_refused_when_paired():
    query = pl.from_pandas(TABLE).lazy().unique("y")
    with pytest.raises(ValueError, match="Polars may order.*name of its column"):
        make("ridge").fit(query.drop("y"), query.select("y"))
    with pytest.raises(ValueError, match="no rows"):
        sr.KernelPCA().fit(query.filter(pl.col("a") > 99))

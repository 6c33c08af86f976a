"""A fit whose pilot missed part of the data chooses again, and ends as on shuffled rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.engine import pilot

pytestmark = pytest.mark.filterwarnings("error")
N = 60_000
FIXED = {
    "bandwidth": 1.0,
    "alpha": 1e-2,
    "n_features": 64,
    "precision": "float64",
    "random_state": 0,
}


def unseen(count):
    return np.setdiff1d(np.arange(N), pilot.place_rows(N, pilot.PILOT_ROWS, 0))[:count]


def table():
    x = np.random.default_rng(0).normal(size=N)
    return pd.DataFrame({"x": x, "y": np.sin(x)})


def test_clean_rows_are_read_once():
    assert sr.KernelRidge(**FIXED).fit(table(), "y").n_passes_ == 1


@pytest.mark.slow
def test_categories_of_a_large_sorted_table_are_all_learnt():
    """Beyond a million rows, the pilot is 64 runs of rows."""
    shops = pd.Categorical.from_codes(np.arange(1_080_000) // 12_000, [f"s{i}" for i in range(90)])
    data = pd.DataFrame({"shop": shops.astype("string"), "y": shops.codes % 3.0})
    model = sr.KernelRidge(**FIXED | {"n_features": 8}).fit(data, "y")
    assert {*model.encoded_names_} == {*("shop=" + shops.categories)}
    assert (model.n_samples_seen_, model.n_passes_) == (len(data), 3)


@pytest.mark.parametrize("route", ["parquet", "checkpoint"])
def test_missed_categories_of_a_file_are_all_learnt(route, tmp_path):
    data = table().assign(shop=np.repeat([f"s{i}" for i in range(6)], N // 6))
    data.loc[unseen(5000), "shop"] = np.repeat([f"late{i}" for i in range(10)], 500)
    data.to_parquet(path := tmp_path / "t.parquet", row_group_size=10_000)
    saving = {"checkpoint": tmp_path / "c"} if route == "checkpoint" else {}
    for _ in range(1 + len(saving)):  # which then resumes
        model = sr.KernelRidge(**FIXED).fit(path, "y", **saving)
        assert {*model.encoded_names_} == {"x", *("shop=" + data.shop)}
        assert model.n_samples_seen_ == N
        assert saving or model.n_passes_ > 2


@pytest.mark.parametrize("usual", [np.nan, 0.0])
def test_a_column_that_was_empty_or_constant_is_used(usual):
    data, late = table().assign(dose=usual), unseen(400)
    data.loc[late, "dose"] = np.resize([-1e-4, 1e-4], 400)
    data.loc[late, "y"] = np.resize([-5.0, 5.0], 400)
    model = sr.KernelRidge(**FIXED, missing="impute").fit(data, "y")
    assert np.abs(model.predict(data.loc[late]) - data.y[late]).mean() < 1
    assert model.n_passes_ == 3


def test_a_late_column_of_text_is_used_where_lengths_are_unknown():
    data = table().assign(note=pd.array([None] * N, "string"))
    block = np.setdiff1d(range(75), pilot.place_runs(75, pilot.PILOT_RUNS, 1, 0))[0]
    data.loc[block * 800 : block * 800 + 99, "note"] = "late"
    frame = dd.from_pandas(data, chunksize=800)
    model = sr.KernelRidge(**FIXED, missing="impute").fit(frame, "y")
    assert "note=late" in model.encoded_names_
    assert model.n_passes_ > 2


def test_a_missed_class_is_balanced_by_its_true_share():
    X, y = np.random.default_rng(0).normal(size=(N, 1)), np.arange(N) % 2
    y[unseen(300)] = 7
    model = sr.KernelRidgeClassifier(**FIXED, class_weight="balanced").fit(X, y)
    # X says nothing of y, so balanced classes are about equally likely.
    assert model.predict_proba(X[:2000]).mean(axis=0) == pytest.approx([1 / 3] * 3, abs=0.06)


@pytest.mark.slow
def test_a_far_run_of_rows_gets_its_cluster():
    X = np.random.default_rng(0).normal(size=(N, 2))
    X[unseen(500)] += 60
    model = sr.CompressiveKMeans(2, random_state=0).fit(
        sr.sketch(X, max_clusters=2, random_state=0)
    )
    assert np.sort(model.cluster_centers_[:, 0]) == pytest.approx([0, 60], abs=1)


@pytest.mark.slow
def test_a_range_that_was_missed_in_a_wide_array_is_redrawn():
    X = np.random.default_rng(0).normal(size=(N, 260)).astype("f4")
    X[unseen(8000), 17] *= 1000
    assert sr.KernelPCA(1, n_features=4, standardize=True, random_state=0).fit(X).n_passes_ == 3

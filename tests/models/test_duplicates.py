import os

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import streamrff as sr


def exact(X, distance, metric="euclidean"):
    """Each row's first earlier row within the distance, by comparing all pairs."""
    X, found = np.asarray(X, float), []
    for start in range(0, len(X), 1000):
        gaps = cdist(X[start : start + 1000], X[: start + 1000], metric)
        near = np.tril(gaps <= distance, start - 1)
        rows = np.flatnonzero(near.any(axis=1))
        firsts = near[rows].argmax(axis=1)
        found.append(np.column_stack([start + rows, firsts, gaps[rows, firsts]]))
    return np.vstack(found)


def with_copies(n, d, noise, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    X[: n // 5] = X[rng.integers(n // 5, n, n // 5)] + noise * rng.normal(size=(n // 5, d))
    return rng.permutation(X)


@pytest.mark.parametrize(
    ("n", "d", "k", "distance"),
    [(1, 2, 1, 0.1), (500, 3, 4, 0.1), (6000, 1, 3, 1e-4), (6000, 3, 2, 0.05), (6000, 2, 300, 3)],
)
def test_in_few_columns_it_is_the_exact_search(n, d, k, distance):
    X = with_copies(n, d, 0.02)
    found = sr.CompressiveKMeans(k, random_state=0).fit(X).near_duplicates(X, distance)
    assert list(found) == ["row", "duplicate_of", "distance"]
    np.testing.assert_allclose(found, exact(X, distance), atol=1e-6)


def test_embeddings_are_found_across_the_borders():
    X, other = (with_copies(6000, 48, 0.3, seed).astype("f4") for seed in range(2))
    model = sr.CompressiveKMeans(60, metric="cosine", random_state=0).fit(other)
    found, truth = model.near_duplicates(X, 0.05), exact(X, 0.05, "cosine")
    labels = model.predict(X)[truth[:, :2].astype(int)]
    assert np.mean(labels[:, 0] != labels[:, 1]) > 0.25
    assert np.isin(truth[:, 0], found.row).mean() >= 0.99
    assert np.isin(found.row, truth[:, 0]).all()
    pairs = zip(X[found.row], X[found.duplicate_of], strict=True)
    gaps = [cdist([a], [b], "cosine")[0, 0] for a, b in pairs]
    np.testing.assert_allclose(found.distance, gaps, atol=1e-6)


def test_a_tiny_distance_far_from_the_origin_keeps_its_digits():
    X = 1e6 + 100 * with_copies(5000, 2, 1e-9)
    found = sr.CompressiveKMeans(5, random_state=0).fit(X).near_duplicates(X, 1.5e-7)
    np.testing.assert_array_equal(found[["row", "duplicate_of"]], exact(X, 1.5e-7)[:, :2])


def test_a_mass_of_copies_all_point_at_the_first():
    X = np.random.default_rng(0).normal(size=(60_000, 8))
    X[5::2] = X[3] * np.linspace(1, 9, len(X[5::2]))[:, None]
    model = sr.CompressiveKMeans(4, metric="cosine", random_state=0).fit(X)
    found = model.near_duplicates(X, 0)
    assert found.row.tolist() == list(range(5, len(X), 2))
    assert set(found.duplicate_of) == {3}


@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "batches"])
def test_ids_come_with_them_from_any_table(form, tmp_path, monkeypatch):
    X = with_copies(900, 3, 0.01)
    X[7, 1] = np.nan
    table = pd.DataFrame(X, columns=list("abc"))
    model = sr.CompressiveKMeans(5, missing="drop", random_state=0).fit(table)
    table = table.assign(id=[f"{i:05}" for i in range(900)], day=np.arange(900) // 100)
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    batches = (table[start : start + 250] for start in range(0, 900, 250))
    given = {"frame": table, "batches": batches}.get(form, str(tmp_path / f"t.{form}"))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    found, truth = model.near_duplicates(given, 0.05, keep=["id", "day"]), exact(X, 0.05)
    rows, firsts = truth[:, :2].astype(int).T
    assert list(found) == ["id", "duplicate_of", "day", "duplicate_of_day", "distance"]
    assert found.id.tolist() == table.id[rows].tolist()
    assert found.duplicate_of.tolist() == table.id[firsts].tolist()
    assert found.duplicate_of_day.tolist() == (firsts // 100).tolist()
    assert not os.listdir(scratch)


def test_a_field_gives_its_coordinates_and_no_match_an_empty_frame():
    X = with_copies(200, 6, 0.0)
    days = pd.date_range("2020", periods=200)
    field = xr.DataArray(X, {"time": days}, ("time", "x"))
    model = sr.CompressiveKMeans(3, random_state=0).fit(field)
    found = model.near_duplicates(field, 0.0, keep="time")
    assert found.duplicate_of.tolist() == days[exact(X, 0)[:, 1].astype(int)].tolist()
    assert model.near_duplicates(field[:1], 0.1, keep="time").shape == (0, 3)


def test_a_cluster_reads_for_it(client):
    X = with_copies(5000, 3, 0.01)
    model = sr.CompressiveKMeans(8, random_state=0).fit(X)
    found = model.near_duplicates(da.from_array(X, (700, -1)), 0.03)
    np.testing.assert_allclose(found, exact(X, 0.03), atol=1e-6)


@pytest.mark.parametrize("distance", [-1, np.nan, np.inf, "0.1", True])
def test_a_bad_distance_is_refused(distance):
    model = sr.CompressiveKMeans(2, random_state=0).fit(X := np.eye(4))
    with pytest.raises(ValueError, match="distance must be a number"):
        model.near_duplicates(X, distance)


def test_copies_that_differ_in_one_of_many_columns_are_all_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 30)) * np.r_[5, 5, np.full(28, 0.3)]
    X[5000:] = X[:1000] + 0.099 * np.eye(30)[rng.integers(30, size=1000)]
    found = sr.CompressiveKMeans(80, random_state=0).fit(X[:5000]).near_duplicates(X, 0.1)
    assert found.duplicate_of.tolist() == list(range(1000))

"""Squared error against k-means, from rows and from the sketch alone; and the warnings."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import streamrff as sr
from tests.models.blobs import blobs, excess, squared_error

pytestmark = pytest.mark.filterwarnings("error")
X, CENTERS = blobs(30_000)


def decode(sketch, k):
    return sr.CompressiveKMeans(k, random_state=0).fit(sketch)


def both(rows, k, weight=None):
    fitted = sr.CompressiveKMeans(k, random_state=0).fit(rows, sample_weight=weight)
    return fitted, decode(fitted.sketch_, k)


def sipu(shared_data, name):
    table = pd.read_parquet(shared_data(f"sipu_{name}.parquet")).astype(float)
    rows, truth = table[["x", "y"]].to_numpy(), table.groupby("label").mean().to_numpy()
    return rows, KMeans(len(truth), init=truth, n_init=1).fit(rows).cluster_centers_


@pytest.mark.parametrize(
    ("name", "limit"),
    [("s1", 1.02), ("s4", 1.02), ("a3", 1.02), ("unbalance", 1.02), ("birch1", 1.03)],
)
def test_the_sipu_sets(shared_data, name, limit):
    rows, centers = sipu(shared_data, name)
    fitted, decoded = both(rows, len(centers))
    assert excess(fitted, rows, centers) <= 1.01
    assert excess(decoded, rows, centers) <= limit


def test_a_heavy_tailed_table(shared_data):
    rows = pd.read_parquet(shared_data("protein.parquet")).drop(columns="RMSD").to_numpy()
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    centers = KMeans(20, n_init=3, random_state=0).fit(rows).cluster_centers_
    fitted, decoded = both(rows, 20)
    assert excess(fitted, rows, centers) <= 1.02
    assert excess(decoded, rows, centers) <= 1.08


@pytest.mark.parametrize(("name", "k"), [("s1", 15), ("unbalance", 8)])
def test_auto_finds_the_number_of_clusters(shared_data, name, k):
    assert [fit.n_clusters_ for fit in both(sipu(shared_data, name)[0], "auto")] == [k, k]


@pytest.mark.parametrize(
    ("k", "d", "spread"), [(20, 32, 3), (12, 16, 200), (6, 3, 1e5), (6, 1, 300), (8, 300, 0.5)]
)
def test_light_and_heavy_clusters(k, d, spread):
    rows, centers = blobs(
        30_000 if d < 100 else 6000, k, d, spread, heaviest=100 if d < 100 else 10
    )
    fitted, decoded = both(rows, k)
    assert excess(fitted, rows, centers) <= 1.01
    assert excess(decoded, rows, centers) <= 1.05
    assert decoded.inertia_ == pytest.approx(squared_error(rows, decoded.cluster_centers_), rel=0.1)


def test_clusters_with_correlated_columns():
    rows, centers = blobs(10_000, 6, 30, 2)
    mixing = np.random.default_rng(0).normal(size=(30, 30))
    for fit in both(rows @ mixing, 6):
        assert excess(fit, rows @ mixing, centers @ mixing) <= 1.01


@pytest.mark.parametrize(("unit", "offset"), [(1e-4, 0), (1e6, 0), (1, 1.7e9), (1e-60, 0)])
def test_units_offset_and_order_do_not_matter(unit, offset):
    rows = X[np.argsort(cdist(X, CENTERS).argmin(axis=1))] * unit + offset
    for fit in both(rows, 5):
        assert excess(fit, rows, CENTERS * unit + offset) <= 1.002


def test_one_sketch_serves_every_k():
    rows, _ = blobs(k=12, d=2, spread=15)
    sketch = sr.sketch(rows, max_clusters=16, random_state=0)
    for k in (1, 3, 12, 16):
        peer = KMeans(k, n_init=10, random_state=0).fit(rows)
        assert excess(decode(sketch, k), rows, peer.cluster_centers_) <= 1.03


def test_a_constant_column_stays_constant():
    rows = np.column_stack([X, np.full(len(X), 3e8)])
    for fit in both(rows, 5):
        np.testing.assert_array_equal(fit.cluster_centers_[:, 3], 3e8)
        assert cdist(CENTERS, fit.cluster_centers_[:, :3]).min(axis=1).max() < 0.1


def test_centres_follow_the_heavy_rows():
    rng = np.random.default_rng(0)
    weight = rng.choice([1e8, 1e-8, 0], len(X), p=[0.05, 0.9, 0.05])
    rows = np.where(weight[:, None] > 1, X, rng.normal(500, 300, X.shape))
    for fit in both(rows, 5, weight):
        assert excess(fit, rows, CENTERS, weight) <= 1.002


def test_rows_a_million_times_further_out_get_centres_and_spoil_nothing():
    outliers = 1e7 * np.random.default_rng(0).normal(size=(2, 3))
    rows = np.vstack([X[:8000], outliers])
    for fit in both(rows, 7):
        assert cdist(CENTERS, fit.cluster_centers_).min(axis=1).max() < 0.2
        assert cdist(outliers, fit.cluster_centers_).min(axis=1).max() < 100


def test_a_far_light_cluster_is_found_from_the_sketch_alone():
    rows, _ = blobs(400_000, d=6)
    rows[np.random.default_rng(0).choice(len(rows), 200, replace=False)] *= 0.1
    rows[np.abs(rows).max(axis=1) < 4] += 3000
    found = decode(sr.sketch(rows, max_clusters=6, random_state=0), 6)
    far = rows[:, 0] > 2000
    np.testing.assert_allclose(found.cluster_centers_[-1], rows[far].mean(axis=0), atol=1)
    assert found.weights_[-1] == pytest.approx(far.mean(), rel=0.05)


def test_rows_beyond_the_sketchs_reach_are_reported_but_the_sample_finds_them():
    like = sr.sketch(X, max_clusters=6, random_state=0)
    rows = np.vstack([X, X[:15] + 1e8])
    with pytest.warns(UserWarning, match="extreme values"):
        sketch = sr.sketch(rows, like=like)
    with pytest.warns(UserWarning, match="pilot missed"):
        decode(sketch, 6)
    with pytest.warns(UserWarning, match="extreme values"):
        fitted = sr.CompressiveKMeans(6, random_state=0).fit(rows, like=like)
    np.testing.assert_allclose(fitted.cluster_centers_[-1], rows[-15:].mean(axis=0), atol=0.5)


def test_a_sound_fit_reaches_the_noise_floor_and_a_starved_one_warns():
    sound = decode(sr.sketch(X, max_clusters=5, random_state=0), 5)
    assert sound.noise_floor_ == pytest.approx(len(X) ** -0.5)
    assert sound.residual_ < 1.5 * sound.noise_floor_
    with pytest.warns(UserWarning, match="too small.*n_frequencies=100"):
        starved = decode(sr.sketch(X, n_frequencies=13, random_state=0), 5)
    assert starved.residual_ > 5 * starved.noise_floor_


@pytest.mark.parametrize("n_frequencies", [2, 8, 11])
def test_a_wrong_fit_that_matches_a_tiny_sketch_exactly_still_shows_a_residual(n_frequencies):
    with pytest.warns(UserWarning, match="too small"):
        starved = decode(sr.sketch(X, n_frequencies=n_frequencies, random_state=0), 5)
    assert starved.residual_ > 5 * starved.noise_floor_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 1e3}, "too wide"),
        ({"bandwidth": 1e-2}, "narrow"),
        ({"max_clusters": 2}, "max_clusters=5"),
    ],
)
def test_an_unsuitable_sketch_is_named(settings, message):
    with pytest.warns(UserWarning, match=message):
        decode(sr.sketch(X, random_state=0, **{"max_clusters": 5, **settings}), 5)


def test_auto_warns_at_its_limit():
    with pytest.warns(UserWarning, match="Raise max_clusters"):
        sr.CompressiveKMeans("auto", max_clusters=3, random_state=0).fit(X[:2000])


@pytest.mark.parametrize("distinct", [1, 3])
def test_more_clusters_than_distinct_rows(distinct):
    rows = np.repeat(CENTERS[:distinct], 20, axis=0)
    with pytest.warns(UserWarning, match="too few distinct"):
        fitted = sr.CompressiveKMeans(5, random_state=0).fit(rows)
    assert fitted.cluster_centers_.shape == (5, 3)
    assert squared_error(rows, fitted.cluster_centers_) < 1e-20


@pytest.mark.parametrize(("name", "seed"), [("birch1", 7), ("s1", 2)])
def test_an_unlucky_seed_decodes_well_and_with_no_warning(shared_data, name, seed):
    rows, centers = sipu(shared_data, name)
    sketch = sr.sketch(rows, max_clusters=len(centers), random_state=seed)
    decoded = sr.CompressiveKMeans(len(centers), random_state=seed).fit(sketch)
    assert excess(decoded, rows, centers) <= 1.03


def test_clusters_that_differ_in_more_directions_than_the_sketch_has_are_reported(monkeypatch):
    monkeypatch.setattr("streamrff.methods.cluster.design._WIDEST", 4)
    rows, centers = blobs(3000, 10, 60, 1.0)
    with pytest.warns(UserWarning, match="times the squared error .* 4 directions") as caught:
        decoded = decode(sr.sketch(rows, max_clusters=10, random_state=0), 10)
    told = float(re.search(r"about (\S+) times", str(caught[0].message))[1])
    assert told == pytest.approx(excess(decoded, rows, centers), rel=0.05)


def test_a_few_far_rows_that_the_pilot_missed_are_reported():
    rows = blobs(200_000, 3, 4)[0]
    rows[[5, 77_777]] = 3e3 * np.random.default_rng(0).normal(size=(2, 4))
    with pytest.warns(UserWarning, match="extreme values"):
        sketch = sr.sketch(rows, max_clusters=5, random_state=0)
    with pytest.warns(UserWarning, match="pilot missed a few rows"):
        decode(sketch, 5)

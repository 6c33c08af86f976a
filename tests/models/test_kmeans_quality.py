"""Squared error against k-means, from rows and from the sketch alone; and the warnings."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import streamrff as sr
from streamrff.methods.cluster.decoder.recovery import recover
from tests.models.blobs import blobs, excess, squared_error

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]
X, CENTERS = blobs(30_000)


def decode(sketch, k):
    return sr.CompressiveKMeans(k, random_state=0).fit(sketch)


def both(rows, k, weight=None):
    model = sr.CompressiveKMeans(k, keep_sketch=True, random_state=0)
    fitted = model.fit(rows, sample_weight=weight)
    return fitted, decode(fitted.sketch_, k)


def sipu(shared_data, name):
    table = pd.read_parquet(shared_data(f"sipu_{name}.parquet")).astype(float)
    rows, truth = table[["x", "y"]].to_numpy(), table.groupby("label").mean().to_numpy()
    return rows, KMeans(len(truth), init=truth, n_init=1).fit(rows).cluster_centers_


@pytest.mark.parametrize(
    ("name", "limit"),
    [("s4", 1.02), ("a3", 1.02), ("unbalance", 1.02), ("birch1", 1.03)],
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


@pytest.mark.parametrize(("name", "k"), [("s1", 15)])
def test_auto_finds_the_number_of_clusters(shared_data, name, k):
    assert [fit.n_clusters_ for fit in both(sipu(shared_data, name)[0], "auto")] == [k, k]


@pytest.mark.parametrize(
    ("k", "d", "spread"), [(20, 32, 3), (12, 16, 200), (6, 1, 300), (8, 300, 0.5)]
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


@pytest.mark.parametrize(("unit", "offset"), [(1e6, 0), (1, 1.7e9), (1e-60, 0)])
def test_units_offset_and_order_do_not_matter(unit, offset):
    rows = X[np.argsort(cdist(X, CENTERS).argmin(axis=1))] * unit + offset
    for fit in both(rows, 5):
        assert excess(fit, rows, CENTERS * unit + offset) <= 1.002


def test_one_sketch_serves_every_k():
    rows, _ = blobs(k=12, d=2, spread=15)
    sketch = sr.sketch(rows, max_clusters=16, random_state=0)
    for k in (1, 3, 16):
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
    with pytest.raises(ValueError, match="pilot missed"):
        decode(sketch, 6)
    with pytest.warns(UserWarning, match="extreme values"):
        fitted = sr.CompressiveKMeans(6, random_state=0).fit(rows, like=like)
    np.testing.assert_allclose(fitted.cluster_centers_[-1], rows[-15:].mean(axis=0), atol=0.5)


def test_a_sound_fit_reaches_the_noise_floor_and_a_starved_one_is_refused():
    sound = decode(sr.sketch(X, max_clusters=5, random_state=0), 5)
    assert sound.noise_floor_ == pytest.approx(len(X) ** -0.5)
    assert sound.residual_ < 1.5 * sound.noise_floor_
    with pytest.raises(ValueError, match=r"too small.*n_frequencies=100"):
        decode(sr.sketch(X, n_frequencies=13, random_state=0), 5)


@pytest.mark.parametrize("n_frequencies", [2, 11])
def test_a_wrong_fit_that_matches_a_tiny_sketch_exactly_still_shows_a_residual(n_frequencies):
    rows = sr.sketch(X, n_frequencies=n_frequencies, random_state=0)._rows
    recovery = recover(rows, 5, np.random.default_rng(0))
    assert recovery.loss > 25 * recovery.noise


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 1e3}, "too wide"),
        ({"bandwidth": 1e-2}, "narrow"),
    ],
)
def test_an_unsuitable_sketch_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        decode(sr.sketch(X, random_state=0, **{"max_clusters": 5, **settings}), 5)


def test_a_sketch_for_fewer_clusters_serves_if_it_is_large_enough():
    assert excess(decode(sr.sketch(X, max_clusters=2, random_state=0), 5), X, CENTERS) < 1.01


def test_auto_refuses_a_limit_below_the_number_of_groups_and_takes_one_at_it():
    with pytest.raises(ValueError, match=r"about 5 distinct groups.*Raise max_clusters"):
        sr.CompressiveKMeans("auto", max_clusters=3, random_state=0).fit(X[:2000])
    assert (
        sr.CompressiveKMeans("auto", max_clusters=5, random_state=0).fit(X[:2000]).n_clusters_ == 5
    )


def test_auto_looks_beyond_thirty_groups():
    grid = 6.0 * np.indices((7, 6)).reshape(2, -1).T
    rows = np.tile(grid, (60, 1)) + np.random.default_rng(0).normal(size=(2520, 2))
    found = sr.CompressiveKMeans("auto", random_state=0).fit(rows)
    assert found.n_clusters_ == 42
    assert cdist(grid, found.cluster_centers_).min(axis=1).max() < 0.6


def test_auto_refuses_a_sketch_too_coarse_for_its_groups_and_knows_one_gaussian():
    rng, grid = np.random.default_rng(0), 6.0 * np.indices((8, 8)).reshape(2, -1).T
    auto = sr.CompressiveKMeans("auto", random_state=0)
    many = np.tile(grid, (100, 1)) + rng.normal(size=(6400, 2))
    with pytest.raises(ValueError, match="larger max_clusters"):
        auto.fit(sr.sketch(many, max_clusters=6, random_state=0))
    one = rng.normal(size=(6400, 2)) @ [[1, 2], [0, 1]]
    assert auto.fit(sr.sketch(one, max_clusters=6, random_state=0)).n_clusters_ == 1


def test_auto_refuses_a_sketch_whose_score_has_no_peak(shared_data):
    sketch = sr.sketch(sipu(shared_data, "a3")[0], random_state=0)  # 50 groups
    with pytest.raises(ValueError, match="many more than the 20"):
        sr.CompressiveKMeans("auto", random_state=0).fit(sketch)


@pytest.mark.parametrize(("d", "repeated", "copies"), [(8, 10, 60), (60, 5, 30)])
def test_repeated_rows_are_no_groups_of_their_own(d, repeated, copies):
    rows = blobs(1500, 3, d, 20)[0]
    rows = np.vstack([rows, np.repeat(rows[:repeated], copies, axis=0)])
    model = sr.CompressiveKMeans("auto", max_clusters=16, random_state=0).fit(rows)
    assert model.n_clusters_ == 3
    assert model.partial_fit(rows[:50] + 0.01).n_clusters_ == 3


def test_auto_says_when_there_are_no_groups_to_count():
    rows = np.random.default_rng(0).lognormal(sigma=1.2, size=(3000, 2))
    with pytest.warns(UserWarning, match="no distinct groups"):
        assert (
            sr.CompressiveKMeans("auto", max_clusters=6, random_state=0).fit(rows).n_clusters_ <= 6
        )


@pytest.mark.parametrize("distinct", [1, 3])
def test_more_clusters_than_distinct_rows(distinct):
    rows = np.repeat(CENTERS[:distinct], 20, axis=0)
    with pytest.warns(UserWarning, match="too few distinct"):
        fitted = sr.CompressiveKMeans(5, random_state=0).fit(rows)
    assert fitted.cluster_centers_.shape == (5, 3)
    assert squared_error(rows, fitted.cluster_centers_) < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("birch1", 7), ("s1", 2)])
def test_an_unlucky_seed_decodes_well_and_with_no_warning(shared_data, name, seed):
    rows, centers = sipu(shared_data, name)
    sketch = sr.sketch(rows, max_clusters=len(centers), random_state=seed)
    decoded = sr.CompressiveKMeans(len(centers), random_state=seed).fit(sketch)
    assert excess(decoded, rows, centers) <= 1.03


def test_clusters_that_differ_in_more_directions_than_the_sketch_has(monkeypatch):
    # Clusters that exceed its real 48 directions take a minute to decode.
    monkeypatch.setattr("streamrff.methods.cluster.design._WIDEST", 4)
    rows, centers = blobs(3000, 10, 60, 1.0)
    sketch = sr.sketch(rows, max_clusters=10, random_state=0)
    assert excess(decode(sketch, 10), rows, centers) < 1.03
    earlier = sr.Sketch(sketch._setup, replace(sketch._rows, micro=None))  # as in format 2
    with pytest.raises(ValueError, match="times the squared error") as caught:
        decode(earlier, 10)
    assert float(re.search(r"about (\S+) times", str(caught.value))[1]) > 1.25


def topics(n, seed, d=150):
    """Unit rows that are mostly noise, around forty directions."""
    rng = np.random.default_rng(seed)
    rows = np.random.default_rng(0).normal(size=(40, d))[rng.integers(40, size=n)]
    rows += 1.5 * rng.normal(size=(n, d))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_a_new_topic_outside_the_sketchs_directions_is_found_and_leaves_again():
    rng, monday = (
        np.random.default_rng(5),
        sr.sketch(topics(3000, 1), metric="cosine", random_state=0),
    )
    topic = rng.normal(size=150) / np.sqrt(150)
    tuesday = sr.sketch(
        np.vstack([topics(2400, 2), topic + 0.03 * rng.normal(size=(600, 150))]), like=monday
    )
    cosines = decode(monday + tuesday, 10).transform(topic[None])
    assert cosines.min() < 0.02
    assert decode(monday + tuesday - tuesday, 10).transform(topic[None]).min() > 0.5
    both = monday + tuesday
    with pytest.raises(ValueError, match="outside the 40 directions"):
        decode(sr.Sketch(both._setup, replace(both._rows, micro=None)), 10)


def test_two_new_groups_in_one_microcluster_are_refused():
    rows = blobs(3000, 5, 100, 1.0)[0]
    first = sr.sketch(rows, max_clusters=8, random_state=0)
    basis, rng = first._rows.map.basis, np.random.default_rng(1)
    unseen = 3 * rng.normal(size=100)
    unseen -= basis @ (basis.T @ unseen)
    new = 30 * basis[:, 0] + np.outer([1, -1] * 200, unseen) + rng.normal(size=(400, 100))
    with warnings.catch_warnings(action="ignore"):
        second = sr.sketch(new, like=first)
    with pytest.raises(ValueError, match="unlike those that the sketch's design"):
        decode(first + second, 7)


def test_a_wide_table_with_long_tails_decodes(shared_data):
    table = pd.read_parquet(shared_data("bank.parquet"))
    refit = sr.CompressiveKMeans(8, keep_sketch=False, random_state=0).fit(table)
    decoded = decode(sr.sketch(table, max_clusters=8, random_state=0), 8)
    assert decoded.score(table) / refit.score(table) < 1.05


def test_another_k_from_a_models_sketch_of_wide_rows_is_near_a_refit():
    rows = topics(5000, 1)
    model = sr.CompressiveKMeans(60, metric="cosine", keep_sketch=True, random_state=0)
    sketch = model.fit(rows).sketch_
    refit = sr.CompressiveKMeans(30, metric="cosine", keep_sketch=False, random_state=0).fit(rows)
    later = decode(sketch, 30)
    assert later.score(rows) / refit.score(rows) < 1.02
    assert later.inertia_ == pytest.approx(-later.score(rows), rel=0.02)


def test_a_few_far_rows_that_the_pilot_missed_are_reported():
    rows = blobs(200_000, 3, 4)[0]
    rows[[5, 77_777]] = 3e3 * np.random.default_rng(0).normal(size=(2, 4))
    with pytest.warns(UserWarning, match="extreme values"):
        sketch = sr.sketch(rows, max_clusters=5, random_state=0)
    with pytest.raises(ValueError, match="pilot missed a few rows"):
        decode(sketch, 5)


def test_a_sparse_tail_decodes_into_few_clusters_and_is_refused_for_many(shared_data):
    rows = pd.read_parquet(shared_data("adult.parquet")).select_dtypes("number").to_numpy(float)
    best = KMeans(8, n_init=5, random_state=0).fit(rows).cluster_centers_
    assert excess(decode(sr.sketch(rows, random_state=0), 8), rows, best) < 1.05
    with pytest.raises(ValueError, match="misplaced far rows"):  # it had 1.8 times the error
        decode(sr.sketch(rows, random_state=2), 20)

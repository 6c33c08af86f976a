"""What saved sketches tell with no rows: drift, and the shares of fixed clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.mixture import GaussianMixture

import streamrff as sr


def mixed(rng, n):
    X = rng.normal(size=(n, 4)) + 5 * rng.integers(2, size=(n, 1))
    X[:, 2], X[:, 3] = rng.lognormal(sigma=1.5, size=n), rng.random(n) < 0.003
    return X


def series(rng, n):
    return lfilter([1], [1, -0.98], rng.normal(size=(n + 300, 4)), axis=0)[300:]


@pytest.mark.parametrize(
    ("draw", "sizes"), [(mixed, (2000, 2000)), (mixed, (5000, 60)), (series, (5000, 5000))]
)
def test_false_alarms_keep_to_their_level(draw, sizes):
    rng = np.random.default_rng(0)
    design = sr.sketch(draw(rng, 3000), max_clusters=3, random_state=0)
    pairs = ([sr.sketch(draw(rng, n), like=design) for n in sizes] for _ in range(40))
    tests = [sr.mmd_test(*pair) for pair in pairs]
    assert sum(test.pvalue <= 0.05 for test in tests) <= 3
    assert sum(test.columns.pvalue.min() <= 0.05 for test in tests) <= 3


def test_saved_sketches_name_the_columns_that_changed(tmp_path):
    rng = np.random.default_rng(0)

    def day(shift=0.0, spread=1.0, shares=(0.5, 0.5)):
        a, b, c = rng.normal(size=(3, 100_000))
        shop = rng.choice(["north", "south"], 100_000, p=shares)
        return pd.DataFrame({"a": a + shift, "b": b * spread, "c": c, "shop": shop})

    (monday := sr.sketch(day(), max_clusters=3, random_state=0)).save(tmp_path / "mon")
    sr.sketch(day(0.1, 1.2, (0.55, 0.45)), like=monday).save(tmp_path / "tue")
    test = sr.mmd_test(sr.load(tmp_path / "mon"), sr.load(tmp_path / "tue"))
    assert test.pvalue < 1e-9 and test.n_samples == (100_000, 100_000)
    assert test.columns.change.to_dict() == {
        "a": "level",
        "b": "spread",
        "c": "none",
        "shop": "categories",
    }
    assert sr.mmd_test(monday, day(0.1)).columns.index[0] == "a"


def test_a_changed_relation_shows_in_no_column():
    X, Y = np.random.default_rng(0).normal(size=(2, 5000, 2))
    first = sr.sketch(X, max_clusters=2, random_state=0)
    test = sr.mmd_test(first, sr.sketch(Y @ [[1, 0.6], [0, 0.8]], like=first))
    assert test.pvalue < 1e-6 and set(test.columns.change) == {"none"}


def test_a_series_memory_is_saved_and_added(tmp_path):
    rng = np.random.default_rng(1)
    days = [sr.sketch(series(rng, 5000), max_clusters=2, random_state=0)]
    days += [sr.sketch(series(rng, 5000), like=days[0]) for _ in range(3)]
    (days[0] + days[1]).save(tmp_path / "a")
    assert sr.mmd_test(sr.load(tmp_path / "a"), (sum(days[1:]) - days[1]).decay(0.5)).pvalue > 0.05
    assert (
        sr.mmd_test(sr.load(tmp_path / "a"), sr.sketch(series(rng, 5000) + 15, like=days[0])).pvalue
        < 0.01
    )


def test_the_noise_of_private_sketches_is_no_drift():
    rng, design = np.random.default_rng(0), sr.sketch_design([(-5, 5)] * 3, max_clusters=2)

    def private(shift=0):
        return sr.sketch(rng.normal(size=(5000, 3)) + shift, like=design, epsilon=0.3)

    with pytest.warns(UserWarning, match="drowns"):
        assert sum(sr.mmd_test(private(), private()).pvalue <= 0.05 for _ in range(20)) <= 3
    assert sr.mmd_test(private(), private([2, 0, 0])).pvalue < 0.01


@pytest.mark.parametrize("d", [3, 64])
def test_a_sketch_gives_a_days_shares(d):
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(5, d)) * 6 / np.sqrt(d)

    def day(shares):
        return centers[rng.choice(5, 20_000, p=shares)] + rng.normal(size=(20_000, d))

    model = sr.CompressiveKMeans(5, keep_sketch=True, random_state=0).fit(first := day([0.2] * 5))
    sketch = sr.sketch(X := day([0.5, 0.3, 0.15, 0.05, 0]), like=model)
    truth = np.bincount(model.predict(X), minlength=5) / len(X)
    np.testing.assert_allclose(model.shares(X), truth)
    np.testing.assert_allclose(model.shares(sketch), truth, atol=0.01)
    mixture = sr.CompressiveGaussianMixture(5, random_state=0).fit(first)
    np.testing.assert_allclose(
        mixture.shares(sketch), mixture.predict_proba(X).mean(axis=0), atol=0.01
    )
    with pytest.raises(ValueError, match="other columns"):
        model.shares(sr.sketch(X[:500, :2], max_clusters=2))


@pytest.mark.parametrize("shape", ["spherical", "diag", "full"])
def test_the_information_criteria_are_scikit_learns(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3)) + 8 * rng.integers(2, size=(2000, 1))
    table = pd.DataFrame(X, columns=list("abc"))
    ours = sr.CompressiveGaussianMixture(2, covariance_type=shape, random_state=0).fit(table)
    theirs = GaussianMixture(2, covariance_type=shape, random_state=0).fit(X)
    assert ours.bic(table) == pytest.approx(theirs.bic(X), abs=0.1)
    assert ours.aic(table) == pytest.approx(theirs.aic(X), abs=0.1)
    np.testing.assert_allclose(ours.patterns()[list("abc")], ours.means_)

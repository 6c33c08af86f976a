"""Default fits on tables of ids, against the effects that made the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.metrics import log_loss, r2_score

import streamrff as sr

pytestmark = pytest.mark.filterwarnings("ignore:The pilot", "ignore:.*categor")


def orders(n, seed, shops=(0, 700)):
    """Most of the signal lies in the pairs of shop and item, which have about 5 rows in 10,000."""
    world, rng = np.random.default_rng(0), np.random.default_rng(seed)
    pairs, users = world.normal(size=(1400, 3)), world.normal(0, 0.7, 800)
    shop, item, user = rng.integers(*shops, n), rng.integers(3, size=n), rng.integers(800, size=n)
    X = pd.DataFrame({"shop": shop, "item": item, "user": user, "till": rng.integers(50, size=n)})
    X = X.apply(lambda column: f"{column.name}-" + column.astype(str))
    X["price"] = rng.normal(size=n)
    truth = pairs[shop, item] + users[user] + np.sin(X.price.to_numpy())
    return X, truth + 0.5 * rng.normal(size=n), truth


def ridge(kind=sr.KernelRidge, **settings):
    return kind(n_features=256, random_state=0, **settings)


@pytest.fixture(scope="module")
def fitted():
    return ridge().fit(*orders(10_000, 1)[:2])


def test_pairs_of_ids_are_learnt_and_the_score_is_that_of_new_rows(fitted):
    X, y, truth = orders(10_000, 2)
    assert r2_score(truth, fitted.predict(X)) > 0.85  # without the pairs, 0.5 at best
    assert fitted.validation_score_ == pytest.approx(fitted.score(X, y), abs=0.04)
    low, high = fitted.predict_interval(X, coverage=0.9)
    assert 0.87 < np.mean((low < y) & (y < high)) < 0.94


def test_new_ids_get_the_mean_and_a_wider_interval(fitted):
    X, y, _ = orders(10_000, 2, shops=(700, 1400))
    assert np.mean(fitted.predict(X) - y) == pytest.approx(0, abs=0.1)
    assert np.var(fitted.predict(X) - y) < 1.5  # the pairs' variance and the noise's are 1.25
    low, high = fitted.predict_interval(X, coverage=0.9)
    assert 0.84 < np.mean((low < y) & (y < high)) < 0.96


@pytest.mark.slow
def test_a_saved_model_answers_the_same_and_names_no_rare_id(fitted, tmp_path):
    X, rows = orders(1000, 2)[0], orders(10_000, 1)[0].user.value_counts()
    fitted.save(tmp_path / "model.zarr")
    for copy in sr.load(tmp_path / "model.zarr"), pickle.loads(stored := pickle.dumps(fitted)):
        np.testing.assert_array_equal(copy.predict(X), fitted.predict(X))
    assert not any(name.encode() in stored for name in rows.index[rows < 20] if len(name) == 8)


def test_parts_with_the_same_effects_merge(fitted):
    X, y, truth = orders(2000, 3)
    merged = sr.merge([fitted, ridge().fit(X[:1000], y[:1000], like=fitted)])
    assert r2_score(truth[1000:], merged.predict(X[1000:])) > 0.85


@pytest.mark.slow
def test_a_classifier_finds_ids_among_the_whole_numbers_of_an_array():
    rng = np.random.default_rng(0)
    first, second, idle = rng.integers(50, size=(3, 24_000))
    X = np.c_[10**12 + 977 * first, 13 * second, idle, rng.normal(size=24_000)]
    odds = rng.normal(0, 2, (50, 50, 3))[first, second]
    y = np.argmax(odds + rng.gumbel(size=odds.shape), axis=1)
    model = ridge(sr.KernelRidgeClassifier).fit(X[:18_000], y[:18_000])
    found = log_loss(y[18_000:], model.predict_proba(X[18_000:]))
    best = log_loss(y[18_000:], special.softmax(odds[18_000:], axis=1))
    assert found < best + 0.4 * (np.log(3) - best)


@pytest.mark.slow
def test_an_update_learns_the_pairs_of_new_ids(fitted):
    model = pickle.loads(pickle.dumps(fitted)).partial_fit(*orders(4000, 4, (700, 900))[:2])
    for shops in (700, 900), (0, 700):
        X, _, truth = orders(3000, 5, shops)
        assert r2_score(truth, model.predict(X)) > 0.8


@pytest.mark.slow
def test_a_forecast_has_the_pairs_and_those_of_the_latest_rows():
    (X, y, _), (late, z, _) = orders(9000, 1), orders(1000, 2, (700, 750))
    table = pd.concat([X, late]).assign(day=np.arange(10_000) // 50 + 0.5)
    model = ridge().fit(table, np.append(y, z), time="day")
    for shops in (0, 700), (700, 750):
        X, _, truth = orders(3000, 5, shops)
        assert r2_score(truth, model.predict(X.assign(day=201.5))) > 0.75

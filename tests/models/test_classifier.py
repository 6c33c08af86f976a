import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import RidgeClassifier

import streamrff as sr


def rings(n, seed=0):
    """Three noisy rings, and each row's true class probabilities."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    odds = np.exp(-4 * (np.linalg.norm(X, axis=1, keepdims=True) - [0.4, 1.3, 2.2]) ** 2)
    truth = odds / odds.sum(axis=1, keepdims=True)
    return X, (rng.random((n, 1)) > truth.cumsum(axis=1)).sum(axis=1), truth


def model(**settings):
    fixed = {"bandwidth": 1.0, "alpha": 0.5, "n_features": 64, "random_state": 0}
    return sr.KernelRidgeClassifier(**fixed | settings)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0, 1: 0.5}])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_scores_are_scikit_learns_on_the_same_features(class_weight, n_classes):
    X, y, _ = rings(400)
    y %= n_classes
    ours = model(class_weight=class_weight).fit(X, y)
    Z = ours._setup.design.features(X)
    theirs = RidgeClassifier(0.5, class_weight=class_weight).fit(Z, y)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(Z), atol=1e-8)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(Z))
    assert ours.score(X, y, X[:, 0] ** 2) == pytest.approx(theirs.score(Z, y, X[:, 0] ** 2))


@pytest.mark.parametrize("settings", [{}, {"solver": "cg"}, {"sampling": "grid", "tol": 1e-4}])
@pytest.mark.slow
def test_probabilities_are_close_to_the_truth(settings):
    (X, y, _), (new, _, truth) = rings(8000), rings(2000, seed=1)
    fitted = sr.KernelRidgeClassifier(n_features=128, random_state=0, **settings).fit(X, y)
    found = fitted.predict_proba(new)
    assert np.abs(found - truth).mean() < 0.025
    np.testing.assert_array_equal(found.argmax(axis=1), fitted.predict(new))
    assert fitted.validation_score_ == pytest.approx(truth.max(axis=1).mean(), abs=0.03)
    assert fitted.linear_validation_score_ < 0.6


def test_an_overfitted_model_is_not_overconfident():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 8)), rng.integers(2, size=600)
    fitted = model(n_features=512, alpha=1e-3, bandwidth=2.0).fit(X[:300], y[:300])
    assert fitted.score(X[:300], y[:300]) > 0.98
    assert fitted.predict_proba(X[300:]).max(axis=1).mean() < 0.6


@pytest.mark.parametrize(
    "labels", [["b", "<a>", "=c"], [7, -2, 2**40], [True, False, True], [2.0, 0.0, 5.0]]
)
def test_labels_come_back_as_given(labels, tmp_path):
    X, codes, _ = rings(200)
    y = np.array(labels)[codes]
    model().fit(X, y).save(tmp_path / "model.zarr")
    loaded, frame = sr.load(tmp_path / "model.zarr"), pd.DataFrame(X)
    assert loaded.classes_.tolist() == sorted(set(labels))
    assert loaded.predict(X).dtype == y.dtype
    assert np.mean(loaded.predict(X) == y) > 0.7
    assert list(loaded.predict_proba(frame).columns) == sorted(set(labels))


def test_a_class_may_first_appear_in_the_last_rows_or_at_another_site():
    X, y, _ = rings(40_000)
    X[-1], y[-1] = 5.0, 9
    assert model(alpha=0.01).fit(da.from_array(X, 9000), y).classes_.tolist() == [0, 1, 2, 9]

    X, y = X[:500], np.array(["x", "yy", "a"])[y[:500]]
    first = model().fit(X[y != "a"], y[y != "a"])
    second, whole = (model().fit(X[rows], y[rows], like=first) for rows in (y == "a", slice(None)))
    for joined in (sr.merge([first, second]), first.partial_fit(X[y == "a"], y[y == "a"])):
        np.testing.assert_allclose(
            joined.decision_function(X), whole.decision_function(X), atol=1e-9
        )


@pytest.mark.slow
def test_a_hundred_classes():
    rng = np.random.default_rng(0)
    centers, y = rng.normal(size=(100, 6)), rng.integers(100, size=2500)
    X = centers[y] + 0.1 * rng.normal(size=(2500, 6))
    fitted = sr.KernelRidgeClassifier(n_features=256, random_state=0).fit(X[:2000], y[:2000])
    assert fitted.score(X[2000:], y[2000:]) > 0.97
    assert fitted.predict_proba(X[2000:]).max(axis=1).mean() > 0.9


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({}, [0.5, 1, 2, 3], "continuous"),
        ({}, np.array([1, "a", 1, "a"], object), "mixes text and numbers"),
        ({"class_weight": "even"}, [0, 1, 0, 1], "class_weight must be"),
        ({"class_weight": {0: -1}}, [0, 1, 0, 1], "class_weight must be"),
        ({"class_weight": {"0": 2}}, [0, 1, 0, 1], "names '0'"),
        ({"alpha": [1, 2]}, [0, 1, 0, 1], "one alpha"),
    ],
)
def test_bad_labels_and_weights_are_named(settings, y, message):
    with pytest.raises(ValueError, match=message):
        model(**settings).fit(np.arange(4.0)[:, None], y)

"""Small instances of every estimator, and a way to compare any two fits."""

import copy
import functools

import numpy as np
import pytest

import streamrff as sr

SMALL = {
    "ridge": (sr.KernelRidge, {"n_features": 64, "bandwidth": 2.0, "alpha": 0.1}),
    "classifier": (sr.KernelRidgeClassifier, {"n_features": 64, "bandwidth": 2.0, "alpha": 0.1}),
    "pca": (sr.KernelPCA, {"n_components": 2, "n_features": 64}),
    "kmeans": (sr.CompressiveKMeans, {"n_clusters": 3, "keep_sketch": True}),
    "mixture": (sr.CompressiveGaussianMixture, {"n_components": 3}),
    "features": (sr.FourierFeatures, {"n_features": 16}),
}
# Nothing but their size is given. From 1,000 rows they learn their features.
SELF_TUNED = {
    "default-ridge": (sr.KernelRidge, {"n_features": 128}),
    "default-classifier": (sr.KernelRidgeClassifier, {"n_features": 128}),
}
EVERY = [
    pytest.param(name, marks=() if name in ("ridge", "pca", "kmeans") else pytest.mark.slow)
    for name in SMALL | SELF_TUNED
]
every = pytest.mark.parametrize("name", EVERY)
CENTERS = np.array([[0.0, 0, 0], [12, 0, 0], [0, 12, 6]])


def make(name, **settings):
    cls, small = (SMALL | SELF_TUNED)[name]
    return cls(**{"random_state": 0, **small, **settings})


def blobs(n=600, seed=0):
    """Three clusters of unequal size, and a whole-number target: fit for classes or regression."""
    rng = np.random.default_rng(seed)
    label = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    return CENTERS[label] + rng.normal(size=(n, 3)), label


N = 1500
X, Y = blobs(N)
Y[7::20] = (Y[7::20] + 1) % 3  # with no noise at all, training would go on far longer


def fitted(name, n_rows=N):
    """A model of the first rows of X and Y. It is fitted once, and each caller gets a copy."""
    return copy.copy(_fitted(name, n_rows))


@functools.cache
def _fitted(name, n_rows):
    return make(name).fit(X[:n_rows], Y[:n_rows])


def output(model, X):
    """Continuous numbers that show any change in the model."""
    for method in ("decision_function", "score_samples", "transform", "predict"):
        if hasattr(model, method):
            return getattr(model, method)(X)
    raise AssertionError(model)


def assert_same(first, second, X, other_X=None, tolerance=1e-6):
    if hasattr(first, "sketch_"):  # decoding stops at a tolerance of its own
        tolerance = max(tolerance, 2e-3)
    expected = np.asarray(output(first, X))
    found = np.asarray(output(second, X if other_X is None else other_X))
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


def assert_alike(first, second, X, other_X=None, tolerance=1e-6):
    """The same model; or a self-tuned one of the same quality, as its choices rest on which rows
    were held out, and on rounding.
    """
    if getattr(first, "alpha", None) != "auto":
        assert_same(first, second, X, other_X, tolerance)
        return
    method = "predict_proba" if hasattr(first, "classes_") else "predict"
    expected = getattr(first, method)(X)
    found = getattr(second, method)(X if other_X is None else other_X)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.1 * np.std(expected)

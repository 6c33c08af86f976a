"""Small instances of every estimator, and a way to compare any two fits."""

import numpy as np

import streamrff as sr

SMALL = {
    "ridge": (sr.KernelRidge, {"n_features": 64, "bandwidth": 2.0, "alpha": 0.1}),
    "classifier": (sr.KernelRidgeClassifier, {"n_features": 64, "bandwidth": 2.0, "alpha": 0.1}),
    "pca": (sr.KernelPCA, {"n_components": 2, "n_features": 64}),
    "kmeans": (sr.CompressiveKMeans, {"n_clusters": 3}),
    "mixture": (sr.CompressiveGaussianMixture, {"n_components": 3}),
    "features": (sr.FourierFeatures, {"n_features": 16}),
}
CENTERS = np.array([[0.0, 0, 0], [12, 0, 0], [0, 12, 6]])


def make(name, **settings):
    cls, small = SMALL[name]
    return cls(**{"random_state": 0, **small, **settings})


def blobs(n=600, seed=0):
    """Three clusters of unequal size, and a whole-number target: fit for classes or regression."""
    rng = np.random.default_rng(seed)
    label = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    return CENTERS[label] + rng.normal(size=(n, 3)), label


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

"""Clustered rows for the tests, and the squared error that judges centres."""

import numpy as np
from scipy.spatial.distance import cdist


def blobs(n=3000, k=5, d=3, spread=10.0, seed=0, heaviest=1.0):
    """Rows, and the mean of each true cluster."""
    rng, weights = np.random.default_rng(seed), np.geomspace(1, heaviest, k)
    labels = rng.choice(k, n, p=weights / weights.sum())
    X = spread * rng.normal(size=(k, d))[labels] + rng.normal(size=(n, d))
    return X, np.array([X[labels == label].mean(axis=0) for label in range(k)])


def squared_error(X, centers, weight=None):
    squares = cdist(X, centers, "sqeuclidean").min(axis=1)
    return squares.sum() if weight is None else weight @ squares


def excess(model, X, centers, weight=None):
    """The model's squared error over that of ``centers``."""
    return squared_error(X, model.cluster_centers_, weight) / squared_error(X, centers, weight)

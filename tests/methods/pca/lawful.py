"""The statistics of kernel PCA, for ``tests/core/test_laws.py``."""

import numpy as np

from streamrff.methods.pca.cross import CrossCovariance
from streamrff.methods.pca.low_rank import AxisProducts, LowRankScatter
from streamrff.methods.pca.products import CovarianceProducts
from tests.core.test_statistics import feature_map, rows

ROWS, FEATURES = rows(120), feature_map()
LAWFUL = [(CrossCovariance(FEATURES), ROWS, 1e-10)]
VECTORS = np.random.default_rng(0).normal(size=(5, FEATURES.n_features))
LAWFUL += [
    (CovarianceProducts(FEATURES, VECTORS, full=full), ROWS, 1e-10) for full in (False, True)
]
LAWFUL += [
    (LowRankScatter(FEATURES, True, FEATURES.n_features), ROWS, 1e-6),
    (AxisProducts(FEATURES, VECTORS, np.ones(FEATURES.n_features + 3)), ROWS, 1e-10),
]

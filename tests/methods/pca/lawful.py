"""The statistics of kernel PCA, for ``tests/core/test_laws.py``."""

from streamrff.methods.pca.cross import CrossCovariance
from tests.core.test_statistics import feature_map, rows

ROWS, FEATURES = rows(120), feature_map()
LAWFUL = [(CrossCovariance(FEATURES), ROWS, 1e-10)]

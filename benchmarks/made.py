"""Made rows. Small workers import this module, so it loads no peer: scikit-learn takes 120 MB."""

import numpy as np

CENTERS = 4 * np.random.default_rng(0).normal(size=(8, 256)).astype(np.float32)[:, :8]


def made_rows(n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 8), np.float32)
    y = np.sin(X[:, 0] + X[:, 1]) + np.cos(X[:, 2]) * X[:, 3] + np.tanh(X[:, 4] * X[:, 5])
    return X, y + np.abs(X[:, 6]) + 0.3 * rng.standard_normal(n_rows, np.float32)


def blobs(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    rng = np.random.default_rng(block_id[0])
    return rng.standard_normal((rows, 8), np.float32) + CENTERS[rng.integers(8, size=rows)]


def with_target(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    return np.column_stack(made_rows(rows, block_id[0] + 2))

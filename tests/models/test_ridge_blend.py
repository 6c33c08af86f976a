"""The tuned kernel's part of a blend, against a dense solve."""

import numpy as np
import pytest

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.scaling import Scaling
from streamrff.methods.ridge.learning.rival import fit_rival
from streamrff.methods.ridge.losses import LOSSES


class Here:
    def reduce(self, statistic, rows):
        return statistic.update(statistic.zero(), rows)

    def place(self, function, *arguments, memory):
        return function(*arguments)


@pytest.mark.parametrize(
    ("precision", "unit", "noise", "works_in"),
    [
        ("float32", 1.0, 0.1, np.float32),
        ("float64", 1.0, 0.1, np.float64),
        ("float32", 1e60, 0.1, np.float64),
        ("float32", 1e-60, 0.1, np.float64),
        ("float32", 1.0, 0.0, np.float64),
    ],
)
def test_it_works_in_float32_only_where_that_costs_nothing(precision, unit, noise, works_in):
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(2500, 4)), rng.normal(size=(16, 4))
    features = FourierMap(Scaling(np.zeros(4), np.ones(4)), W, np.full(16, 0.25))
    y = np.cos(X @ W[:3].T).sum(axis=1, keepdims=True) + noise * rng.normal(size=(2500, 1))
    rows, held = Block(X[:2000], unit * y[:2000]), Block(X[2000:], unit * y[2000:])
    rival, _ = fit_rival(features, 1e-6, precision, LOSSES["squared"], rows, held, Here())
    Z = np.c_[np.cos(X @ W.T), np.sin(X @ W.T), np.ones(len(X))]
    dense = Z[2000:] @ np.linalg.lstsq(Z[:2000], y[:2000])[0]
    assert rival.coef.dtype == works_in
    np.testing.assert_allclose(rival(held.X) / unit, dense, atol=1e-3)

import numpy as np
import pytest

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Matern
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling
from streamrff.methods.pca.frequencies import principal_features


def pilot_of(X):
    n, d = X.shape
    return Pilot(X, None, np.ones(n), n, n, True, True, np.zeros(d, bool), None, 2**30)


def field(n, d, seed=0):
    """Rows whose variance falls quickly over hidden directions."""
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(d, 12)))[0].T
    return np.random.default_rng(seed).normal(size=(n, 12)) / np.arange(1, 13) @ directions


def draw(kernel, X, size, seed):
    scaling, rng = Scaling.identity(X.shape[1]), np.random.default_rng(seed)
    return principal_features(kernel, scaling, size, rng, pilot_of(X))


@pytest.mark.parametrize(
    "kernel", [Gaussian(tuple(np.linspace(1, 2, 30))), 2 * Matern(1.5, nu=0.5)]
)
def test_the_kernel_is_unchanged_even_for_rows_unlike_the_pilot(kernel):
    X = field(40, 30)
    rows = np.vstack([X[:10], 0.2 * np.random.default_rng(1).normal(size=(10, 30))])
    Z = np.hstack([draw(kernel, X, 256, seed)(rows) for seed in range(150)])
    np.testing.assert_allclose(Z @ Z.T / 150, kernel(rows), atol=0.015 * kernel.variance)


@pytest.mark.parametrize(("n", "d"), [(600, 40), (100, 800)])
def test_new_rows_get_a_much_closer_kernel_than_from_orthogonal_frequencies(n, d):
    kernel, X, rows = Gaussian(1.5), field(n, d), field(100, d, seed=1)
    X[:2] *= 1e6
    errors = np.zeros(2)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        plain = draw_features(kernel, Scaling.identity(d), 1024, "orthogonal", rng)
        for i, features in enumerate((draw(kernel, X, 1024, seed), plain)):
            errors[i] += np.sum((features(rows) @ features(rows).T - kernel(rows)) ** 2)
    assert errors[0] < errors[1] / 3


def test_the_draw_does_not_depend_on_the_units_and_survives_constant_rows():
    X = field(60, 100)
    first, second = draw(Gaussian(1.0), X, 256, 0), draw(Gaussian(3e-7), 3e-7 * X, 256, 0)
    np.testing.assert_allclose(first(X), second(3e-7 * X), atol=1e-9)
    assert np.isfinite(draw(Gaussian(1.0), np.ones((5, 20)), 256, 0).frequencies).all()

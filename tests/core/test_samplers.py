import pickle

import numpy as np
import pytest
from scipy.linalg import hadamard

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Laplacian, Linear, Matern
from streamrff.core.samplers import SAMPLINGS, as_kernel, draw_features
from streamrff.core.saved import SCHEMAS
from streamrff.core.scaling import Scaling

KERNELS = {
    "gaussian": Gaussian([1.0, 2.0, 3.0]),
    "laplacian": Laplacian(3.0),
    "matern": Matern(2.0, 0.7),
    "sum": 0.5 * Gaussian(2.0) + 0.5 * Matern(1.0, columns=[2, 0]) + Linear(columns=[1]),
}


def draw(kernel, X, n_features, sampling, seed, alpha=None):
    n, d = X.shape
    pilot = Pilot(
        X=X,
        y=None,
        weight=np.ones(n),
        n_rows=n,
        total_weight=n,
        complete=True,
        repeatable=True,
        indicators=np.zeros(d, bool),
        names=None,
        memory=2**30,
    )
    rng = np.random.default_rng(seed)
    identity = Scaling.identity(d)
    return draw_features(kernel, identity, n_features, sampling, rng, pilot=pilot, alpha=alpha)


def estimate(kernel, X, n_features, sampling, seed):
    Z = draw(kernel, X, n_features, sampling, seed)(X)
    return Z @ Z.T


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("name", KERNELS)
def test_every_sampler_is_true_to_the_kernel(name, sampling):
    X, kernel = np.random.default_rng(99).normal(size=(12, 3)), KERNELS[name]
    if (name, sampling) == ("laplacian", "hadamard"):
        with pytest.raises(ValueError, match="Gaussian or Matern"):
            draw(kernel, X, 64, sampling, 0)
        return
    mean = np.mean([estimate(kernel, X, 1024, sampling, seed) for seed in range(30)], axis=0)
    np.testing.assert_allclose(mean, kernel(X), atol=0.03)


@pytest.mark.parametrize(
    ("sampling", "d", "n_features"),
    [("qmc", 3, 256), ("orthogonal", 32, 256), ("orthogonal", 200, 200), ("hadamard", 64, 256)],
)
def test_structured_draws_beat_independent_ones(sampling, d, n_features):
    X, kernel = np.random.default_rng(99).normal(size=(40, d)), Gaussian(2 * np.sqrt(d))

    def error(how):
        return np.mean(
            [(estimate(kernel, X, n_features, how, s) - kernel(X)) ** 2 for s in range(8)]
        )

    assert error(sampling) < 0.7 * error("iid")


@pytest.mark.parametrize("d", [5, 100, 256])
def test_the_fast_transform_equals_the_dense_hadamard_product(d):
    X = np.random.default_rng(1).normal(size=(70, d))
    features = draw(Gaussian(np.sqrt(d)), X, 600, "hadamard", 0)
    H = hadamard(features.radii.shape[1])
    blocks = [
        (radii[:, None] * (H * c) @ (H * b) @ (H * a))[radii > 0, :d]
        for (a, b, c), radii in zip(features.diagonals, features.radii, strict=True)
    ]
    W = np.concatenate(blocks)
    expected = np.hstack([np.cos(X @ W.T), np.sin(X @ W.T)]) / np.sqrt(300)
    np.testing.assert_allclose(features.frequencies, W, atol=1e-12)
    np.testing.assert_allclose(features(X, np.float32), expected, atol=2e-6)
    for copy in (
        features,
        SCHEMAS.rebuild(*SCHEMAS.flatten(features)),
        pickle.loads(pickle.dumps(features)),
    ):
        np.testing.assert_allclose(copy(X), expected, atol=1e-12)


def test_on_the_problem_of_avron_et_al_box_and_leverage_are_nearly_exact():
    x = np.linspace(-5 / (2 * np.pi), 5 / (2 * np.pi), 400)
    truth, alpha = np.sin(6 * x) + np.sin(60 * np.exp(x)), 0.00618936

    def risk(sampling, seed):
        Z = draw(Gaussian(0.0280443), x[:, None], 200, sampling, seed, alpha)(x[:, None])
        hat = Z @ np.linalg.solve(Z.T @ Z + alpha * np.eye(200), Z.T)
        return np.mean((hat @ truth - truth) ** 2) + 0.3**2 * np.sum(hat**2) / 400

    assert max(risk("box", seed) for seed in range(8)) <= 0.020
    assert max(risk("leverage", seed) for seed in range(8)) <= 0.020
    assert np.median([risk("iid", seed) for seed in range(8)]) > 0.08


def test_settings_become_a_kernel():
    assert as_kernel("auto", 2, 1.5) == Gaussian(2.0)
    assert as_kernel("matern", "auto", 0.5) == Matern(nu=0.5)
    kernel = as_kernel(Gaussian(3.0) + Laplacian(columns=["b"]), 2.0, 1.5, ("a", "b"))
    assert kernel == Gaussian(3.0) + Laplacian(2.0, columns=[1])
    with pytest.raises(ValueError, match="'rbf' is 'gaussian'"):
        as_kernel("rbf", 1.0, 1.5)
    with pytest.raises(ValueError, match="Only kernel ridge can use 'grid'"):
        draw(Gaussian(1.0), np.zeros((2, 1)), 8, "grid", 0)

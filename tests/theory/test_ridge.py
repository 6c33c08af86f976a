import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from sklearn.kernel_ridge import KernelRidge

from streamrff import theory
from streamrff.core.kernels import Gaussian, Laplacian, Linear, Matern

SIGMA, ALPHA, NOISE = 0.0280443, 0.00618936, 0.3
X = np.linspace(-5 / (2 * np.pi), 5 / (2 * np.pi), 400)[:, None]
F = np.sin(6 * X[:, 0]) + np.sin(60 * np.exp(X[:, 0]))
K = np.exp(-((X - X.T) ** 2) / (2 * SIGMA**2))


def box_features(m, seed):
    """Uniform frequencies on +-6 / sigma, importance-weighted."""
    w = np.random.default_rng(seed).uniform(-6, 6, m)
    ratio = np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi) * 12
    return np.exp(1j * X * w / SIGMA) * np.sqrt(ratio / m)


def test_leverage_integrates_to_the_statistical_dimension():
    w = np.linspace(-8, 8, 3001) / SIGMA
    tau = theory.leverage(X, w, kernel=Gaussian(SIGMA), alpha=ALPHA)
    dimension = theory.statistical_dimension(K, alpha=ALPHA)
    assert dimension == pytest.approx(73.28, abs=0.005)
    assert np.trapezoid(tau, w) == pytest.approx(dimension, rel=1e-8)


def test_leverage_integrates_for_a_sum_of_kernels_in_two_dimensions():
    rows = np.random.default_rng(0).normal(size=(25, 2))
    kernel = Gaussian((0.7, 1.5)) + 0.5 * Matern(1.0, nu=8.0)
    axis = np.arange(-14, 14, 0.2)
    W = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    integral = theory.leverage(rows, W, kernel=kernel, alpha=0.1).sum() * 0.2**2
    exact = np.trace(np.linalg.solve(kernel(rows) + 0.1 * np.eye(25), kernel(rows)))
    assert integral == pytest.approx(exact, rel=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 30),
    st.floats(1e-3, 1e2),
    st.floats(1e-3, 1e2),
    st.sampled_from([Gaussian(1.0), Laplacian(0.5), Matern(2.0)]),
)
def test_proposition_4_brackets_the_leverage(n, alpha, spread, kernel):
    rng = np.random.default_rng(n)
    W = rng.normal(size=(50, 2))
    rows = spread * rng.normal(size=(n, 2))
    ratio = theory.leverage(rows, W, kernel=kernel, alpha=alpha) / kernel.density(W)
    assert ratio.min() >= n / (n + alpha) * (1 - 1e-9)
    assert ratio.max() <= n / alpha * (1 + 1e-9)


def test_both_sides_of_proposition_4_are_reached():
    kernel = Gaussian(1.0)
    same = theory.leverage(np.full((9, 1), 1.7e9), [0.3], kernel=kernel, alpha=2.0)
    assert same == pytest.approx(kernel.density([[0.3]]) * 9 / 11)
    far = theory.leverage(X, [12 / SIGMA], kernel=Gaussian(SIGMA), alpha=ALPHA)
    assert 0.95 < far[0] / (Gaussian(SIGMA).density([[12 / SIGMA]])[0] * 400 / ALPHA) <= 1


def test_spectral_error_is_the_extreme_generalised_eigenvalue():
    Z, ridge = box_features(300, 0), ALPHA * np.eye(400)
    ratios = linalg.eigvalsh(Z @ Z.conj().T + ridge, K + ridge)
    assert theory.spectral_error(K, Z, alpha=ALPHA) == pytest.approx(np.abs(ratios - 1).max())


def test_risk_matches_simulated_fits():
    noisy = F[:, None] + NOISE * np.random.default_rng(0).normal(size=(400, 2000))
    Z = box_features(60, 1)
    Z = np.hstack([Z.real, Z.imag])
    for features, matrix in ((None, K), (Z, Z @ Z.T)):
        fitted = KernelRidge(kernel="precomputed", alpha=ALPHA).fit(matrix, noisy).predict(matrix)
        risk = theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE, Z=features)
        assert risk.risk == pytest.approx(np.mean((fitted - F[:, None]) ** 2), rel=0.01)
        assert risk.risk <= risk.bound


def test_the_exact_risk_and_bound_on_the_test_problem():
    risk = theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE)
    fit = ALPHA * F @ np.linalg.solve(K + ALPHA * np.eye(400), F)
    assert risk.risk == pytest.approx(0.0166, abs=5e-5)
    assert risk.bound == pytest.approx((fit + NOISE**2 * 73.28) / 400, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_lemma_2_bounds_the_risk_of_random_features(seed):
    Z = box_features(1500, seed)
    risk = theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE, Z=Z)
    assert risk.risk <= risk.bound < 10 * risk.risk


def test_lemma_2_is_reached_by_features_that_miss_a_direction():
    # Z Z' + I = (1 - 1/3)(K + I) along f, where the fit is zero: the bias equals its bound.
    risk = theory.ridge_risk(np.diag([2.0, 0.5]), [0, 1], alpha=1, noise=0, Z=[2**0.5, 0])
    assert risk.risk == pytest.approx(0.5)
    assert risk.bound == pytest.approx(0.5)


def test_lemma_2_gives_no_bound_for_a_poor_approximation():
    assert theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE, Z=box_features(10, 0)).bound == np.inf


def test_lemma_6_counts():
    needed = theory.ridge_features_needed(K, alpha=ALPHA)
    factor = 32 / 3 * np.log(160 * 73.28)
    assert needed.leverage == pytest.approx(factor * 73.28, rel=1e-3)
    assert needed.classic == pytest.approx(factor * 400 / ALPHA, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.statistical_dimension(X, alpha=1), "symmetric"),
        (lambda: theory.statistical_dimension(-K, alpha=1), "semidefinite"),
        (lambda: theory.statistical_dimension(K, alpha=0), "alpha"),
        (lambda: theory.statistical_dimension(K * np.nan, alpha=1), "NaN"),
        (lambda: theory.spectral_error(K, np.ones((3, 2)), alpha=1), "Z must have 400 rows"),
        (lambda: theory.ridge_risk(K, F[:5], alpha=1, noise=1), "f must be"),
        (lambda: theory.ridge_features_needed(K, alpha=1, delta=0.7), "delta <= 0.5"),
        (lambda: theory.ridge_features_needed(K, alpha=1e4), "largest eigenvalue"),
        (lambda: theory.leverage(X, [1], kernel=Linear(), alpha=1), "no spectral density"),
        (lambda: theory.leverage(X, [1], kernel="gaussian", alpha=1), "such as Gaussian"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

from functools import partial

import numpy as np
import pytest
from sklearn.decomposition import KernelPCA

from streamrff import theory
from streamrff.core.kernels import Gaussian, Linear

KERNEL = Gaussian(1.0)
X, X_TEST = np.random.default_rng(0).normal(size=(2, 150, 2)) * [1.0, 0.6]


def test_the_exact_reference_is_scikit_learns():
    exact = theory.exact_kernel_pca(KERNEL(X), n_components=5)
    peer = KernelPCA(5, kernel="rbf", gamma=0.5).fit(X)
    np.testing.assert_allclose(exact.eigenvalues[:5], peer.eigenvalues_ / 149)
    scores, expected = exact.transform(KERNEL(X_TEST, X)), peer.transform(X_TEST)
    np.testing.assert_allclose(scores * np.sign(scores[0] * expected[0]), expected, atol=1e-10)


def test_the_effective_dimension_is_a_trace():
    C = np.cov(np.random.default_rng(0).normal(size=(6, 20)))
    trace = np.trace(C @ np.linalg.inv(C + 0.3 * np.eye(6)))
    assert theory.effective_dimension(np.linalg.eigvalsh(C), 0.3) == pytest.approx(trace)


@pytest.mark.parametrize("s", [-2, -0.5, 0, 1])
def test_components_learnt_on_the_population_reach_the_optimum(s):
    errors = theory.reconstruction_errors(X, X, kernel=KERNEL, n_components=4, s=s)
    values = KernelPCA(kernel="rbf", gamma=0.5).fit(X).eigenvalues_ / 150
    assert errors.optimum == pytest.approx(np.sum(values[4:] ** (2 - s)), rel=1e-6)
    assert errors.reconstruct_embed == pytest.approx(errors.optimum, rel=1e-6)
    # The sample's variances divide by n - 1, which shrinks each kept direction by 1 / n.
    shrinkage = np.sum(values[:4] ** (2 - s)) / 150**2
    assert errors.embed_reconstruct == pytest.approx(errors.optimum + shrinkage, rel=1e-6)


def test_the_errors_follow_their_definitions_for_a_linear_kernel():
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(12, 4)) * [3, 2, 1, 1], rng.normal(size=(40, 4)) * [3, 2, 1, 1]
    variances, axes = np.linalg.eigh(np.cov(A.T))
    variances, axes, C = variances[-2:], axes[:, -2:], np.cov(B.T, bias=True)

    def error(projection):  # the L2(P) norm of the function x -> v.x is v' C v
        gap = B - B.mean(axis=0) - (B - A.mean(axis=0)) @ projection
        return np.mean(np.sum(gap @ C * gap, axis=1))

    for features in (None, (A, B)):
        found = theory.reconstruction_errors(
            A, B, kernel=Linear(), n_components=2, features=features
        )
        assert found.reconstruct_embed == pytest.approx(error(axes @ axes.T))
        assert found.embed_reconstruct == pytest.approx(error(C @ (axes / variances) @ axes.T))


@pytest.mark.parametrize("s", [0, -1])
@pytest.mark.slow
def test_random_features_meet_exact_kernel_pca(s):
    def errors(m):
        W = np.random.default_rng(m).normal(size=(2, m or 1))
        Z = [np.hstack([np.cos(A @ W), np.sin(A @ W)]) / np.sqrt(m or 1) for A in (X, X_TEST)]
        return theory.reconstruction_errors(
            X, X_TEST, kernel=KERNEL, n_components=4, features=Z if m else None, s=s
        )

    few, many, exact = errors(4), errors(8000), errors(0)
    assert many.reconstruct_embed == pytest.approx(exact.reconstruct_embed, rel=0.05)
    assert many.embed_reconstruct == pytest.approx(exact.embed_reconstruct, rel=0.1)
    assert few.reconstruct_embed > 2 * exact.reconstruct_embed >= 2 * exact.optimum


def test_features_needed_follow_the_corollaries():
    i = np.arange(1, 41)
    slow = theory.pca_features_needed(0.3 * i**-3.0, n_components=4)
    assert (slow.decay, slow.rate) == ("polynomial", pytest.approx(3))
    assert (slow.order, slow.rows_embed_reconstruct) == pytest.approx((4**5, 4**7.5))
    slower = theory.pca_features_needed(i**-1.5, n_components=4)
    assert slower.rows_embed_reconstruct == pytest.approx(4**3.5)
    fast = theory.pca_features_needed(np.exp(-0.5 * i), n_components=4, failure=0.12, kappa=2)
    assert (fast.decay, fast.order) == ("exponential", pytest.approx(np.exp(4)))
    assert fast.proved == pytest.approx(1024 * 4 * np.log(100) * np.exp(5) * (1 - np.exp(-1)))


def test_scaling_a_kernel_changes_no_count():
    counts = []
    for scale in (1.0, 100.0, 1e-3):
        exact = theory.exact_kernel_pca(scale * KERNEL(X), n_components=3)
        assert exact.kappa == pytest.approx(scale)
        needed = partial(theory.pca_features_needed, exact.eigenvalues[:20], n_components=3)
        counts.append([needed(kappa=exact.kappa).proved, needed().proved])
    np.testing.assert_allclose(counts[1:], [counts[0]] * 2, rtol=1e-6)
    assert counts[0][1] < counts[0][0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.exact_kernel_pca(np.ones((5, 5)), n_components=1), "only 0 directions"),
        (lambda: theory.exact_kernel_pca(np.eye(5), n_components=5), "from 1 to 4"),
        (lambda: theory.reconstruction_errors(X, X, kernel=KERNEL, n_components=1, s=2), "s must"),
        (lambda: theory.pca_features_needed(np.ones(9), n_components=2), "too slow"),
        (lambda: theory.pca_features_needed([1, 0.1], n_components=2), "at least 3"),
        (lambda: theory.pca_features_needed([90, 9, 1], n_components=1, kappa=1), "sum to 100"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

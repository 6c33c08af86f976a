"""The compiled sketch of a mixture, and the descent on it, against the closed form."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.stats import multivariate_normal

from streamrff.methods.cluster.decoder.fit import observe, refine
from streamrff.methods.cluster.decoder.growth import ascents, prune, splits
from streamrff.methods.cluster.decoder.lbfgs import minimize
from streamrff.methods.cluster.mixture import Mixture, from_variances, join, pseudo_samples
from streamrff.methods.cluster.mixture_em import Family, expectation_maximization, merge_components
from streamrff.methods.cluster.partition import WeightedPoints

SHAPES = ["spherical", "diag", "full"]


def random_mixture(shape, rng, k=3, d=3, spread=6.0):
    roots = rng.uniform(0.7, 1.5, (k, 1 if shape == "spherical" else d))
    if shape == "full":
        roots = np.linalg.qr(rng.normal(size=(k, d, d)))[0] * roots[:, None]
    return Mixture(shape, rng.dirichlet(np.full(k, 5.0)), spread * rng.normal(size=(k, d)), roots)


def characteristic(mixture, W):
    decay = np.einsum("ji,kil,jl->kj", W, mixture.covariances, W)
    return np.exp(1j * mixture.means @ W.T - decay / 2)


def target_of(mixture, rng, reach=30.0):
    d = mixture.means.shape[1]
    W = rng.normal(size=(300, d)) * np.geomspace(0.03, 0.8, 300)[:, None]
    values = mixture.weights @ characteristic(mixture, W)
    return observe(mixture.shape, W, values, np.full(d, -reach), np.full(d, reach)), W


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spread", [6.0, 1e7])
def test_atoms_equal_the_gaussian_characteristic_function(shape, spread):
    rng = np.random.default_rng(0)
    mixture = random_mixture(shape, rng, spread=spread)
    observed, W = target_of(mixture, rng, reach=5 * spread)
    atoms = observed.atoms(mixture)[:, :, : len(W)]
    np.testing.assert_allclose(
        atoms[:, 0] + 1j * atoms[:, 1], characteristic(mixture, W), atol=5e-6
    )


def test_the_true_distribution_scores_the_noise_floor():
    rng = np.random.default_rng(1)
    mixture, n = random_mixture("diag", rng), 200
    W = target_of(mixture, rng)[1]
    losses = []
    for _ in range(150):
        X = mixture.draw(n, rng)[0]
        values = np.exp(1j * X @ W.T).mean(axis=0)
        losses.append(observe("diag", W, values, X.min(axis=0), X.max(axis=0)).loss(mixture))
    assert np.mean(losses) * n == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("shape", SHAPES)
def test_descent_recovers_a_mixture_from_its_exact_sketch(shape):
    rng = np.random.default_rng(2)
    truth = random_mixture(shape, rng)
    start = from_variances(shape, np.full(3, 1 / 3), truth.means + 0.7, np.full(3, 2.0))
    found, _ = refine(target_of(truth, rng)[0], start, max_steps=500, tolerance=1e-6)
    np.testing.assert_allclose(found.weights, truth.weights, atol=1e-4)
    np.testing.assert_allclose(found.means, truth.means, atol=1e-3)
    np.testing.assert_allclose(found.covariances, truth.covariances, atol=5e-3)


def test_pruning_keeps_the_true_components_among_decoys():
    rng = np.random.default_rng(3)
    truth = random_mixture("diag", rng)
    pool = join(random_mixture("diag", rng, k=9), truth)
    kept = prune(target_of(truth, rng)[0], pool.with_weights(np.ones(12)), 3)
    np.testing.assert_array_equal(kept.means, truth.means)
    np.testing.assert_allclose(kept.weights, truth.weights, atol=1e-3)


def test_ascent_finds_the_component_that_is_missing():
    rng = np.random.default_rng(4)
    truth = random_mixture("diag", rng)
    partial = truth[:2].with_weights(truth.weights[:2])
    found = ascents(target_of(truth, rng, reach=15)[0], partial, 8, rng)
    assert np.linalg.norm(found.means[0] - truth.means[2]) < 2


@pytest.mark.parametrize("d", [3, 70])
def test_a_component_over_two_clusters_is_split_along_their_axis(d):
    rng = np.random.default_rng(5)
    axis = rng.choice([-1.0, 1.0], d) / np.sqrt(d)
    pair = from_variances("diag", np.full(2, 0.5), np.outer([8, -8], axis), np.ones(2))
    W = rng.normal(size=(4000, d)) * 0.2 / np.sqrt(d)
    observed = observe(
        "diag", W, pair.weights @ characteristic(pair, W), *np.outer([-9, 9], np.ones(d))
    )
    one = from_variances("diag", np.ones(1), np.zeros((1, d)), 1 + 64 * axis[None] ** 2)
    gap = np.subtract(*splits(observed, one, 1)[0].means)
    assert abs(gap @ axis) > 0.9 * np.linalg.norm(gap) > 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spread", [2.0, 1e7])
def test_the_density_equals_scipys(shape, spread):
    rng = np.random.default_rng(6)
    mixture = random_mixture(shape, rng, spread=spread)
    X = mixture.draw(50, rng)[0]
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    joint = np.column_stack([w * multivariate_normal(mean, cov).pdf(X) for w, mean, cov in parts])
    log_density, posterior = mixture.posterior(X)
    np.testing.assert_allclose(log_density, np.log(joint.sum(axis=1)), atol=1e-6)
    np.testing.assert_allclose(posterior, joint / joint.sum(axis=1, keepdims=True), atol=1e-9)


def test_pseudo_samples_and_merging_keep_the_mixtures_moments():
    rng = np.random.default_rng(7)
    mixture = random_mixture("full", rng)
    mean = mixture.weights @ mixture.means
    gaps = mixture.means - mean
    covariance = (
        np.tensordot(mixture.weights, mixture.covariances, 1) + (gaps.T * mixture.weights) @ gaps
    )
    X, weight = pseudo_samples(mixture, 200, rng)
    np.testing.assert_allclose(weight @ X, mean)
    np.testing.assert_allclose(np.cov(X.T, aweights=weight, ddof=0), covariance)
    np.testing.assert_allclose(
        merge_components(mixture, 1, Family("full")).covariances[0], covariance
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_weighted_em_equals_scikit_learns_on_repeated_rows(shape):
    from sklearn.mixture import GaussianMixture

    rng = np.random.default_rng(8)
    truth = random_mixture(shape, rng, spread=2.5)
    X, repeats = truth.draw(600, rng)[0], rng.integers(1, 4, 600)
    found, likelihood = expectation_maximization(
        WeightedPoints.of(X, repeats * 1.0), truth, Family(shape), tolerance=1e-10, max_steps=500
    )
    rows = np.repeat(X, repeats, axis=0)
    peer = GaussianMixture(
        3, covariance_type=shape, means_init=found.means, tol=1e-10, max_iter=500
    )
    peer.set_params(random_state=0).fit(rows)
    np.testing.assert_allclose(found.means, peer.means_, atol=2e-3)
    assert likelihood == pytest.approx(peer.score(rows), abs=1e-5)


def test_lbfgs_minimises_rosenbrocks_function():
    x, _ = minimize(
        lambda x: (rosen(x) / 400, rosen_der(x) / 400), np.zeros(6), max_steps=500, tolerance=1e-9
    )
    np.testing.assert_allclose(x, 1, atol=1e-5)

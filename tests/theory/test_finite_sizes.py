"""The proved sizes and bounds, against simulation."""

import math

import numpy as np
import pytest
from scipy import stats

import streamrff as sr
from streamrff import theory

SETTING = {"bandwidth": 1.0, "diameter": 60.0}


def growing(t):
    return 1 + t**2


def drawn(m, d, rng):
    """From w^2 times the normal density, which is a mixture of three chi laws; and each w."""
    moments = np.array([1, 2 * d, d * (d + 2)])
    t = np.sqrt(rng.chisquare(d + 2 * rng.choice(3, m, p=moments / moments.sum())))
    directions = stats.uniform_direction(d).rvs(m, random_state=rng)
    return directions * t[:, None], growing(t) / math.sqrt(moments.sum())


@pytest.mark.parametrize("family", ["diracs", "gaussians"])
def test_a_weighted_size_rests_on_the_simulated_extremes(family):
    size = theory.sketch_size(2, 2, family=family, weights=growing, **SETTING)
    rng = np.random.default_rng(0)
    W, w = drawn(400_000, 2, rng)
    t, width = np.linalg.norm(W, axis=1), 1 if family == "diracs" else 3
    psi = (1 if family == "diracs" else 3 * np.exp(-(t**2))) / w**2
    assert psi.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(psi * W[:, 0] ** 2) == pytest.approx(1 / width, rel=0.03)
    curvature = math.sqrt(3) * size.separation**2
    assert size.lipschitz == pytest.approx(6 * curvature * np.max(psi * (t + t**2 + t**3)), 1e-3)
    c = 3 * theory.coherence(size.separation, n_components=2, bandwidth=1.0, family=family).proved
    tau, nu = 0.9 * (1 - c) - 4 * c, curvature * np.max(psi * t**2) / 2
    v = 256 * 4 * 2 * (2 * (nu**2 + 8 * (curvature / width) ** 2)) / tau**2
    assert size.variance == pytest.approx(v, 1e-3)
    failure = (
        12
        * math.exp(-size.n_frequencies / size.variance)
        * (1 + 2048 * size.lipschitz * 61 / tau) ** 8
    )
    assert failure == pytest.approx(0.1, 1e-6)

    def dipole_term(x):  # equations 53 and 57
        square = np.sum(x**2)
        return np.mean(psi * 2 * np.sin(W @ x / 2) ** 2) / -math.expm1(-square / 2 / width)

    for x in rng.normal(size=(5, 2)):
        assert (
            abs(dipole_term(1.01 * x) - dipole_term(x)) <= size.lipschitz * np.linalg.norm(x) / 100
        )
    shape = {"covariance": None if family == "diracs" else 1.0, "radius": 30, "n_trials": 200}
    found = theory.rip_constant(
        W[:2000],
        n_components=2,
        bandwidth=1.0,
        separation=size.separation,
        weights=w[:2000],
        random_state=0,
        **shape,
    )
    assert found.measured < 0.9 and size.n_frequencies > 2000


def test_blocks_cost_their_size_and_orthogonal_ones_keep_the_isometry():
    plain, blocks = (
        theory.sketch_size(2, 4, family="gaussians", block=b, **SETTING) for b in (1, 4)
    )
    assert blocks.n_frequencies % 4 == 0
    assert blocks.n_frequencies == pytest.approx(4 * plain.n_frequencies, 1e-9)
    rng = np.random.default_rng(0)
    W = np.vstack(stats.ortho_group.rvs(4, 500, rng)) * np.sqrt(rng.chisquare(4, (2000, 1)))
    shape = {"separation": blocks.separation, "radius": 30, "covariance": 1.0, "n_trials": 200}
    assert (
        theory.rip_constant(W, n_components=2, bandwidth=1.0, random_state=0, **shape).measured
        < 0.9
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"block": 2}, "No size is proved"),
        ({"weights": lambda t: 1 + t}, "power 1.5"),
        ({"weights": np.negative}, "positive"),
    ],
)
def test_what_is_not_proved_is_refused(more, message):
    with pytest.raises(ValueError, match=message):
        theory.sketch_size(2, 2, **SETTING, **more)


def test_theorem_ten_bounds_the_leverage_and_its_draws_approximate_the_kernel():
    rng, kernel = np.random.default_rng(0), sr.Gaussian(0.3)
    X = rng.uniform(-2, 2, (100, 1))
    size = theory.modified_features_needed(100, radius=2, bandwidth=0.3, alpha=0.5)
    assert size.reach == pytest.approx(10 * math.sqrt(math.log(200)) / 0.3)
    W = rng.uniform(-size.reach, size.reach, (4000, 1))
    assert theory.leverage(X, W, kernel=kernel, alpha=0.5).max() <= size.height
    S = 2 * size.reach * size.height
    assert size.n_frequencies == pytest.approx(8 / 3 * S * math.log(160 * S) * 4, 1e-6)
    Z = np.exp(1j * X @ W.T) * np.sqrt(kernel.density(W) * 2 * size.reach / len(W))
    assert theory.spectral_error(kernel(X), Z, alpha=0.5) < 0.5
    with pytest.raises(ValueError, match="alpha"):
        theory.modified_features_needed(100, radius=2, bandwidth=0.3, alpha=51)


def simulated_errors(variances, n, k, s, rng):
    """Of a linear kernel on independent signs, whose population is known exactly."""
    X = np.sqrt(variances) * rng.choice([-1.0, 1.0], (n, len(variances)))
    values, axes = (part[..., -k:] for part in np.linalg.eigh(np.cov(X.T)))
    errors = []
    for power, P in (
        (1, axes @ axes.T),
        (1, axes / values @ axes.T * variances),
        (1 - s, axes @ axes.T),
    ):
        errors.append(
            variances**power @ ((np.eye(len(P)) - P) ** 2 @ variances + (P @ X.mean(axis=0)) ** 2)
        )
    return errors


@pytest.mark.parametrize("s", [-1, 0, 0.5])
def test_the_errors_of_finitely_many_rows_lie_within_their_bounds(s):
    variances, rng = 0.5 ** np.arange(1, 9), np.random.default_rng(0)
    found = theory.pca_error_bounds(variances, n_components=2, n_rows=100_000, s=s)
    first, second, weighted = simulated_errors(variances, 100_000, 2, s, rng)
    assert found.lower <= first <= found.reconstruct_embed < 50 * first
    assert found.lower <= second <= found.embed_reconstruct < 50 * second
    assert weighted <= found.weighted < 50 * weighted
    few = theory.pca_error_bounds(variances, n_components=2, n_rows=100)
    assert few.reconstruct_embed == few.embed_reconstruct == math.inf


def test_random_features_keep_within_their_bounds_once_there_are_enough():
    X, new = np.random.default_rng(0).normal(size=(2, 400, 1))
    kernel, rng = sr.Gaussian(1.0), np.random.default_rng(1)
    values, W = (
        theory.exact_kernel_pca(kernel(new), n_components=2).eigenvalues,
        rng.normal(size=(1, 400)),
    )
    pair = tuple(np.hstack([np.cos(A @ W), np.sin(A @ W)]) / 20 for A in (X, new))
    errors = theory.reconstruction_errors(X, new, kernel=kernel, n_components=1, features=pair)
    few, many, more = (
        theory.pca_error_bounds(values, n_components=1, n_rows=m, n_frequencies=m)
        for m in (400, 10**7, 10**9)
    )
    assert few.lower == 0 and few.reconstruct_embed == math.inf
    assert errors.reconstruct_embed <= few.weighted < math.inf
    assert many.lower == pytest.approx(errors.optimum / 4, 0.01)
    assert many.lower <= errors.reconstruct_embed <= more.reconstruct_embed < many.reconstruct_embed
    assert errors.embed_reconstruct <= more.embed_reconstruct < many.embed_reconstruct < math.inf

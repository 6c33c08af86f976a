import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics.pairwise import rbf_kernel

from streamrff import theory


def quadrature(s, step=0.05):
    """Frequencies and weights of a one-dimensional operator that is an exact isometry."""
    w = np.arange(-8, 8, step)
    mass = np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi) * step
    return w / s, 1 / np.sqrt(len(w) * mass)


def test_mmd_of_diracs_is_the_kernel_sum():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(4, 3)), rng.normal(size=(6, 3))
    signed = np.r_[np.full(4, 1 / 4), np.full(6, -1 / 6)]
    exact = signed @ rbf_kernel(np.vstack([a, b]), gamma=1 / 8) @ signed
    found = theory.mixture_mmd((np.ones(4), a + 1e6), (np.ones(6), b + 1e6), bandwidth=2.0)
    assert found**2 == pytest.approx(exact)


def test_mmd_of_gaussians_is_the_integral_of_their_characteristic_functions():
    sigma = np.array([0.8, 1.5])
    full = np.array([[[1.0, 0.6], [0.6, 2.0]], [[0.3, -0.1], [-0.1, 0.2]]])
    means, other, diagonal = np.array([[0.0, 1], [2, 0]]), np.array([[1.0, 1]]), [[0.5, 1.5]]
    axis = np.arange(-7, 7, 0.1)
    unit = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    W, mass = unit / sigma, np.exp(-(unit**2).sum(axis=1) / 2) / (2 * np.pi) * 0.01

    def wave(mean, covariance):
        return np.exp(1j * W @ mean - np.einsum("mi,ij,mj->m", W, covariance, W) / 2)

    gap = 0.3 * wave(means[0], full[0]) + 0.7 * wave(means[1], full[1])
    gap -= wave(other[0], np.diag(diagonal[0]))
    found = theory.mixture_mmd(([0.3, 0.7], means, full), ([1], other, diagonal), bandwidth=sigma)
    assert found**2 == pytest.approx(mass @ np.abs(gap) ** 2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_mmd_is_a_metric(seed):
    rng = np.random.default_rng(seed)
    p, q, r = ((rng.random(3), rng.normal(size=(3, 2)), rng.random(3)) for _ in range(3))

    def mmd(a, b):
        return theory.mixture_mmd(a, b, bandwidth=1.0)

    assert mmd(p, p) < 1e-7
    assert mmd(p, q) == pytest.approx(mmd(q, p))
    assert mmd(p, r) <= mmd(p, q) + mmd(q, r)


def test_separation_is_half_the_least_distance():
    means = [[0, 0], [6, 0], [0, 8]]
    assert theory.separation(means) == 3
    assert theory.separation(means, covariance=[1, 16]) == 1
    assert theory.separation([[1, 2]]) == math.inf


@pytest.mark.parametrize("eps", [1.0, 2.5, 4.0])
def test_no_sampled_pair_of_dipoles_beats_the_coherence(eps):
    rng, n = np.random.default_rng(0), 100_000
    # Two dipoles whose nearest poles are just eps apart, at any angles and of any balance.
    lengths = eps * 10 ** rng.uniform(-3, 0, (n, 2))
    angles = rng.uniform(-np.pi / 2, np.pi / 2, (n, 2)) * rng.random((n, 1)) ** 2
    arms = lengths * np.exp(1j * angles)
    poles = np.stack([np.zeros(n), -arms[:, 0], np.full(n, eps), eps + arms[:, 1]], axis=1)
    gram = np.exp(-(np.abs(poles[:, :, None] - poles[:, None]) ** 2) / 2)
    left, right = (np.linalg.inv(np.linalg.cholesky(g)) for g in (gram[:, :2, :2], gram[:, 2:, 2:]))
    overlap = np.linalg.norm(left @ gram[:, :2, 2:] @ right.swapaxes(1, 2), 2, axis=(1, 2)).max()
    found = theory.coherence(eps, n_components=2, bandwidth=1.0)
    assert 0.98 * found.mutual < overlap <= found.mutual * (1 + 1e-6) <= found.proved
    assert found.cumulative == 3 * found.mutual


@pytest.mark.parametrize("k", [1, 3, 20])
def test_the_needed_separation_gives_the_coherence_of_the_corollaries(k):
    eps = 4 * math.sqrt(2 + 9) * math.sqrt(math.log(5 * math.e * k))
    found = theory.coherence(eps, n_components=k, bandwidth=3.0, family="gaussians")
    assert found.separation_needed == pytest.approx(eps)
    assert found.proved == pytest.approx(12 / (16 * (10 * k - 1)))


@pytest.mark.parametrize(("covariance", "s"), [(None, 1.0), (4.0, 1.5)])
def test_equation_51_is_reached_by_a_rescaled_isometry(covariance, s):
    w, weights = quadrature(s * math.sqrt(covariance or 1))
    settings = {"n_components": 2, "bandwidth": s, "separation": 7 * math.hypot(s, 1.5)}
    settings |= {"radius": 40, "covariance": covariance, "n_trials": 200, "random_state": 0}
    exact = theory.rip_constant(w, weights=weights, **settings)
    assert exact.measured < 1e-6 and exact.bound < 1e-6
    stretched = theory.rip_constant(w, weights=weights / math.sqrt(1.3), **settings)
    assert stretched.measured == pytest.approx(0.3, abs=1e-6)
    assert stretched.bound == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(("k", "covariance"), [(1, None), (1, 0.5), (3, None), (3, 0.5)])
def test_equation_51_bounds_the_distortion_of_random_operators(k, covariance):
    W = np.random.default_rng(k).normal(size=(1000, 2)) / math.sqrt(covariance or 1)
    found = theory.rip_constant(
        W,
        n_components=k,
        bandwidth=1.0,
        separation=8,
        radius=40,
        covariance=covariance,
        n_trials=300,
        random_state=0,
    )
    overlap = max(found.monopole_monopole, found.monopole_dipole, found.dipole_dipole)
    c, own = found.cumulative_coherence, max(found.monopole, found.dipole)
    assert 0.02 < found.measured <= found.bound
    assert found.bound == pytest.approx((c + own + (6 * k - 3) * overlap) / (1 - c))


def test_the_estimated_suprema_match_a_dense_search_on_the_line():
    w, eps, radius = np.random.default_rng(3).normal(size=30), 4.0, 6.0
    found = theory.rip_constant(
        w, n_components=1, bandwidth=1.0, separation=eps, radius=radius, random_state=0
    )
    grid = np.linspace(-radius, radius, 73)
    ends = np.array([(a, a + t) for a in grid for t in (1e-3, *grid[1:25] + radius)])
    ends = ends[ends[:, 1] <= radius]
    waves = np.exp(1j * ends[..., None] * w) / np.sqrt(len(w))
    norms = np.sqrt(2 - 2 * np.exp(-((ends[:, 1] - ends[:, 0]) ** 2) / 2))
    poles, dipoles = waves[:, 0], (waves[:, 1] - waves[:, 0]) / norms[:, None]

    def largest(left, right, reach):
        apart = ends[None, :, 0] - reach[:, None] >= eps - 1e-9
        return np.abs((left @ right.conj().T).real)[apart].max()

    dipole = np.abs(1 - (np.abs(dipoles) ** 2).sum(axis=1)).max()
    assert found.dipole == pytest.approx(dipole, rel=0.03)
    assert found.monopole_monopole == pytest.approx(largest(poles, poles, ends[:, 0]), rel=0.03)
    assert found.monopole_dipole == pytest.approx(largest(poles, dipoles, ends[:, 0]), rel=0.03)
    assert found.dipole_dipole == pytest.approx(largest(dipoles, dipoles, ends[:, 1]), rel=0.03)
    # With one component every secant is a difference of two Diracs.
    gaps = np.linspace(1e-3, 2 * radius, 2000)
    ratio = (1 - np.cos(gaps[:, None] * w).mean(axis=1)) / -np.expm1(-(gaps**2) / 2)
    assert found.measured == pytest.approx(np.abs(ratio - 1).max(), rel=0.02)


@pytest.mark.parametrize("family", ["diracs", "gaussians"])
def test_the_sketch_size_is_where_the_corollary_reaches_the_failure_rate(family):
    k, d, diameter = 3, 4, 50
    size = theory.sketch_size(k, d, bandwidth=1.0, diameter=diameter, family=family)
    m, eps = size.n_frequencies, size.separation
    c = (2 * k - 1) * 12 / (16 * (10 * k - 1))
    tau = 0.9 * (1 - c) - 4 * c
    if family == "diracs":
        C0 = 7 * 3**0.5 * eps**2
        C = 6144 * 27 * 3**0.5 * eps**2 * (2 * d**1.5 + m**0.5 * tau**1.5) * k * (1 + diameter)
    else:
        C0, C = 7 * 3**0.5 * eps**2 * 9, 43000 * eps**2 * 9 * k * (1 + diameter)
    v = 512 * k**2 * ((C0 / tau) ** 2 + C0 / tau / 3)
    assert 12 * math.exp(-m / v) * (1 + C / tau) ** (3 * d + 2) == pytest.approx(0.1)


def test_a_wider_separation_allows_a_smaller_delta():
    k, d, eps = 3, 2, 12.0
    size = partial(theory.sketch_size, k, d, bandwidth=1.0, diameter=100, delta=0.3)
    with pytest.raises(ValueError, match="delta"):
        size()
    m = size(separation=eps).n_frequencies
    c = (2 * k - 1) * 12 / (16 * (2 * 2980 - 1))  # the largest j with 4 sqrt(ln(e j)) <= 12
    tau, C0 = 0.3 * (1 - c) - 4 * c, 7 * 3**0.5 * eps**2
    C = 6144 * 27 * 3**0.5 * eps**2 * (2 * d**1.5 + m**0.5 * tau**1.5) * k * 101
    v = 512 * k**2 * ((C0 / tau) ** 2 + C0 / tau / 3)
    assert 12 * math.exp(-m / v) * (1 + C / tau) ** (3 * d + 2) == pytest.approx(0.1)


def test_the_sketch_size_of_diracs_ignores_the_units():
    sizes = [theory.sketch_size(2, 3, bandwidth=s, diameter=40 * s) for s in (1e-3, 1e3)]
    assert sizes[0].n_frequencies == pytest.approx(sizes[1].n_frequencies, rel=1e-9)


SMALL = {"n_components": 5, "bandwidth": 1, "separation": 4, "radius": 5}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.rip_constant(np.ones(3), **SMALL), "raise radius"),
        (lambda: theory.rip_constant(np.ones(2), weights=[1, 0], **SMALL), "positive"),
        (lambda: theory.sketch_size(3, 2, bandwidth=1, diameter=9, delta=0.1), "delta"),
        (lambda: theory.sketch_size(3, 2, bandwidth=1, diameter=9, separation=2), "lower the"),
        (lambda: theory.coherence(1, n_components=2, bandwidth=1, family="t"), "family"),
        (lambda: theory.separation([[0, 1], [1, 1]], covariance=[1, -1]), "positive definite"),
        (lambda: theory.mixture_mmd(([1], [[0]]), ([1], [[0, 1]]), bandwidth=1), "1 columns"),
        (lambda: theory.mixture_mmd(([-1], [[0]]), ([1], [[0]]), bandwidth=1), "non-negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

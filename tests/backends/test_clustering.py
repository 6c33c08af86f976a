"""The steps of k-means, decoding and EM on every back end, against dense NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import streamrff as sr
from streamrff.methods.cluster.decoder.fit import observe
from streamrff.methods.cluster.mixture import Mixture


@pytest.fixture
def clustered():
    """Rows in order of five clusters, of which one is empty and one has a single row."""
    rng, starts = np.random.default_rng(0), np.array([0, 300, 300, 301, 340, 500])
    X = rng.normal(size=(600, 3)) * [3, 1, 1] + 50
    rows, weight, factor = rng.permutation(600)[:500], rng.uniform(0.5, 2, 600), np.full(600, 2.0)
    origins = 2 * X[rows[starts[:-1]]] + 0.3
    for i in (0, 3, 4):
        own = rows[starts[i] : starts[i + 1]]
        origins[i] = 2 * np.average(X[own], 0, weight[own])
    return (X, factor, weight), (rows, starts, origins, np.full(3, 0.5))


def test_rows_move_by_hartigans_rule(backend, clustered):
    (X, _, weight), (rows, starts, origins, _) = clustered
    own, mass = np.repeat(range(5), np.diff(starts)), np.array([400.0, 0, 1, 50, 200])
    neighbors = (np.arange(5)[:, None] + np.arange(5)) % 5
    labels, cost, gain = backend.points(*clustered[0]).reassign(
        *clustered[1], neighbors=neighbors, mass=mass
    )
    squares, w = cdist(X[rows], origins / 2, "sqeuclidean"), weight[rows]
    shares = np.minimum(w[:, None] / mass.clip(1e-9), 1 / 12)
    prices = np.where(own[:, None] == range(5), squares / (1 - shares), squares * (1 - shares))
    np.testing.assert_array_equal(labels, prices.argmin(axis=1))
    assert cost == pytest.approx(w @ squares[range(500), own], 1e-5)
    assert gain == pytest.approx(w @ (prices[range(500), own] - prices.min(axis=1)), 1e-4)


def test_a_cut_gains_what_it_says_and_nearly_the_most(backend, clustered):
    (X, _, weight), (rows, starts, _, _) = clustered
    beyond, gains = backend.points(*clustered[0]).bisect(*clustered[1])

    def cost(some):
        return weight[some] @ ((X[some] - np.average(X[some], 0, weight[some])) ** 2).sum(axis=1)

    assert not gains[1:3].any() and not beyond[300]
    for i in (0, 3, 4):
        own, far = rows[starts[i] : starts[i + 1]], beyond[starts[i] : starts[i + 1]]
        assert gains[i] == pytest.approx(cost(own) - cost(own[far]) - cost(own[~far]), 1e-4)
        along = own[np.argsort(X[own, 0])]
        least = min(cost(along[:j]) + cost(along[j:]) for j in range(1, len(own)))
        assert gains[i] > 0.98 * (cost(own) - least)


def mixture(shape, rng):
    roots = rng.uniform(0.3, 1, (4, 3, 3) if shape == "full" else (4, 3)) * (
        np.eye(3) + 0.2 if shape == "full" else 1
    )
    return Mixture(shape, rng.dirichlet(np.ones(4)), rng.normal(size=(4, 3)), roots)


@pytest.mark.parametrize("shape", ["diag", "full"])
def test_a_mixtures_sketch_and_its_slopes(backend, shape):
    rng = np.random.default_rng(0)
    W, own = rng.normal(size=(200, 3)), mixture(shape, rng)
    z = np.exp(1j * rng.normal(size=(50, 3)) @ W.T).mean(axis=0)
    observed = observe(shape, W, z, -np.full(3, 4), np.full(3, 4))
    atoms = np.exp(1j * own.means @ W.T - np.einsum("ji,kil,jl->kj", W, own.covariances, W) / 2)
    found = observed.atoms(own)[:, :, :200]
    np.testing.assert_allclose(found[:, 0] + 1j * found[:, 1], atoms, atol=1e-5)
    pull = observed.precision.ravel()[:200] * (residual := own.weights @ atoms - z)
    turned, quadratics = pull.conj() * atoms, observed.by_row[1].reshape(256, -1)[:200]
    scores, slopes = (pull.conj() * (atoms - z)).real.sum(axis=1), -turned.imag @ W / (2 * np.pi)
    expected = (pull.conj() @ residual).real, scores, slopes, -turned.real @ quadratics
    tiled = np.pad([pull.real, pull.imag], ((0, 0), (0, 56))).astype("f4").reshape(2, 2, -1)
    got = *observed.misfit(own), *observed.prepared.correlate(*observed.arguments(own), tiled)
    for one, truth in zip(got, (*expected, scores, slopes), strict=True):
        np.testing.assert_allclose(one, truth, atol=1e-4 * np.abs(truth).max())


@pytest.mark.parametrize("shape", ["diag", "full"])
def test_the_sums_of_a_step_of_em(backend, shape):
    rng = np.random.default_rng(0)
    X, weight, own = rng.normal(size=(300, 3)), rng.random(300), mixture(shape, rng)
    laws = map(multivariate_normal, own.means, own.covariances)
    joint = np.array([law.logpdf(X) for law in laws]) + np.log(own.weights)[:, None]
    mass, U = weight * np.exp(joint - logsumexp(joint, axis=0)), X - own.means[:, None]
    second = np.einsum("kn,kni,knj->kij" if shape == "full" else "kn,kni,kni->ki", mass, U, U)
    expected = (
        weight @ logsumexp(joint, axis=0),
        mass.sum(axis=1),
        np.einsum("kn,kni->ki", mass, U),
        second,
    )
    for found, truth in zip(backend.mixture_sums(X, weight, own.gaussians), expected, strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-3)


def test_a_sketch_is_decoded_on_the_device(gpu, uploads):
    rng = np.random.default_rng(0)
    X = 8 * np.eye(3)[rng.integers(3, size=3000)] + rng.normal(size=(3000, 3))
    sketch = sr.sketch(X, max_clusters=3, random_state=0)
    found = sr.CompressiveKMeans(3, random_state=0, device=gpu).fit(sketch).cluster_centers_
    assert len(uploads) > 100
    assert cdist(8 * np.eye(3), found).min(axis=1).max() < 0.2


def test_large_steps_of_k_means_and_em_go_to_the_device(gpu, uploads):
    from streamrff.engine.workers import DaskWorkers
    from streamrff.methods.cluster.mixture_em import Family, expectation_maximization
    from streamrff.methods.cluster.partition import Partition, WeightedPoints

    rng = np.random.default_rng(0)
    X = rng.normal(size=(66_000, 96)) + 3 * rng.integers(2, size=(66_000, 1))
    points, results = WeightedPoints.of(X, np.ones(len(X))), []
    start = Mixture("diag", np.full(16, 1 / 16), X[:16], np.ones((16, 96)))
    for workers in (None, DaskWorkers(gpu)):
        partition = Partition(points, X[:40].copy())
        partition.add(np.arange(len(X)))
        partition.workers, before = workers, len(uploads)
        gains = partition.step(), partition.split(5), partition.step(), partition.cost
        assert (len(uploads) > before) == (workers is not None)
        steps = {"tolerance": 0, "max_steps": 1, "workers": workers}
        results.append(
            [*gains, expectation_maximization(points, start, Family("diag"), **steps)[1]]
        )
    np.testing.assert_allclose(*results, rtol=1e-2)

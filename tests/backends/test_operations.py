"""Every operation of every back end, against dense NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streamrff.core.maps.fourier import FourierMap
from streamrff.core.scaling import Scaling
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.geometry import Geometry
from tests.backends.maps import MAPS, fourier


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def check_operations(backend, features, X, Z, dtype, tolerance, rng):
    (n, size), batched = Z.shape, features.on(backend)
    weight, y = rng.uniform(0.1, 1, n), rng.normal(size=(n, 2))
    root, shift = np.sqrt(weight), rng.normal(0, 0.1, size).astype(dtype)
    V = root[:, None] * (Z - shift)

    batched.write(X, out := np.full((n, size + 1), 7, dtype))
    close(out, np.c_[Z, np.full(n, 7)], tolerance / 7)
    for count in (1, 3, 9):  # fused, and not
        basis = rng.normal(size=(size, count)).astype(dtype)
        scale = tolerance * np.sqrt(size) / np.abs(Z @ basis).max()
        close(features.project(X, basis), Z @ basis, scale)
        scores, total = batched.sum_residuals(X, basis, y[:, :1], weight)
        close(scores, Z @ basis, scale)
        close(total, (weight * (y[:, 0] - Z @ basis[:, 0]))[None] @ Z, 3 * scale)
        total = batched.pull_back(X, basis, lambda i, s: 1e60 * y[i] * np.cbrt(s[:, :1] ** 3))[1]
        close(total, 1e60 * (y * (Z @ basis[:, :1])).T @ Z, 3 * scale)
    close(features.project(X, basis[:, 0]), Z @ basis[:, 0], 10 * scale)

    U = np.c_[V, root[:, None] * y, root]
    close(batched.gram(X, shift, root, y), np.triu(U.T @ U), tolerance)
    vectors = rng.normal(size=(5, size))
    products, sums, squares = batched.gram_products(X, shift, root, vectors)
    close(products, vectors @ V.T @ V, tolerance)
    close(sums, root @ V, tolerance)
    close(squares, np.square(V).sum(), tolerance)
    chosen = np.arange(0, size, 3)
    sums = np.ones((len(chosen), size), dtype), np.ones(size)
    batched.add_gram_columns(X, shift, root, chosen, sums)
    close(sums[0], 1 + V[:, chosen].T @ V, tolerance)
    close(sums[1], 1 + np.square(V).sum(axis=0), tolerance)
    mean, cross = X.mean(axis=0, dtype=float), np.ones((X.shape[1], size))
    close(batched.add_cross(X, shift, weight, mean, cross), root @ V, tolerance)
    close(cross, 1 + (root[:, None] * (X - mean)).T @ V, tolerance)

    lower, gains = np.tril(rng.normal(size=(size, size))), rng.uniform(size=(size, 2))
    expected = np.square((Z - shift) @ lower.T).sum(axis=1, keepdims=True)
    close(batched.leverages(X, shift, lower, None), expected, tolerance)
    close(batched.leverages(X, shift, lower, gains), ((Z - shift) @ lower) ** 2 @ gains, tolerance)
    if isinstance(features, FourierMap) and (m := len(features.amplitudes)):
        expected = weight @ (Z[:, :m] + 1j * Z[:, m : 2 * m]) / features.amplitudes
        close(features.sum_phasors(X, 1e-60 * weight, dtype), 1e-60 * expected, tolerance)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MAPS)
def test_the_operations_on_features_equal_their_formulas(backend, name, dtype):
    rng = np.random.default_rng(0)
    tolerance = 2e-5 if dtype == "float32" or name.startswith("learnt") else 1e-9
    check_operations(backend, *MAPS[name](rng, 301), dtype, tolerance, rng)


@pytest.mark.parametrize("n", [1, 2500])
@pytest.mark.parametrize("name", ["far rows", "learnt"])
def test_no_result_depends_on_where_the_tiles_end(backend, name, n, monkeypatch):
    if hasattr(backend, "device"):
        monkeypatch.setattr("streamrff.backends.gpu.device.DEVICE_TILE_BYTES", 2**21)
    rng = np.random.default_rng(n)
    check_operations(backend, *MAPS[name](rng, n), "float32", 2e-5, rng)


@pytest.mark.parametrize("seed", range(4))
def test_random_shapes_give_the_formulas(backend, seed):
    rng = np.random.default_rng(seed)
    n, d, m = (int(rng.integers(2, most)) for most in (2200, 70, 450))
    check_operations(backend, *fourier(rng, n, d, m), "float32", 2e-5, rng)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_column_moments_keep_their_digits_far_from_zero(backend, dtype):
    rng = np.random.default_rng(0)
    offset = 1.7e9 if dtype == "float64" else 1e4
    X, weight = (offset + rng.normal(size=(999, 3))).astype(dtype), 10 ** rng.uniform(-8, 8, 999)
    near = X.astype(float) - offset
    mean = np.average(near, axis=0, weights=weight)
    found = backend.column_moments(X, weight)
    np.testing.assert_allclose(found[0], offset + mean, rtol=1e-15)
    np.testing.assert_allclose(found[1], weight @ (near - mean) ** 2, rtol=1e-9)
    np.testing.assert_array_equal(found[2:], [X.min(axis=0), X.max(axis=0)])


def test_no_rows_give_no_scores(backend):
    features, X, _ = fourier(np.random.default_rng(0), 0)
    assert features.project(X, np.ones((300, 2), "float32")).shape == (0, 2)
    assert features(X).shape == (0, 300)


@pytest.mark.parametrize("cosine", [False, True])
@pytest.mark.parametrize(("k", "d"), [(1, 1), (20, 16), (300, 3), (300, 70)])
def test_labels_and_sums_by_centre_are_those_of_float64(backend, k, d, cosine):
    rng = np.random.default_rng(k)
    origin = np.zeros(d) if cosine else np.full(d, 1e6)
    metric = Geometry(Scaling(origin, np.ones(d) if cosine else rng.uniform(1, 2, d)), cosine)
    rows = origin + rng.normal(size=(1500, d))
    points = metric(rows[:k])
    # Rows so near a border that 16 bits, or 32, cannot tell their side; and one that overflows.
    U = metric(rows)
    first, second = np.argsort(cdist(U, points), axis=1)[:600, [0, -1 if k == 1 else 1]].T
    side = rng.choice([-1, 1], (600, 1)) * 10 ** rng.uniform(-8, -3, (600, 1))
    rows[:600] = metric.restore((0.5 + side) * points[first] + (0.5 - side) * points[second])
    rows[-1] += 1e6 * rng.normal(size=d)
    squares, weight = cdist(U := metric(rows), points, "sqeuclidean"), rng.uniform(size=1500)
    limits, sums = np.full(k, np.median(squares.min(axis=1)) * 1.001), np.ones((2, k, d))

    labels, distances = Centers(metric, points).nearest(rows, None, weight, tuple(sums), limits)
    np.testing.assert_array_equal(labels, squares.argmin(axis=1))
    np.testing.assert_allclose(distances, squares.min(axis=1), rtol=1e-9, atol=1e-18)
    for total, own in zip(sums, (distances <= limits[0], distances > limits[0]), strict=True):
        expected = 1 + (np.eye(k)[labels] * (weight * own)[:, None]).T @ U
        np.testing.assert_allclose(total, expected, rtol=1e-9, atol=1e-9)


def test_a_search_leaves_few_ordinary_rows_in_doubt(backend):
    rng = np.random.default_rng(0)
    X, centers = rng.uniform(-1, 1, (2, 1000, 64))
    search = backend.search(np.zeros(64), np.ones(64), centers)
    labels, doubtful = search.nearest(X, np.ones(1000), np.arange(0, 1000, 2))
    assert doubtful.mean() < 0.01
    np.testing.assert_array_equal(labels[~doubtful], cdist(X[::2], centers).argmin(1)[~doubtful])


def test_factorisations_restore_their_matrix(backend):
    root = np.random.default_rng(0).normal(size=(40, 60))
    matrix = root @ root.T
    values, vectors = backend.eigh(matrix)
    assert (np.diff(values) > 0).all()
    close(vectors * values @ vectors.T, matrix, 1e-12)
    inverse = matrix.copy()
    assert backend.invert_cholesky(inverse)
    close(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), 1e-12)
    assert not backend.invert_cholesky(matrix - 1.01 * values[0] * np.eye(40))

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from sklearn.gaussian_process.kernels import Matern as ExactMatern
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel

from streamrff.core.kernels import Gaussian, Laplacian, Linear, Matern
from streamrff.core.saved import SCHEMAS

X, Y = np.random.default_rng(0).normal(size=(2, 20, 3))


def test_gaussian_and_laplacian_match_scikit_learn():
    np.testing.assert_allclose(Gaussian(1.5)(X, Y), rbf_kernel(X, Y, gamma=0.5 / 1.5**2))
    np.testing.assert_allclose(Laplacian(1.5)(X, Y), laplacian_kernel(X, Y, gamma=1 / 1.5))


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 7.3, 60.0])
def test_matern_matches_scikit_learn(nu):
    sigma = [0.7, 1.0, 3.0]
    np.testing.assert_allclose(Matern(sigma, nu)(X, Y), ExactMatern(sigma, nu=nu)(X, Y), atol=1e-7)
    np.testing.assert_array_equal(np.diag(Matern(sigma, nu)(X)), 1)


def test_a_very_smooth_matern_is_the_gaussian():
    np.testing.assert_allclose(Matern(1.0, 1e5)(X, Y), Gaussian(1.0)(X, Y), atol=1e-4)


@pytest.mark.parametrize("kernel", [Gaussian(0.6), Laplacian(0.6), Matern(0.6, 0.8)])
def test_the_density_is_the_fourier_transform_of_the_kernel(kernel):
    half, _ = integrate.quad(lambda w: kernel.density([[w]])[0], 0, np.inf, weight="cos", wvar=0.9)
    assert 2 * half == pytest.approx(kernel([[0.0]], [[0.9]])[0, 0], abs=1e-6)


def test_sums_scale_and_pick_columns_by_name_or_position():
    kernel = Gaussian(2.0) + 0.5 * Laplacian(1.0, columns=["c", 0]) + Linear(columns="b") * 3
    expected = (
        rbf_kernel(X, Y, gamma=1 / 8)
        + 0.5 * laplacian_kernel(X[:, [2, 0]], Y[:, [2, 0]], gamma=1)
        + 3 * np.outer(X[:, 1], Y[:, 1])
    )
    left, right = (pd.DataFrame(part, columns=list("abc")) for part in (X, Y))
    np.testing.assert_allclose(kernel(left, right), expected)
    np.testing.assert_allclose(SCHEMAS.rebuild(*SCHEMAS.flatten(kernel))(left, right), expected)


def test_kernels_compare_by_value_and_print_briefly():
    kernel = Gaussian([1 / 3, 2]) + 0.5 * Matern(columns="a")
    assert (
        repr(kernel)
        == "Gaussian(bandwidth=[0.3333, 2]) + Matern(nu=1.5, columns=['a'], variance=0.5)"
    )
    assert (
        kernel
        == SCHEMAS.rebuild(*SCHEMAS.flatten(kernel))
        != Gaussian([0.3333, 2]) + kernel.parts[1]
    )


@given(st.floats(0.05, 200), st.floats(0.05, 20))
def test_every_matern_is_positive_definite(nu, bandwidth):
    assert np.linalg.eigvalsh(Matern(bandwidth, nu)(X)).min() > -1e-7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(-1), "bandwidth must be"),
        (lambda: Gaussian("wide"), "bandwidth must be"),
        (lambda: Gaussian([1, np.nan]), "bandwidth must be"),
        (lambda: Matern(nu=0), "nu must be"),
        (lambda: -1 * Gaussian(1), "variance must be"),
        (lambda: Linear(columns=[]), "columns must"),
        (lambda: Gaussian()(X), "only a fit can choose"),
        (lambda: Gaussian([1, 2])(X), "2 values but the kernel sees 3"),
        (lambda: Gaussian(1, columns=[3])(X), "column 3"),
        (lambda: Gaussian(1, columns=[2, -1])(X), "twice"),
        (lambda: Gaussian(1, columns=["a"])(X), "no column names"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

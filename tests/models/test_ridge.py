"""The direct solver at fixed kernels, against dense algebra and scikit-learn."""

import warnings

import dask.array as da
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.kernel_ridge import KernelRidge as ExactRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score

import streamrff as sr


def rows(n, d=2, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, d))
    return X, np.sin(2 * X[:, 0]) * np.cos(X[:, -1]) + X[:, 0] + noise * rng.normal(size=n)


def model(**settings):
    fixed = {"bandwidth": 0.8, "n_features": 64, "standardize": False, "random_state": 0}
    return sr.KernelRidge(**fixed | settings)


def features(fitted, X):
    return fitted._setup.design.features(X)


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0.3, [0.01, 2.0]])
def test_it_is_weighted_ridge_on_its_features(n, intercept, alpha):
    (X, y), new = rows(n), rows(20, seed=1)[0]
    Y, weight = np.column_stack([y, 5 - X[:, 1] ** 2]), np.random.default_rng(2).uniform(0.1, 5, n)
    ours = model(alpha=alpha, fit_intercept=intercept).fit(X, Y, weight)
    theirs = Ridge(np.array(alpha) if np.ndim(alpha) else alpha, fit_intercept=intercept)
    theirs.fit(features(ours, X), Y, weight)
    np.testing.assert_allclose(ours.predict(new), theirs.predict(features(ours, new)), atol=1e-8)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert ours.n_passes_ == 1


def test_it_converges_to_exact_kernel_ridge_for_a_sum_of_kernels():
    (X, y), new = rows(200, 4), rows(100, 4, seed=1)[0]
    kernel = sr.Gaussian(2.0) + 0.3 * sr.Matern(1.0, 2.5, columns=[0]) + sr.Linear(columns=[1])
    centred = X - X.mean(axis=0), new - X.mean(axis=0)
    exact = ExactRidge(alpha=1.0, kernel="precomputed").fit(kernel(centred[0]), y)
    expected = exact.predict(kernel(centred[1], centred[0]))
    fits = (model(kernel=kernel, alpha=1.0, n_features=n, fit_intercept=False) for n in (64, 2048))
    coarse, fine = (np.std(fit.fit(X, y).predict(new) - expected) for fit in fits)
    assert fine < 0.02
    assert fine < coarse / 4


@pytest.mark.parametrize("n", [60, 600])
def test_each_target_gets_the_alpha_of_least_gcv(n):
    X, y = rows(n, noise=0.05)
    Y = np.column_stack([y, y + np.random.default_rng(3).normal(size=n)])
    fitted = model().fit(X, Y)
    Z = features(fitted, X)
    Z -= Z.mean(axis=0)

    def gcv(alpha):
        hat = Z @ np.linalg.solve(Z.T @ Z + alpha * np.eye(64), Z.T) + 1 / n
        return np.mean((Y - hat @ Y) ** 2, axis=0) / (1 - np.trace(hat) / n) ** 2

    best = np.min([gcv(alpha) for alpha in np.logspace(-6, 2, 60)], axis=0)
    assert all(gcv(alpha)[i] <= 1.02 * best[i] for i, alpha in enumerate(fitted.alpha_))
    assert fitted.alpha_[1] > 10 * fitted.alpha_[0]


def test_the_validation_scores_are_leave_one_out():
    X, y = rows(90)
    fitted, Z = (fit := model(alpha=0.1).fit(X, y)), features(fit, X)

    def left_out(estimator, A):
        others = (np.arange(90) != i for i in range(90))
        return r2_score(y, [estimator.fit(A[o], y[o]).predict(A[~o])[0] for o in others])

    assert fitted.validation_score_ == pytest.approx(left_out(Ridge(0.1), Z))
    assert fitted.linear_validation_score_ == pytest.approx(
        left_out(LinearRegression(), X), abs=0.005
    )


def test_the_standard_deviation_is_that_of_a_gaussian_process():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-2, 2, (300, 1)), np.linspace(-4, 4, 50)[:, None]
    y = rng.multivariate_normal(np.zeros(300), RBF(0.4)(X) + 0.04 * np.eye(300))
    exact = GaussianProcessRegressor(RBF(0.4) + WhiteKernel(0.04), optimizer=None).fit(X, y)
    ours = model(
        bandwidth=0.4, alpha=0.04, n_features=2048, sampling="box", fit_intercept=False
    ).fit(X, y)
    (mean, std), expected = ours.predict(new, return_std=True), exact.predict(new, return_std=True)
    np.testing.assert_allclose(mean, expected[0], atol=0.03)
    np.testing.assert_allclose(std, expected[1], rtol=0.1)


def test_intervals_cover_each_of_several_targets_lazily():
    (X, y), (new, truth) = rows(3000), rows(3000, seed=1)
    rng = np.random.default_rng(4)
    Y, truth = (np.column_stack([t, 100 * t + 80 * rng.normal(size=3000)]) for t in (y, truth))
    mean, std = model(n_features=128).fit(X, Y).predict(da.from_array(new, 1000), return_std=True)
    assert isinstance(std, da.Array)
    np.testing.assert_allclose((abs(mean - truth) < 1.96 * std).mean(axis=0), 0.95, atol=0.015)


def test_the_score_is_scikit_learns_r2():
    X, y = rows(400)
    Y, weight = np.column_stack([y, y**2]), np.arange(400.0)
    fitted = model().fit(X[:50], Y[:50])
    expected = r2_score(Y, fitted.predict(X), sample_weight=weight)
    assert fitted.score(da.from_array(X, 77), Y, weight) == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [1e-9, "auto"])
@pytest.mark.slow
def test_auto_precision_gives_the_float64_answer_where_float32_fails(alpha):
    (X, y), (new, truth) = rows(8000, 4, noise=0), rows(500, 4, noise=0, seed=1)

    def error(precision):
        fitted = model(bandwidth=6.0, n_features=512, alpha=alpha, precision=precision).fit(X, y)
        return np.std(fitted.predict(new) - truth)

    with pytest.warns(UserWarning, match="precision='float64'"):
        single = error("float32")
    assert error("auto") == pytest.approx(error("float64"), rel=1e-3)
    assert error("auto") < single / 2


def test_a_float32_pass_that_fails_its_check_is_redone_and_can_still_be_merged():
    X, y = rows(8000, 4, noise=0)
    first = model(bandwidth=6.0, alpha=10.0).fit(X, y)
    second = model(alpha=1e-9).fit(X, y, like=first)
    exact = model(alpha=1e-9, precision="float64").fit(X, y, like=first)
    assert (first.n_passes_, second.n_passes_, exact.n_passes_) == (1, 2, 1)
    np.testing.assert_allclose(second.predict(X[:50]), exact.predict(X[:50]), atol=1e-6)
    assert sr.merge([first, second]).n_samples_seen_ == 16000


@pytest.mark.parametrize("n", [20, 500])
@pytest.mark.parametrize("alpha", [0, 1e-10])
def test_a_singular_gram_matrix_still_gives_a_fit(n, alpha):
    X, y = rows(n, 1, noise=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = model(alpha=alpha, sampling="iid").fit(X, y)
    Z = features(fitted, X)
    left, sizes, _ = np.linalg.svd(Z - Z.mean(axis=0), full_matrices=False)
    expected = y.mean() + left @ (sizes**2 / (sizes**2 + fitted.alpha_) * (left.T @ (y - y.mean())))
    np.testing.assert_allclose(fitted.predict(X), expected, atol=1e-3)
    assert fitted.alpha_ < 1e-9
    assert (fitted.alpha_ > alpha) == any("was used" in str(w.message) for w in caught)


@pytest.mark.slow
def test_the_solve_runs_on_the_scheduler(client):
    X, y = rows(3000)
    remote = model().fit(da.from_array(X, 700), y)
    assert remote.solved_on_ == "scheduler"
    assert r2_score(y, remote.predict(X)) > 0.98


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": "best"}, "alpha must be"),
        ({"alpha": [1, 2]}, "2 values, but there are 1"),
        ({"n_features": 7}, "even number"),
        ({"solver": "lsqr"}, "solver must be"),
        ({"precision": 32}, "precision must be"),
        ({"sampling": "sobol"}, "sampling must be"),
        ({"tol": 2}, "tol must be"),
        ({"kernel": "matern", "nu": -1}, "nu must be"),
        ({"bandwidth": [1, 2, 3]}, "3 values but the kernel sees 2"),
        ({"kernel": sr.Gaussian(columns=["x"])}, "no column names"),
        ({"n_features": 500_000, "solver": "direct"}, r"needs .* n_features=\d+ would fit"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        model(**settings).fit(*rows(20))


def test_the_importances_of_many_columns_are_their_shares_of_the_variance():
    X, slopes = np.random.default_rng(0).normal(size=(3000, 140)), np.array([3.0, 2.0, 1.0])
    kernel = sr.Gaussian(50.0) + sr.Linear()
    fitted = sr.KernelRidge(kernel=kernel, alpha=1.0, n_features=64, random_state=0)
    found = fitted.fit(X, X[:, :3] @ slopes).feature_importances_
    np.testing.assert_allclose(found[:3], slopes**2 / (slopes @ slopes), atol=0.05)
    assert found[3:].sum() < 0.01


def test_a_tuned_kernel_prints_its_bandwidth():
    fitted = sr.KernelRidge(kernel="gaussian", n_features=32, random_state=0).fit(*rows(100, 1))
    assert str(fitted.tuning_).startswith(f"Gaussian kernel, bandwidth {fitted.bandwidth_:.3g}")


def test_batches_get_the_deviations_and_the_intervals_of_their_rows():
    X, y = rows(300)
    fitted = model().fit(X, y)
    for call in (lambda X: fitted.predict(X, return_std=True), fitted.predict_interval):
        np.testing.assert_allclose(np.hstack([*call(iter(np.split(X, 3)))]), call(X), 1e-6, 1e-9)

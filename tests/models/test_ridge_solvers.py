"""Conjugate gradients and the grid, against the direct solver and exact kernel ridge."""

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge as ExactRidge
from sklearn.metrics import r2_score

import streamrff as sr
from streamrff.methods.ridge.solvers import toeplitz_system
from streamrff.methods.ridge.solvers.iteration import Stop
from tests.models.test_ridge import model, rows


@pytest.mark.parametrize("intercept", [True, False])
def test_cg_agrees_with_the_direct_solve(intercept):
    (X, y), (new, truth) = rows(30_000, 4), rows(3000, 4, seed=1)
    Y, weight = (
        np.column_stack([y, 1e4 * X[:, 1] ** 2]),
        np.random.default_rng(0).uniform(0, 2, len(y)),
    )
    settings = {
        "bandwidth": 1.5,
        "n_features": 256,
        "alpha": [0.1, 1.0],
        "fit_intercept": intercept,
    }
    cg, direct = (model(solver=s, **settings).fit(X, Y, weight) for s in ("cg", "direct"))
    errors = np.std(direct.predict(new) - np.column_stack([truth, 1e4 * new[:, 1] ** 2]), axis=0)
    assert (np.std(cg.predict(new) - direct.predict(new), axis=0) < 0.01 * errors).all()
    assert cg.validation_score_ == pytest.approx(direct.validation_score_, abs=0.002)
    assert direct.n_passes_ == 1


def test_n_passes_counts_every_read():
    (X, y), reads = rows(20_000), []

    def count(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(X, (5000, 2)).map_blocks(count, meta=X[:0])
    with dask.config.set(scheduler="threads"):
        fitted = model(solver="cg").fit(lazy, y)
    assert sum(reads) == len(X) * fitted.n_passes_
    assert 2 < fitted.n_passes_ < 15


@pytest.mark.slow
def test_auto_turns_to_cg_and_some_gram_columns_when_the_gram_matrix_does_not_fit():
    (X, y), (new, truth) = rows(1500, 4), rows(1000, 4, seed=1)
    direct = model(n_features=4000, alpha=0.1, bandwidth=1.5).fit(X, y)
    limit = int((psutil.Process().memory_info().rss + 300e6) / 0.6)
    with dask.config.set({"streamrff.memory-limit": limit}):
        cg = model(n_features=4000, alpha=0.1, bandwidth=1.5).fit(X, y)
    assert (direct.solver_, cg.solver_) == ("direct", "cg")
    error = np.std(direct.predict(new) - truth)
    assert np.std(cg.predict(new) - direct.predict(new)) < 0.02 * error
    assert cg.n_passes_ < 40


def test_what_a_solver_cannot_do_is_a_clear_error():
    X, y = rows(100)
    cg = model(solver="cg").fit(X, y)
    for call in (
        lambda: model(solver="cg").partial_fit(X, y),
        lambda: model(solver="cg").fit(iter([(X, y)])),
        lambda: cg.partial_fit(X, y),
        lambda: sr.merge([cg, cg]),
    ):
        with pytest.raises(ValueError, match="cannot take batches or be merged"):
            call()
    with pytest.raises(ValueError, match="return_std needs"):
        cg.predict(X, return_std=True)
    with pytest.raises(ValueError, match="at most 3 columns"):
        model(sampling="grid").fit(*rows(50, 4))
    with pytest.raises(ValueError, match="Linear term"):
        model(sampling="grid", kernel=sr.Gaussian() + sr.Linear()).fit(X, y)
    with pytest.raises(ValueError, match="too narrow"):
        model(sampling="grid", bandwidth=1e-5, alpha=1).fit(X, y)


@pytest.mark.parametrize(("d", "bandwidth"), [(1, 0.05), (2, 0.8), (2, 0.12), (3, 1.0)])
def test_the_grid_equals_exact_kernel_ridge_even_far_from_the_rows(d, bandwidth):
    X, y = rows(400, d)
    weight = np.random.default_rng(1).uniform(0.2, 3, 400)
    new = np.random.default_rng(2).normal(size=(300, d)) * np.geomspace(1, 40, 300)[:, None]
    ours = model(sampling="grid", bandwidth=bandwidth, alpha=0.05, fit_intercept=False)
    exact = ExactRidge(kernel="rbf", gamma=0.5 / bandwidth**2, alpha=0.05).fit(X, y, weight)
    np.testing.assert_allclose(ours.fit(X, y, weight).predict(new), exact.predict(new), atol=1e-4)
    assert ours.n_passes_ == 1


def test_a_matern_grid_with_an_intercept_is_close_to_ordinary_kriging():
    (X, y), new = rows(300), rows(200, seed=1)[0]
    y, kernel = y + 1000, Matern(1.0, nu=1.5)
    system = np.block([[kernel(X) + 0.05 * np.eye(300), np.ones((300, 1))], [np.ones(300), 0]])
    weights = np.linalg.solve(system, np.append(y, 0))
    ours = model(sampling="grid", kernel="matern", bandwidth=1.0, alpha=0.05, tol=1e-4).fit(X, y)
    np.testing.assert_allclose(
        ours.predict(new), kernel(new, X) @ weights[:-1] + weights[-1], atol=2e-3
    )


@pytest.mark.slow
def test_a_self_tuned_grid_reaches_the_noise():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (24_000, 2)) * [1, 1000]
    truth = np.sin(60 * X[:, 0]) * np.cos(0.04 * X[:, 1])
    y = truth + 0.1 * rng.normal(size=len(X))
    fitted = sr.KernelRidge(sampling="grid", random_state=0).fit(X[:20_000], y[:20_000])
    assert np.std(fitted.predict(X[20_000:]) - truth[20_000:]) < 0.03
    assert fitted.validation_score_ == pytest.approx(r2_score(y, truth), abs=0.01)
    assert fitted.feature_importances_.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_grid_does_not_swing_about_a_step_with_no_noise():
    X = np.random.default_rng(0).normal(size=(4000, 2))
    y = 1.0 * (np.hypot(*X.T) < 1)
    kernel = sr.Matern(bandwidth=1.0, nu=0.5)
    grid = sr.KernelRidge(kernel=kernel, sampling="grid", random_state=0).fit(X[:1500], y[:1500])
    exact = ExactRidge(alpha=1e-8, kernel=Matern(nu=0.5)).fit(X[:1500], y[:1500])
    ours, best = (np.std(each.predict(X[1500:]) - y[1500:]) for each in (grid, exact))
    assert ours < 1.1 * best


def test_grids_merge_and_take_batches_and_rows_outside_never_wrap(tmp_path):
    X, y = rows(600)
    X[:4] = [[-2, -2], [2, 2], [-2, 2], [2, -2]]
    settings = {"sampling": "grid", "alpha": 0.1, "tol": 1e-5}
    whole, first = model(**settings).fit(X, y), model(**settings).fit(X[:300], y[:300])
    second = model(**settings).fit(X[300:], y[300:], like=first)
    first.save(tmp_path / "grid.zarr")
    fed = sr.load(tmp_path / "grid.zarr").partial_fit(X[300:], y[300:])
    for other in (sr.merge([first, second]), fed):
        np.testing.assert_allclose(other.predict(X), whole.predict(X), atol=1e-7)

    period = 2 * np.pi * first._setup.design.features.scaling.scale
    with pytest.warns(UserWarning, match="far from the model's|outside its range"):
        fed.partial_fit(X[:300] + period, y[:300] + 3)
    np.testing.assert_allclose(fed.predict(X), whole.predict(X), atol=1e-7)
    assert fed.score(X[300:] + period, y[300:] + 3) > whole.score(X, y) - 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [sr.KernelRidge, sr.KernelRidgeClassifier])
def test_a_grid_uses_the_batches_that_lie_beside_it(kind, tmp_path):
    rng = np.random.default_rng(0)
    X, test = np.sort(rng.uniform(0, 9, (900, 1)), axis=0), rng.uniform(0, 9, (900, 1))
    y, truth = (np.sin(3 * x[:, 0]) for x in (X, test))
    if kind is sr.KernelRidgeClassifier:
        y, truth = (np.where(x[:, 0] > 8, 2, v > 0) for x, v in ((X, y), (test, truth)))
    settings = {"bandwidth": 0.3, "alpha": 0.01, "standardize": False, "n_features": 256}
    fitted = kind(sampling="grid", random_state=0, **settings).fit(X[:300], y[:300])
    for part in (slice(300, 600), slice(600, None)):
        fitted.partial_fit(X[part], y[part]).save(tmp_path / "grid")
        fitted = sr.load(tmp_path / "grid")
    assert fitted.score(test, truth) > 0.97
    assert fitted.validation_score_ > 0.97


def test_a_grid_solve_that_stops_short_raises_alpha_or_refuses_a_given_one(monkeypatch):
    # With the real limits, a solve fails only after thousands of steps on a large grid.
    monkeypatch.setattr(toeplitz_system, "DENSE_MODES", 10)
    X = np.random.default_rng(0).normal(size=(400, 1))
    y, settings = np.sin(9 * X[:, 0]), {"sampling": "grid", "bandwidth": 0.2}
    free = model(alpha="auto", **settings).fit(X, y)
    monkeypatch.setattr(toeplitz_system, "_FINE", Stop(1e-16, 2, trusts=True))
    monkeypatch.setattr(toeplitz_system, "_ROUGH", Stop(1e-8, 5, trusts=True))
    with pytest.raises(ValueError, match="stopped at a relative residual.*Raise alpha"):
        model(alpha=free.alpha_, **settings).fit(X, y)
    hurried = model(alpha="auto", **settings).fit(X, y)
    monkeypatch.undo()
    exact = model(alpha=hurried.alpha_, **settings).fit(X, y)
    assert hurried.alpha_ > free.alpha_
    np.testing.assert_allclose(hurried.predict(X), exact.predict(X), atol=5e-3)


def test_the_grid_is_widened_for_rows_that_the_pilot_missed():
    X, y = rows(200_000, 1)
    X[123_456], y[123_456] = 5.0, 7.0
    fitted = model(sampling="grid", bandwidth=0.2, alpha=0.1, fit_intercept=False).fit(X, y)
    assert fitted.n_passes_ == 2
    assert fitted.predict([[5.0]])[0] == pytest.approx(7 / 1.1, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_with_a_large_sample_cg_takes_few_passes():
    (X, y), settings = rows(40_000, 4), {"bandwidth": 1.5, "n_features": 256, "alpha": 0.1}
    cg, direct = (
        sr.KernelRidgeClassifier(solver=solver, random_state=0, **settings).fit(
            X, np.digitize(y, [-0.5, 0.5])
        )
        for solver in ("cg", "direct")
    )
    assert cg.n_passes_ <= 7
    assert np.mean(cg.predict(X) == direct.predict(X)) > 0.995


def test_a_file_of_cg_grows_with_the_features_and_not_with_their_square(tmp_path):
    X, y = rows(1500)
    fitted = model(solver="cg", alpha=1.0, n_features=512).fit(X, y)
    fitted.save(tmp_path / "model")
    size = sum(path.stat().st_size for path in (tmp_path / "model").rglob("*") if path.is_file())
    assert size < 8 * 512**2 / 2 / 4  # a quarter of a packed Gram matrix
    np.testing.assert_array_equal(sr.load(tmp_path / "model").predict(X), fitted.predict(X))

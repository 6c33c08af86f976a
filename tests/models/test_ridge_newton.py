"""The Newton step, against the direct solver and scikit-learn's generalised linear models."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance

import streamrff as sr

N, FIXED = 150_000, {"bandwidth": 1.5, "n_features": 128, "standardize": False, "random_state": 0}
pytestmark = pytest.mark.filterwarnings("error", "ignore:The pilot", "ignore:These .* are far")


def truth(X):
    return np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + np.tanh(X[:, 2])


def rows(n=N, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, truth(X) + noise * rng.normal(size=n), None


def sorted_rows(n, seed):
    X, y, _ = rows(n, seed)
    order = np.argsort(X[:, 0])
    return X[order], y[order], None


def heavy_tails(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(2.5, size=(n, 3))
    return X, truth(X) + 0.2 * rng.standard_t(3, n), None


def rare_region(n, seed):
    X, y, _ = rows(n, seed)
    X[n // 2 : n // 2 + n // 5000] = 9 + X[: n // 5000] / 3
    y[n // 2 : n // 2 + n // 5000] += 25
    return X, y, None


def wild_weights(n, seed):
    X, y, _ = rows(n, seed)
    return X, y, 10 ** np.random.default_rng(seed + 9).uniform(-8, 8, n)


CASES = {
    "plain": (rows, 0.1),
    "automatic alpha": (rows, "auto"),
    "sorted": (sorted_rows, 0.1),
    "heavy tails": (heavy_tails, 0.1),
    "a rare region": (rare_region, 0.1),
    "noise, with a tiny alpha": (rows, 1e-7),
    "no noise": (lambda n, seed: rows(n, seed, noise=0), 1e-7),
    "weights": (wild_weights, 1e5),
}


def ridge(solver="newton", alpha=0.1, **settings):
    return sr.KernelRidge(solver=solver, alpha=alpha, **FIXED | settings)


def error(model, X, y, weight=None):
    return np.average(np.square(model.predict(X) - y), axis=0, weights=weight)


def features(model, X):
    return model._state.design.features(X)


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_direct_solve(case):
    make, alpha = CASES[case]
    with dask.config.set({"streamrff.sample-rows": 20_000}):
        newton, direct = (ridge(s, alpha).fit(*make(N, 0)) for s in ("newton", "direct"))
    assert newton.solver_ == "newton"
    assert newton._state.summary.values["ridge"].equations.hessian.weight > 0
    assert error(newton, *make(N, 1)) == pytest.approx(error(direct, *make(N, 1)), rel=0.01)
    assert newton.n_passes_ == 1 or case not in ("plain", "automatic alpha", "sorted")


def test_it_is_nearer_the_direct_solve_than_a_tenth_of_the_rows_is():
    (X, y, _), new = rows(), rows(5000, 1)[0]
    direct = ridge("direct").fit(X, y)
    tenth = ridge("direct", 0.01).fit(X[: N // 10], y[: N // 10], like=direct)
    newton = ridge().fit(X, y)
    assert error(newton, new, direct.predict(new)) < error(tenth, new, direct.predict(new)) / 2
    assert error(newton, new, direct.predict(new)) > 1e-8  # so its Gram matrix was thinned
    spreads = (model.predict(new, return_std=True)[1] for model in (newton, direct))
    np.testing.assert_allclose(*spreads, rtol=0.08)


def test_only_clean_targets_need_float64_residuals():
    for noise in (0.3, 0.0):
        X = rows(30_000)[0][:, :1]
        y = np.sin(X[:, 0]) + noise * np.random.default_rng(1).normal(size=len(X))
        design = ridge(alpha=1e-7).fit(X, y)._state.design
        assert (design.precision, design.solver.start.is_noisy) == ("float64", noise > 0)


@pytest.mark.slow
def test_several_targets_and_classes():
    (X, y, _), (new, other, _) = rows(), rows(20_000, 1)
    Y, others = np.c_[y, 1e6 * X[:, 1] ** 2], np.c_[other, 1e6 * new[:, 1] ** 2]
    newton, direct = (ridge(s, [0.1, 3.0]).fit(X, Y) for s in ("newton", "direct"))
    np.testing.assert_allclose(error(newton, new, others), error(direct, new, others), rtol=0.01)
    labels = np.array(list("abc"))[np.digitize(y, [-0.5, 0.5])]
    newton, direct = (
        sr.KernelRidgeClassifier(solver=s, alpha=0.1, **FIXED).fit(X, labels)
        for s in ("newton", "direct")
    )
    assert newton.loss_ == "squared"
    assert np.mean(newton.predict(new) == direct.predict(new)) > 0.99


def test_auto_takes_it_only_where_it_is_faster():
    X, y, _ = rows()
    assert ridge("auto").fit(X, y).solver_ == "direct"
    assert ridge("auto", n_features=2048).plan(da.zeros((10**7, 3)) + X[0]).sample_rows > 0
    assert ridge("auto", n_features=2048).plan(da.zeros((10**5, 3)) + X[0]).sample_rows == 0


@pytest.mark.slow
def test_parts_add_up_through_files_batches_and_a_cluster(tmp_path, client):
    (X, y, _), test = rows(), rows(20_000, 1)
    half, expected = N // 2, error(ridge("direct").fit(X, y), *test)
    first = ridge().fit(da.from_array(X[:half], (10_000, 3)), da.from_array(y[:half], 10_000))
    first.save(tmp_path / "first.zarr")
    loaded = sr.load(tmp_path / "first.zarr")
    np.testing.assert_array_equal(loaded.predict(test[0]), first.predict(test[0]))
    merged = sr.merge([loaded, ridge().fit(X[half:], y[half:], like=first)])
    for model in (merged, loaded.partial_fit(X[half:], y[half:])):
        assert model.n_samples_seen_ == N
        assert error(model, *test) == pytest.approx(expected, rel=0.005)


def test_the_direct_solver_stays_exact_with_a_borrowed_start():
    X, y, _ = rows()
    exact = ridge("direct", precision="float64").fit(X, y, like=ridge().fit(X[::2], y[::2]))
    Z = features(exact, X)
    Z -= Z.mean(axis=0)
    np.testing.assert_allclose(
        exact.coef_, np.linalg.solve(Z.T @ Z + 0.1 * np.eye(128), Z.T @ y), atol=1e-5
    )


@pytest.mark.slow
def test_a_bad_start_is_mended_by_another_pass_or_by_exact_sums():
    (X, y, _), (new, other, _) = rows(noise=0), rows(20_000, 1, noise=0)
    first = ridge(alpha=1e-4).fit(X[::3], 30 * rows()[1][::3])
    again = ridge(alpha=1e-4).fit(X, y, like=first)
    once = ridge(alpha=1e-4).fit(iter([(X, y)]), like=first)
    expected = error(ridge("direct", 1e-4).fit(X, y), new, other)
    assert (again.n_passes_ > 1, once.n_passes_) == (True, 1)
    for model in (again, once):
        assert error(model, new, other) == pytest.approx(expected, rel=0.01)


def joined(first, X, y, route):
    if route == "merge":
        return sr.merge([first, clone(first).fit(X, y, like=first)])
    if route == "saved":
        first = pickle.loads(pickle.dumps(first))
    for part in np.array_split(np.arange(len(X)), 4 if route == "batches" else 1):
        first.partial_fit(X[part], y[part])
    return first


@pytest.mark.parametrize(
    ("shift", "route"), [(-2.0, "update"), (1.5, "saved"), (1.5, "batches"), (2.5, "merge")]
)
def test_counts_that_contradict_the_model_give_the_fit_of_all_the_rows(shift, route):
    X, rng, half = rows(25_000)[0], np.random.default_rng(3), 6000
    y = rng.poisson(np.exp(truth(X) + shift * (np.arange(len(X)) >= half)))
    first = ridge("auto", 2.0, loss="poisson").fit(X[:half], y[:half])
    model = joined(first, X[half:], y[half:], route)
    exact = PoissonRegressor(alpha=2.0 / len(X), solver="newton-cholesky")
    best = mean_poisson_deviance(y, exact.fit(Z := features(model, X), y).predict(Z))
    for each in (model, model.decay(1)):
        assert mean_poisson_deviance(y, each.predict(X)) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(("n_classes", "route"), [(2, "merge"), (4, "update")])
@pytest.mark.slow
def test_classes_in_sorted_parts_give_the_fit_of_all_the_rows(n_classes, route):
    X, y, _ = sorted_rows(20_000, 0)
    y = y + 0.5 * np.random.default_rng(1).normal(size=len(y))
    labels = np.digitize(y, np.linspace(-1, 1, n_classes + 1)[1:-1])
    first = sr.KernelRidgeClassifier(loss="logistic", alpha=0.5, **FIXED)
    model = joined(first.fit(X[:8000], labels[:8000]), X[8000:], labels[8000:], route)
    exact = LogisticRegression(C=2.0, solver="newton-cholesky")
    best = log_loss(labels, exact.fit(Z := features(model, X), labels).predict_proba(Z))
    assert log_loss(labels, model.predict_proba(X)) == pytest.approx(best, rel=0.01)


def test_rows_that_were_summed_before_the_start_moved_cannot_leave():
    X, rng = rows(9000)[0], np.random.default_rng(3)
    y = rng.poisson(np.exp(truth(X) + 1.5 * (np.arange(len(X)) >= 6000)))
    model = ridge("auto", 2.0, loss="poisson").fit(X[:5000], y[:5000])
    model = model.partial_fit(X[5000:6000], y[5000:6000]).decay(1).partial_fit(X[6000:], y[6000:])
    assert model.subtract(X[6000:], y[6000:]).n_samples_seen_ == 6000
    with pytest.raises(ValueError, match="update has moved the model.*fit the other rows afresh"):
        model.subtract(X[5000:6000], y[5000:6000])


def test_an_update_that_cannot_be_solved_is_refused_and_changes_nothing():
    X, rng = rows(25_000)[0], np.random.default_rng(3)
    y = rng.poisson(np.exp(truth(X) + 4 * (np.arange(len(X)) >= 5000)))
    model = ridge("auto", 2.0, loss="poisson").fit(X[:5000], y[:5000])
    before = model.predict(X)
    with pytest.raises(ValueError, match="step failed.*call fit on all the data"):
        model.partial_fit(X[5000:], y[5000:])
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize("n", [3000, 100_000])
@pytest.mark.slow
def test_counts_are_fitted_as_by_poisson_regression(n):
    X, rng = rows(n)[0], np.random.default_rng(3)
    weight = rng.uniform(0.2, 2, n)
    y = rng.poisson(weight * np.exp(truth(X))) / weight
    model = ridge("auto", 2.0, loss="poisson").fit(X, y, weight)
    exact = PoissonRegressor(alpha=2.0 / weight.sum(), solver="newton-cholesky", tol=1e-9)
    exact.fit(Z := features(model, X), y, weight)

    def objective(fitted, rates):
        deviance = weight.sum() * mean_poisson_deviance(y, rates, sample_weight=weight)
        return deviance + 2.0 * fitted.coef_ @ fitted.coef_

    assert model.n_passes_ == 1
    best = objective(exact, exact.predict(Z))
    assert objective(model, model.predict(X)) == pytest.approx(best, rel=3e-4)
    mean, spread = model.predict(X, return_std=True)
    assert np.corrcoef(mean, spread**2)[0, 1] > 0.95


@pytest.mark.parametrize(("n", "n_classes"), [(3000, 2), (3000, 4), (60_000, 2), (60_000, 3)])
@pytest.mark.slow
def test_classes_are_fitted_as_by_logistic_regression(n, n_classes):
    X, y, _ = rows(n, noise=0.6)
    labels = np.digitize(y, np.linspace(-1, 1, n_classes + 1)[1:-1])
    model = sr.KernelRidgeClassifier(loss="logistic", alpha=0.5, **FIXED).fit(X, labels)
    exact = LogisticRegression(C=2.0, solver="newton-cholesky", tol=1e-8)
    Z = features(model, X)
    expected = exact.fit(Z, labels).predict_proba(Z)
    assert model.n_passes_ == 1
    found, best = (
        n * log_loss(labels, chances) + 0.25 * np.square(fitted.coef_).sum()
        for fitted, chances in ((model, model.predict_proba(X)), (exact, expected))
    )
    assert found == pytest.approx(best, rel=2e-3 if n_classes > 2 else 5e-4)
    if n_classes == 2:
        np.testing.assert_allclose(
            model.decision_function(X), Z @ model.coef_[0] + model.intercept_, atol=1e-3
        )


def test_a_late_class_is_learnt_under_the_logistic_loss():
    X, y, _ = rows(20_000)
    labels, late = np.where(y > 0, "b", "c"), X[:500] / 3 + 5
    model = sr.KernelRidgeClassifier(loss="logistic", alpha=0.5, **FIXED).fit(X, labels)
    before = model.score(X, labels)
    model.partial_fit(late, np.full(500, "a"))
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert np.mean(model.predict(late) == "a") > 0.95
    assert model.score(X, labels) > before - 0.005


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"loss": "poisson"}, -np.ones(50), "counts and rates"),
        ({"loss": "poisson"}, np.ones((50, 2)), "one target"),
        ({"loss": "poisson", "solver": "direct"}, np.ones(50), "Newton steps"),
        ({"loss": "logistic"}, np.ones(50), "loss must be"),
        ({"sampling": "grid"}, np.ones(50), "solver of its own"),
    ],
)
def test_what_it_cannot_do_is_a_clear_error(settings, y, message):
    with pytest.raises(ValueError, match=message):
        ridge(**settings).fit(rows(50)[0], y)

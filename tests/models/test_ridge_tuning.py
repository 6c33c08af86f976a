"""Each automatic choice is made where the data calls for it."""

import numpy as np
import pandas as pd
import pytest

import streamrff as sr


def tuned(function, n=2000, d=4, noise=0.05, draw="normal", **settings):
    """The fitted model, and its RMSE against the noiseless truth on new rows."""
    rng = np.random.default_rng(7)
    X = getattr(rng, draw)(size=(n + 1000, d))
    truth = function(X)
    y = truth + noise * rng.normal(size=len(X))
    usual = {"n_features": 256, "random_state": 0, "precision": "float64"}  # so, no network
    fitted = sr.KernelRidge(**usual | settings).fit(X[:n], y[:n])
    return fitted, float(np.sqrt(np.mean((fitted.predict(X[n:]) - truth[n:]) ** 2)))


def kept(fitted):
    return {step.name for step in fitted.tuning_.steps if step.kept}


def test_a_fast_wiggle_is_found():
    fitted, error = tuned(lambda X: np.sin(120 * X[:, 0]), d=1, draw="uniform")
    assert error < 0.02
    assert fitted.bandwidth_ < 0.2


@pytest.mark.slow
def test_useless_columns_are_dropped_and_shown_as_unimportant():
    fitted, error = tuned(lambda X: np.sin(2 * X[:, 3]) + X[:, 11] * X[:, 17] / 2, d=24)
    assert error < 0.06
    assert fitted.feature_importances_[[3, 11, 17]].sum() > 0.99
    assert fitted.feature_importances_.argmax() == 3
    assert fitted.validation_score_ > 0.98 > 0.2 > fitted.linear_validation_score_


@pytest.mark.slow
def test_a_few_useful_columns_are_found_among_hundreds():
    _, error = tuned(lambda X: np.abs(X[:, 5]) + np.cos(2 * X[:, 200]), n=1500, d=400)
    assert error < 0.1


@pytest.mark.slow
def test_an_oblique_direction_is_learnt():
    fitted, error = tuned(lambda X: np.sin(X.sum(axis=1)), d=6)
    assert fitted.tuning_.learnt_metric
    assert error < 0.04


@pytest.mark.slow
def test_long_tails_are_warped():
    fitted, error = tuned(lambda X: np.sin(np.log(X[:, 0] * X[:, 1])), d=2, draw="lognormal")
    assert fitted.tuning_.warped == (0, 1)
    assert error < 0.08


@pytest.mark.slow
def test_a_rough_function_gets_a_rough_kernel_and_a_smooth_one_does_not():
    rough, _ = tuned(lambda X: np.abs(X).sum(axis=1) + np.sign(X).sum(axis=1), d=5)
    smooth, _ = tuned(lambda X: np.sin(29 * X[:, 0]), d=1, noise=0.002, draw="uniform")
    assert isinstance(rough.kernel_.parts[0], sr.Laplacian | sr.Matern)
    assert isinstance(smooth.kernel_, sr.Gaussian)


@pytest.mark.slow
def test_a_learnt_linear_term_is_not_spoilt_by_wild_rows_that_the_pilot_missed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200_000, 12))
    y = X.sum(axis=1) + np.sin(3 * X[:, 0]) + 0.1 * rng.normal(size=len(X))
    X[[70_001, 150_002]] *= 1e6
    with pytest.warns(UserWarning, match="pilot"):
        fitted = sr.KernelRidge(n_features=64, random_state=0).fit(X, y)
    assert isinstance(fitted.kernel_.parts[-1], sr.Linear)
    assert np.std(fitted.predict(X[:5000]) - y[:5000]) < 0.35


def test_noise_is_not_fitted():
    fitted, error = tuned(lambda X: 0 * X[:, 0], noise=1)
    assert not fitted.tuning_.learnt_metric
    assert error < 0.1
    assert abs(fitted.validation_score_) < 0.02


@pytest.mark.slow
def test_a_few_factors_in_many_columns_are_found_by_their_principal_components():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(1600, 3))
    X = factors @ rng.normal(size=(3, 400)) + 2 * rng.normal(size=(1600, 400))
    y = factors[:, 0] * factors[:, 1] + np.cos(factors[:, 2])
    fitted = sr.KernelRidge(n_features=256, random_state=0).fit(X[:800], y[:800])
    assert "principal components" in kept(fitted)
    assert fitted.score(X[800:], y[800:]) > 0.9


@pytest.mark.slow
def test_a_default_fit_of_few_smooth_rows_ignores_useless_columns():
    fitted, error = tuned(
        lambda X: np.sin(2 * X[:, 0]) * np.cos(X[:, 1]), d=8, noise=0.01, precision="auto"
    )
    assert not fitted.tuning_.learnt_frequencies
    assert fitted.feature_importances_[:2].sum() > 0.999
    assert error < 0.01


def test_a_learnt_model_has_no_nominal_kernel_or_coefficients():
    fitted, _ = tuned(lambda X: np.sign(X[:, 0]), n=1000, noise=1, n_features=128, precision="auto")
    for name in ("kernel_", "bandwidth_", "coef_", "intercept_"):
        with pytest.raises(AttributeError, match="were learnt.*kernel='gaussian'"):
            getattr(fitted, name)


def test_the_reported_kernel_is_the_one_that_predicts():
    fitted, error = tuned(lambda X: np.sin(3 * X[:, 0]) + X[:, 1], n=500, kernel="gaussian")
    again = tuned(lambda X: np.sin(3 * X[:, 0]) + X[:, 1], n=500, kernel=fitted.kernel_)
    np.testing.assert_allclose(again[0].coef_, fitted.coef_, atol=1e-6)
    assert again[1] == pytest.approx(error, rel=0.05)


def test_a_numeric_bandwidth_learns_nothing():
    fitted, _ = tuned(lambda X: np.sin(X.sum(axis=1)), n=6000, bandwidth=[1, 2, 3, 4])
    assert fitted.kernel_ == sr.Gaussian([1, 2, 3, 4])
    assert not kept(fitted)
    assert not fitted.tuning_.learnt_metric
    np.testing.assert_array_equal(fitted.bandwidth_, [1, 2, 3, 4])


@pytest.mark.parametrize("sampling", ["iid", "orthogonal", "qmc", "hadamard", "box", "leverage"])
def test_every_sampler_can_be_tuned(sampling):
    _, error = tuned(
        lambda X: np.sin(3 * X[:, 0] + 2 * X[:, 1]), n=600, d=3, draw="uniform", sampling=sampling
    )
    assert error < 0.03


@pytest.mark.slow
def test_a_sum_keeps_its_fixed_terms_and_tunes_the_open_ones():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(4500, 3)), columns=["size", "lat", "lon"])
    table["kind"] = rng.choice(["a", "b"], 4500)
    price = (
        table["size"] ** 2 + np.sin(15 * table.lat) * np.cos(12 * table.lon) + (table.kind == "a")
    )
    kernel = sr.Matern(nu=2.5) + sr.Gaussian(0.3, columns=["lat", "lon"])
    fitted = sr.KernelRidge(kernel=kernel, n_features=512, random_state=0).fit(
        table[:4000], price[:4000]
    )
    assert fitted.score(table[4000:], price[4000:]) > 0.995
    assert fitted.kernel_.parts[1].bandwidth == pytest.approx(0.3)
    assert len(fitted.feature_importances_) == 4


@pytest.mark.slow
def test_the_choice_ignores_units_offsets_wild_rows_and_weightless_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 + 0.1 * rng.normal(size=900)

    def fit(X, y, weight=None):
        return sr.KernelRidge(n_features=128, random_state=0).fit(X, y, weight)

    plain = fit(X, y).predict(X)
    moved = X * [1e-6, 1, 1e6] + [0, 1.7e9, 0]
    np.testing.assert_allclose(
        (fit(moved, 1e9 * y + 1e12).predict(moved) - 1e12) / 1e9, plain, atol=0.01
    )
    assert np.std(fit(np.vstack([X, 1e6 * X[:3]]), np.append(y, y[:3])).predict(X) - plain) < 0.08
    weight = np.repeat([1e8, 1e-8], 900)
    assert np.std(fit(np.vstack([X, 30 * X]), np.append(y, -y), weight).predict(X) - plain) < 0.08


@pytest.mark.slow
def test_auto_features_and_diagnose_follow_the_difficulty():
    easy, error = tuned(lambda X: np.sin(X[:, 0]), d=1, n=3000, noise=0.3, n_features="auto")
    assert easy.n_features_ <= 130
    assert error < 0.03
    assert "More features would not help" in easy.diagnose()
    assert "More rows would not help" in easy.diagnose()

    def hard(X):
        return np.prod(np.sin(7 * X), axis=1)

    settings = {"d": 4, "draw": "uniform", "bandwidth": 0.9, "noise": 0.02}
    assert tuned(hard, n=1500, n_features="auto", **settings)[0].n_features_ >= 1024
    assert "More features would help" in tuned(hard, n_features=128, **settings)[0].diagnose()
    assert "More rows would help" in tuned(hard, n=1000, n_features=1024, **settings)[0].diagnose()


@pytest.mark.parametrize("n", [1, 2, 12])
@pytest.mark.parametrize("sampling", ["auto", "grid"])
def test_a_handful_of_rows_and_constants_give_finite_fits(n, sampling):
    X = np.column_stack([np.arange(n), np.ones(n)])
    fitted = sr.KernelRidge(n_features=32, sampling=sampling, random_state=0)
    np.testing.assert_allclose(fitted.fit(X, np.full(n, 3.0)).predict(X + 0.5), 3)
    np.testing.assert_allclose(fitted.fit(0 * X, X[:, 0]).predict(0 * X), X[:, 0].mean(), atol=1e-6)
    assert np.isfinite(fitted.fit(X, X[:, 0] ** 2).predict(X)).all()
    assert fitted.diagnose()


@pytest.mark.slow
def test_kin40k_beats_tuned_nystroem_with_a_quarter_of_its_features(shared_data):
    table = pd.read_parquet(shared_data("kin40k.parquet"))
    test, train = np.split(np.random.default_rng(0).permutation(len(table)), [len(table) // 5])
    fitted = sr.KernelRidge(n_features=512, random_state=0).fit(table.iloc[train], "y")
    mean, std = fitted.predict(table.iloc[test], return_std=True)
    error = mean - table.y.iloc[test]
    assert np.sqrt(np.mean(error**2)) < 0.10
    assert 0.92 < np.mean(np.abs(error) < 1.96 * std) < 0.98


@pytest.mark.parametrize("n", [100, 6000])
@pytest.mark.parametrize("bandwidth", ["auto", 1.0])
def test_identical_rows_predict_the_mean_everywhere(n, bandwidth):
    y = np.random.default_rng(0).normal(size=n)
    model = sr.KernelRidge(bandwidth=bandwidth, n_features=256, random_state=273)
    model.fit(np.zeros((n, 1)), y)
    np.testing.assert_allclose(model.predict([[0.0], [1.0]]), y.mean(), atol=1e-4)


def test_a_tuned_kernel_does_not_swing_far_beyond_the_targets_but_a_trend_goes_on():
    rng = np.random.default_rng(0)
    x, beyond = rng.uniform(-1, 1, (300, 1)), np.linspace(-40, 40, 801)[:, None]
    y = x[:, 0] ** 2 + 1e-3 * rng.normal(size=300)
    model = sr.KernelRidge(kernel="gaussian", n_features=512, random_state=0).fit(x, y)
    same = sr.KernelRidge(bandwidth=model.bandwidth_, alpha=model.alpha_, n_features=512)
    assert np.abs(same.set_params(random_state=0).fit(x, y).predict(beyond)).max() > 5 * np.ptp(y)
    assert np.abs(model.predict(beyond) - y.mean()).max() < 2 * np.ptp(y)

    trend = sr.KernelRidge(kernel=sr.Gaussian() + sr.Linear(), n_features=64, random_state=0)
    assert trend.fit(x, x[:, 0]).predict([[50.0]]) == pytest.approx(50, rel=0.01)


def test_the_bounds_follow_the_targets_of_later_batches():
    x = np.random.default_rng(0).uniform(size=(2000, 1))
    model = sr.KernelRidge(kernel="gaussian", n_features=64, random_state=0).fit(x, np.sin(6 * x))
    model.partial_fit(x, np.sin(6 * x) + 100)
    np.testing.assert_allclose(model.predict(x), np.sin(6 * x) + 50, atol=1)

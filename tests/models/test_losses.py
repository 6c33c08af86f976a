"""The Tweedie, quantile and Huber losses, against scikit-learn and the truth that made the data."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import TweedieRegressor

import streamrff as sr
from streamrff.methods.ridge.losses import Huber, Quantile, Tweedie

LEVELS = [0.1, 0.5, 0.9]
KERNEL = {"bandwidth": 2.0, "n_features": 64}
BOTH = pytest.mark.parametrize(
    "settings", [KERNEL, pytest.param({"n_features": 256}, marks=pytest.mark.slow)], ids=str
)


def ridge(**settings):
    return sr.KernelRidge(random_state=0, **settings)


@pytest.mark.parametrize(
    "loss",
    [Tweedie(1.0), Tweedie(1.4), Tweedie(2.0), Huber(), Quantile(quantiles=(0.2, 0.9))],
    ids=str,
)
def test_the_slopes_are_those_of_the_deviance_which_is_least_at_the_expected_targets(loss):
    rng, count = np.random.default_rng(0), len(getattr(loss, "quantiles", [0]))
    Y, scores = rng.gamma(2, size=(200, 1)).repeat(count, 1), rng.normal(size=(200, count))
    loss, step = loss.scaled_to(Y, np.ones(200)), 1e-7 * rng.normal(size=scores.shape)
    change = loss.deviance(scores - step, Y) - loss.deviance(scores + step, Y)
    np.testing.assert_allclose(
        change, 4 * (loss.slopes(scores, Y)[0] * step).sum(axis=1), atol=1e-11
    )
    np.testing.assert_allclose(loss.deviance(scores, loss.expected(scores)), 0, atol=1e-10)
    assert loss.deviance(scores, Y).min() >= 0


def claims(n, seed=0, power=1.5):
    """Costs for each unit of exposure, from the compound Poisson-gamma law; and their means."""
    rng = np.random.default_rng(seed)
    X, exposure = rng.normal(size=(n, 3)), np.exp(rng.uniform(-2, 2, n))
    mean = np.exp(5 + 0.5 * np.tanh(X[:, 0]) + 0.4 * np.sin(X[:, 1] + X[:, 2]))
    if power == 2:
        return X, rng.gamma(exposure, mean / exposure), exposure, mean
    rate = exposure * (mean / 150) ** (2 - power)
    count = rng.poisson(rate)
    return X, count / exposure if power == 1 else rng.gamma(count, mean / rate), exposure, mean


@pytest.mark.parametrize("power", [1.3, 2])
def test_tweedie_on_a_linear_kernel_is_scikit_learns_but_for_its_level(power):
    X, y, exposure, _ = claims(3000, power=power)
    model = ridge(kernel=sr.Linear(), alpha=1e-6, loss="tweedie", power=power).fit(X, y, exposure)
    exact = TweedieRegressor(power=power, alpha=0, solver="newton-cholesky").fit(X, y, exposure)
    assert np.std(np.log(model.predict(X) / exact.predict(X))) < 2e-3
    deviance = metrics.mean_tweedie_deviance(
        y, model.predict(X), sample_weight=exposure, power=power
    )
    assert model.evaluate(X, y, exposure)["deviance"] == pytest.approx(deviance, rel=1e-6)


@BOTH
def test_costs_match_their_means_and_balance_also_after_saving(settings, tmp_path):
    X, y, exposure, mean = claims(12_000)
    model = ridge(loss="tweedie", **settings).fit(X, y, exposure)
    assert np.std(np.log(model.predict(X) / mean)) < 0.1
    assert model.predict(X) @ exposure == pytest.approx(y @ exposure, rel=1e-3)
    model.save(tmp_path / "model.zarr")
    more = claims(3000, 1)
    model = sr.load(tmp_path / "model.zarr").partial_fit(*more[:3])
    total = model.predict(X) @ exposure + model.predict(more[0]) @ more[2]
    assert total == pytest.approx(y @ exposure + more[1] @ more[2], rel=5e-3)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_intervals_cover_at_short_and_at_long_exposures(power):
    model = ridge(loss="tweedie", power=power, **KERNEL).fit(*claims(8000, power=power)[:3])
    X, y, exposure, _ = claims(6000, 1, power)
    low, high = model.predict_interval(X, 0.8, exposure=exposure)
    inside, is_long = (low - 1e-9 <= y) & (y <= high + 1e-9), exposure > 3
    assert 0.74 < inside[is_long].mean() < 0.9
    assert inside[exposure < 0.4].mean() > 0.74
    assert np.mean((high - low)[is_long]) < 0.6 * np.mean((high - low)[exposure < 1])


def test_an_exposure_is_a_number_an_array_or_a_column_of_a_lazy_table():
    X, y, exposure, _ = claims(1500, power=1)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y, years=exposure)
    table.loc[::9, "a"] = np.nan
    model = ridge(loss="poisson", missing="impute", **KERNEL).fit(table, "y", "years")
    expected = model.predict_interval(table, exposure=exposure)[1]
    lazy = model.predict_interval(dd.from_pandas(table, 2), exposure="years")[1]
    np.testing.assert_allclose(lazy.compute(), expected)
    assert model.predict_interval(table[:1], exposure=exposure[0])[1][0] == pytest.approx(
        expected[0]
    )
    with pytest.raises(ValueError, match="above 0; got 0"):
        model.predict_interval(table, exposure=0)
    with pytest.raises(ValueError, match="one value for each"):
        model.predict_interval(table, exposure=exposure[:5])


def skewed(n, seed=0):
    """Noise that grows along a column; and the true quantiles."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 3))
    center, scale = 100 + 30 * np.sin(2 * X[:, :1]), 10 + 6 * X[:, 1:2]
    return (
        X,
        (center + scale * rng.gamma(2, size=(n, 1)))[:, 0],
        center + scale * stats.gamma.ppf(LEVELS, 2),
    )


def pinball(y, predicted):
    return np.array(
        [metrics.mean_pinball_loss(y, p, alpha=q) for p, q in zip(predicted.T, LEVELS, strict=True)]
    )


@BOTH
def test_quantiles_are_near_the_true_ones_and_never_cross(settings):
    model, (X, y, truth) = ridge(loss="quantile", quantiles=LEVELS, **settings), skewed(20_000, 1)
    found = model.fit(*skewed(8000)[:2]).predict(X)
    assert (pinball(y, found) < 1.02 * pinball(y, truth)).all()
    np.testing.assert_allclose((y[:, None] < found).mean(axis=0), LEVELS, atol=0.015)
    assert (np.diff(model.predict(20 * X), axis=1) >= 0).all()
    figures = model.evaluate(X, y)
    assert figures["pinball"] == pytest.approx(pinball(y, found).mean())
    assert figures["r2"] == pytest.approx(metrics.r2_score(y, found[:, 1]))
    assert figures["rmse"] == pytest.approx(metrics.root_mean_squared_error(y, found[:, 1]))
    assert figures["mae"] == pytest.approx(metrics.mean_absolute_error(y, found[:, 1]))
    saved = 1 - figures["pinball"] / figures["constant"]["pinball"]
    assert model.score(X, y) == pytest.approx(saved)
    assert model.validation_score_ == pytest.approx(saved, abs=0.05)
    constant = np.tile(np.quantile(y, LEVELS), (len(y), 1))
    assert figures["constant"]["pinball"] == pytest.approx(pinball(y, constant).mean(), rel=0.01)


@BOTH
def test_quantiles_take_more_rows_and_merge(settings, tmp_path):
    first, (X, y, truth) = ridge(loss="quantile", quantiles=LEVELS, **settings), skewed(20_000, 1)
    first.fit(*skewed(3000)[:2]).save(tmp_path / "model.zarr")
    merged = sr.merge([first, ridge(**settings).fit(*skewed(6000, 2)[:2], like=first)])
    updated = sr.load(tmp_path / "model.zarr").partial_fit(*skewed(6000, 2)[:2])
    before = pinball(y, first.predict(X)).sum()
    for model in (merged, updated):
        assert pinball(y, model.predict(X)).sum() < min(
            1.001 * before, 1.02 * pinball(y, truth).sum()
        )


def test_a_far_batch_names_the_target_of_a_quantile_model_once():
    X, y, _ = skewed(1200)
    table = pd.DataFrame(X, columns=list("abc")).assign(cost=y)
    model = ridge(loss="quantile", quantiles=LEVELS, **KERNEL).fit(table[:900], "cost")
    with pytest.warns(UserWarning, match="far from the model's") as caught:
        model.partial_fit(table[900:].assign(cost=y[900:] + y.std()), "cost")
    assert str(caught[0].message).count("the target 'cost'") == 1


def test_a_table_gets_a_column_for_each_quantile_and_one_quantile_a_vector():
    X, y, _ = skewed(600)
    table = pd.DataFrame(X, columns=list("abc"))
    model = ridge(loss="quantile", quantiles=LEVELS, **KERNEL).fit(table, y)
    assert list(model.predict(table).columns) == LEVELS
    shares = model.contributions(table, output=0.9)
    np.testing.assert_allclose(shares.sum(axis=1), model.predict(table)[0.9])
    assert ridge(loss="quantile", quantiles=0.9, **KERNEL).fit(X, y).predict(X).shape == (600,)


@pytest.mark.parametrize("size", [30, 1e6])
@BOTH
def test_two_in_a_hundred_wild_targets_cost_huber_little(settings, size):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (12_000, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.1 * rng.normal(size=len(X))
    wild = y + size * (rng.random(len(y)) < 0.02)
    clean, robust = ridge(**settings).fit(X[:6000], y[:6000]), ridge(loss="huber", **settings)
    robust.fit(X[:6000], wild[:6000])
    errors = [model.evaluate(X[6000:], y[6000:])["rmse"] for model in (robust, clean)]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "tweedie"}, "is -1.*row 7"),
        ({"loss": "tweedie", "power": 2}, "is -1.*row 7"),
        ({"loss": "tweedie", "power": 3}, "power must be from 1"),
        ({"loss": "quantile", "quantiles": [0.9, 0.1]}, "rising numbers"),
        ({"loss": "quantile", "quantiles": 90}, "between 0 and 1"),
        ({"loss": "huber", "solver": "cg"}, "Newton steps"),
    ],
    ids=str,
)
def test_what_a_loss_cannot_take_is_refused(settings, message):
    X, y, _ = skewed(100)
    y[7] = -1
    with pytest.raises(ValueError, match=message):
        ridge(**KERNEL | settings).fit(X, y)


def test_the_gamma_loss_refuses_a_zero_by_its_row():
    X, y, _ = skewed(100)
    y[42] = 0
    with pytest.raises(ValueError, match="is 0.*row 42.*takes no zeros"):
        ridge(loss="tweedie", power=2, **KERNEL).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["tweedie", "quantile", "huber"])
def test_each_loss_forecasts_with_ids_and_takes_a_stream(loss):
    X, y, truth = skewed(6000)
    rng = np.random.default_rng(0)
    shop = rng.integers(300, size=len(y))
    effect = 20 * rng.uniform(size=300)[shop]
    table = pd.DataFrame(X, columns=list("abc")).assign(day=np.arange(len(y)) // 20, y=y + effect)
    table["shop"], median = [f"s{i}" for i in shop], truth[:, 1] + effect
    early, late = table[:5000], table[5000:]
    forecast = ridge(loss=loss, n_features=256).fit(early, "y", time="day")
    assert np.std(forecast.predict(late) - median[5000:]) < 6
    low, high = forecast.predict_interval(late)
    assert 0.85 < np.mean((low <= late.y) & (late.y <= high)) < 0.96
    batches = ((X[i : i + 500], y[i : i + 500]) for i in range(0, len(y), 500))
    streamed = ridge(loss=loss, **KERNEL).fit(batches)
    assert np.std(streamed.predict(X) - truth[:, 1]) < 3


def test_intervals_for_costs_do_not_shut_out_zero_at_middling_exposures():
    model = ridge(loss="tweedie", power=1.5, **KERNEL).fit(*claims(8000)[:3])
    X, y, exposure, mean = claims(30_000, 1)
    below = y < model.predict_interval(X, 0.8, exposure=exposure)[0] - 1e-9
    assert max(part.mean() for part in np.split(below[np.argsort(mean * exposure)], 10)) < 0.16


def test_huber_reports_the_errors_of_every_target():
    X, y, _ = skewed(600)
    Y = np.c_[y, 10 * y]
    model = ridge(loss="huber", **KERNEL).fit(X, Y)
    expected = metrics.root_mean_squared_error(Y, model.predict(X))
    assert model.evaluate(X, Y)["rmse"] == pytest.approx(expected)


def raised(loss, n, seed, rise):
    """Rows whose level has risen, on the scale of the model's scores."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    scores = np.sin(X[:, 0]) + X[:, 1] / 2 + rise
    if loss == "logistic":
        return X, (np.c_[X[:, 2], 0 * scores, scores - 4] + rng.gumbel(size=(n, 3))).argmax(axis=1)
    if loss in ("poisson", "tweedie"):
        return X, rng.poisson(np.exp(scores))
    return X, scores + 0.3 * rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "tweedie", "logistic"])
def test_learnt_features_that_are_shared_follow_a_change_of_level(loss):
    kind = sr.KernelRidgeClassifier if loss == "logistic" else sr.KernelRidge
    first = kind(loss=loss, n_features=128, random_state=0).fit(*raised(loss, 4000, 0, 0))
    for rise in (1, 3, -2):
        X, y = raised(loss, 4000, 1, rise)
        part = kind(loss=loss).fit(X, y, like=first)
        both = map(np.concatenate, zip((X, y), raised(loss, 4000, 0, 0), strict=True))
        for model, (rows, targets) in ((part, (X, y)), (sr.merge([first, part]), both)):
            if loss == "logistic":
                shares = np.bincount(targets) / len(targets)
                np.testing.assert_allclose(model.predict_proba(rows).mean(0), shares, atol=0.015)
            else:
                assert model.predict(rows).mean() == pytest.approx(targets.mean(), rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These .* are far")
@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_shared_features_refuse_targets_beyond_a_robust_step_and_an_update_learns_them(loss):
    first = ridge(loss=loss, n_features=128).fit(*raised(loss, 4000, 0, 0))
    near, far = raised(loss, 4000, 1, 0.1), raised(loss, 4000, 1, 3)
    assert ridge(loss=loss).fit(*near, like=first).evaluate(*near)["mae"] < 0.26  # 0.24 at best
    for seed in range(2, 12):  # a few rows can all lie on one side by chance
        assert ridge(loss=loss).fit(*raised(loss, 12, seed, 0), like=first).n_samples_seen_ == 12
    with pytest.raises(ValueError, match="too far from those that the features were learnt on"):
        ridge(loss=loss).fit(*far, like=first)
    assert first.decay(1e-3).partial_fit(*far).evaluate(*far)["mae"] < 0.28


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These .* are far")
def test_quantiles_keep_their_coverage_through_an_update_that_learns_a_new_category():
    def table(n, seed, towns):
        X, y = raised("quantile", n, seed, 0)
        town = np.random.default_rng(seed).choice(towns, n)
        return pd.DataFrame(X, columns=list("abcd")).assign(town=town, y=y + 2 * (town == "new"))

    model = ridge(loss="quantile", quantiles=LEVELS, n_features=128)
    model.fit(table(3000, 0, ["x", "y"]), "y").partial_fit(table(400, 1, ["x", "new"]), "y")
    for towns, tolerance in ((["x", "y"], 0.05), (["new"], 0.12)):
        rows = table(4000, 2, towns)
        below = model.predict(rows).gt(rows.y, axis=0).mean()
        np.testing.assert_allclose(below, LEVELS, atol=tolerance)

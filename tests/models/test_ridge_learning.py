"""Learnt features and local models, against the functions that made the data."""

from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.ndimage import map_coordinates
from sklearn.metrics import log_loss, r2_score

import streamrff as sr
from streamrff.methods.ridge.cells import design as cell_design
from streamrff.methods.ridge.learning import design as learning
from streamrff.methods.ridge.learning import ensemble
from streamrff.methods.ridge.learning.hyperparameters import PRESETS
from streamrff.methods.ridge.learning.training import Member
from streamrff.storage.store import Store
from tests.estimators import blobs

pytestmark = pytest.mark.filterwarnings("error", "ignore:The pilot", "ignore:These .* are far")


def ridge(**settings):
    return sr.KernelRidge(**{"n_features": 512, "random_state": 0} | settings)


def shop(n, seed=0):
    """Steps, a category that interacts, and gaps that mean something."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"size": rng.lognormal(size=n), "age": rng.uniform(0, 9, n)})
    X["town"], X["noise"] = rng.choice(list("abcdef"), n), rng.normal(size=n)
    gap = rng.random(n) < 0.1
    truth = np.floor(X.age) % 2 + (X.town < "c") * np.log(X["size"]) + 2.0 * gap
    X.loc[gap, "noise"] = np.nan
    return X, truth.to_numpy() + 0.1 * rng.normal(size=n), truth.to_numpy()


def rmse(model, X, truth):
    return np.sqrt(np.mean((model.predict(X) - truth) ** 2))


@pytest.fixture(scope="module")
def fitted():
    return ridge(missing="impute").fit(*shop(8000)[:2])


@pytest.mark.slow
def test_learning_beats_the_tuned_kernel_on_steps_and_gaps(fitted):
    tuned = ridge(missing="impute", precision="float64").fit(*shop(8000)[:2])  # so, no network
    X, _, truth = shop(3000, 1)
    assert rmse(fitted, X, truth) < min(0.15, rmse(tuned, X, truth) / 1.5)
    assert fitted.n_passes_ == 1
    assert fitted.n_features_ <= 512 + 1


def test_it_explains_itself_by_the_input_columns(fitted):
    X, y, _ = shop(3000, 1)
    shares = dict(zip(fitted.feature_names_in_, fitted.feature_importances_, strict=True))
    assert min(shares.values()) > 0.1
    assert sum(shares.values()) == pytest.approx(1)
    assert "learnt from 8,000 rows" in fitted.diagnose()
    assert "learnt phases" in str(fitted.tuning_)
    assert fitted.validation_score_ == pytest.approx(fitted.score(X, y), abs=0.01)
    mean, spread = fitted.predict(X, return_std=True)
    assert 0.92 < np.mean(np.abs(mean - y) < 1.96 * spread) < 0.99


@pytest.mark.slow
def test_a_given_bandwidth_or_alpha_learns_nothing():
    X, y, _ = shop(3000)
    for settings in ({"bandwidth": 2.0}, {"alpha": 1.0}):
        model = ridge(n_features=128, missing="impute", **settings).fit(X, y)
        assert model.solver_ == "direct"
        labelled = sr.KernelRidgeClassifier(n_features=128, missing="impute", **settings)
        assert labelled.fit(X, y > 1).loss_ == "squared"


@pytest.mark.slow
def test_the_tuned_kernel_stays_on_a_smooth_function():
    X = np.random.default_rng(0).normal(size=(3000, 4))
    model = ridge().fit(X, np.sin(X.sum(axis=1)))
    assert model.validation_score_ > 0.9999
    X = np.random.default_rng(0).random((4000, 5))
    y = np.sin(np.pi * X[:, 0] * X[:, 1]) + 2 * (X[:, 2] - 0.5) ** 2 + X[:, 3]
    assert rmse(ridge().fit(X[:2000], y[:2000]), X[2000:], y[2000:]) < 2e-3 * y.std()


@pytest.mark.slow
def test_the_hidden_layer_gains_on_a_product_of_ridges():
    X = np.random.default_rng(0).uniform(-1, 1, (9000, 6))
    y = np.abs(X[:, :3].sum(axis=1)) * np.tanh(3 * X[:, 3:].sum(axis=1))
    model = ridge().fit(X[:7000], y[:7000])
    assert rmse(model, X[7000:], y[7000:]) < 0.03  # 0.054 with no hidden layer


@pytest.mark.slow
def test_it_is_saved_fed_and_merged(fitted, tmp_path):
    (X, y, _), (new, _, truth) = shop(30_000, 2), shop(3000, 1)
    fitted.save(tmp_path / "model.zarr")
    loaded = sr.load(tmp_path / "model.zarr")
    np.testing.assert_array_equal(loaded.predict(new), fitted.predict(new))
    merged = sr.merge([loaded, ridge(missing="impute").fit(X, y, like=fitted)])
    loaded.partial_fit(X, y)
    assert merged.n_samples_seen_ == loaded.n_samples_seen_ == 38_000
    assert max(rmse(m, new, truth) for m in (merged, loaded)) < 0.97 * rmse(fitted, new, truth)


def ripples(n, seed=0):
    X = np.random.default_rng(seed).uniform(-1, 1, (n, 4))
    truth = np.abs(np.hypot(X[:, 0], X[:, 1] - X[:, 2]) * 4 % 1 - 0.5)
    return X, truth + 0.03 * np.random.default_rng(seed + 9).normal(size=n), truth


@pytest.mark.slow
def test_cells_gain_from_rows_that_the_sample_lacks_and_lie_along_columns_only_to_gain(monkeypatch):
    """One network is trained, on the sample alone, and gets each kind of cell, and none."""
    trained = []

    def on_the_sample(data, *others):
        if not trained:
            trained.append(ensemble.train_ensemble(replace(data, fresh=()), *others))
        return trained[0]

    monkeypatch.setattr(learning, "train_ensemble", on_the_sample)
    (X, y, _), (new, _, truth) = ripples(200_000), ripples(5000, 1)
    with dask.config.set({"streamrff.sample-rows": 20_000}):
        whole = ridge(n_features=256).fit(X, y)
        monkeypatch.setattr(cell_design, "choose_coordinates", lambda cells, *_: cells.coordinates)
        in_the_metric = ridge(n_features=256).fit(X, y)
        monkeypatch.setattr(learning, "design_cells", lambda *_: None)
        without = ridge(n_features=256).fit(X, y)
    assert "local models" in whole.diagnose()
    assert rmse(whole, new, truth) <= rmse(in_the_metric, new, truth)
    assert rmse(whole, new, truth) < 0.8 * rmse(without, new, truth)


def relief(n, seed=0):
    """Random heights over two of six columns."""
    X, heights = (rng := np.random.default_rng(seed)).random((n, 6)), np.random.default_rng(9)
    truth = map_coordinates(heights.normal(size=(81, 81)), 80 * X[:, [1, 4]].T, order=1) + X[:, 0]
    return X, truth + 0.3 * rng.normal(size=n), truth


@pytest.mark.slow
def test_cells_lie_along_the_few_columns_that_hold_the_detail():
    (X, y, _), (new, _, truth) = relief(120_000), relief(5000, 1)
    with dask.config.set({"streamrff.sample-rows": 2**15}):
        model = ridge(n_features=256).fit(X, y)
    assert rmse(model, new, truth) < 0.5  # 0.66 with cells in the learnt metric, or with none


@pytest.mark.slow
def test_a_cluster_and_a_resumed_checkpoint_give_the_same_model(client, tmp_path, monkeypatch):
    X, y, _ = ripples(4000)
    lazy, write = (da.from_array(X, (500, 4)), da.from_array(y, 500)), Store.write
    remote = ridge(n_features=256).fit(*lazy)

    def dying(self, *arguments, **options):
        write(self, *arguments, **options)
        raise KeyboardInterrupt

    with dask.config.set(scheduler="threads"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Store, "write", dying)
            ridge(n_features=256).fit(*lazy, checkpoint=tmp_path / "saved")
        monkeypatch.setattr(learning, "train_ensemble", None)
        resumed = ridge(n_features=256).fit(*lazy, checkpoint=tmp_path / "saved")
    assert remote.solver_ == "newton"
    np.testing.assert_allclose(resumed.predict(X), remote.predict(X), atol=2e-3)


@pytest.mark.slow
def test_thousands_of_categories_count_and_a_new_one_gets_the_shared_value():
    rng = np.random.default_rng(0)
    level, store, price = (
        rng.normal(size=1500),
        np.repeat(np.arange(1500), 14),
        rng.normal(size=21_000),
    )
    X = pd.DataFrame({"store": [f"s{i}" for i in store], "price": price})
    y, test = 5 + level[store] - price + 0.2 * rng.normal(size=len(X)), rng.random(len(X)) < 0.2
    model = ridge(n_features=256).fit(X[~test], y[~test])
    assert model.score(X[test], y[test]) > 0.96
    new = pd.DataFrame({"store": ["new", "s3"], "price": 0.0})
    with pytest.warns(UserWarning, match="such as 'new'"):
        mean, spread = model.predict(new, return_std=True)
    assert mean[0] == pytest.approx(5, abs=0.3)
    assert spread[0] > 2 * spread[1]


@pytest.mark.slow
def test_such_a_column_may_be_the_only_one():
    rng, store = np.random.default_rng(0), np.tile(np.arange(1500), 10)
    X, level = pd.DataFrame({"store": store.astype(str)}).radd("s"), rng.normal(size=1500)[store]
    model = ridge(n_features=256).fit(X, level + 0.2 * rng.normal(size=len(X)))
    assert rmse(model, X, level) < 0.1
    with pytest.warns(UserWarning, match="categor"):
        ridge(n_features=16, bandwidth=1.0).fit(X, level)


def hours(n=6000):
    times, rng = pd.date_range("2024-01-01", periods=n, freq="h"), np.random.default_rng(0)
    rhythm = 3.0 * ((times.hour > 7) & (times.hour < 18) & (times.day_of_week < 5))
    weather = rng.normal(size=n // 24 + 1)[np.arange(n) // 24]
    return pd.DataFrame({"when": times}), rhythm + weather + 0.1 * rng.normal(size=n), rhythm


@pytest.mark.slow
def test_later_times_keep_their_hour_and_weekday_but_not_the_last_days_weather():
    X, y, rhythm = hours()
    model = ridge(n_features=256).fit(X[:4800], y[:4800])
    assert r2_score(rhythm[4900:], model.predict(X[4900:])) > 0.9
    inside, later = (model.predict(part, return_std=True)[1] for part in (X[:4800], X[4900:]))
    weather = np.std((y - rhythm)[:4800])
    assert inside.mean() < weather / 4
    assert later.mean() == pytest.approx(weather, rel=0.15)
    low, high = model.predict_interval(X[4900:])
    assert np.mean(high - low) == pytest.approx(2 * 1.645 * weather, rel=0.2)


@pytest.mark.slow
def test_december_is_like_january_whatever_stray_dates_there_are():
    times = pd.date_range("2024-01-01", "2024-12-31", freq="h")
    summer = (times.month > 3) & (times.month < 11)
    X, y = pd.DataFrame({"when": times}), 1.0 * ((times.hour + 3 * summer) % 24 < 12)
    fitted = (times.month <= 9) | (np.arange(len(X)) >= len(X) - 2)
    december = (times.month == 12) & ~fitted
    model = ridge(n_features=256).fit(X[fitted], y[fitted])
    assert model.score(X[december], y[december]) > 0.75  # 0.56 by the mean of the nine months


@pytest.mark.slow
def test_crossed_values_are_learnt_beside_noisy_continuous_columns(monkeypatch):
    monkeypatch.setattr(learning, "design_cells", lambda *_: None)  # they would find them too
    rng = np.random.default_rng(0)
    days, month, day = rng.normal(size=(12, 30)), *rng.integers(0, [[12], [30]], (2, 16_000))
    X, truth = np.c_[month, day, rng.normal(size=(16_000, 4))], days[month, day]
    y, errors = truth[:12_000] + rng.normal(size=12_000), []
    for left_out in (None, "crossed"):
        configs = [config for config in PRESETS.values() if config.name != left_out]
        monkeypatch.setattr(
            learning, "train_ensemble", partial(ensemble.train_ensemble, configs=configs)
        )
        errors.append(rmse(ridge().fit(X[:12_000], y), X[12_000:], truth[12_000:]))
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize(
    ("errors", "wide"),
    [
        ([9, 1, 1.01], ["smooth", "steep"]),
        ([1.01, 9, 1], ["steep", "gentle"]),
        ([9, 1, 2], ["smooth"] * 2),
    ],
)
def test_presets_that_tie_both_get_wide_members(errors, wide):
    pairs = zip(PRESETS.values(), errors, strict=False)
    tried = [Member(config, None, None, error, 1.0) for config, error in pairs]
    assert [config.name for config in ensemble.best_presets(tried)] == wide


@pytest.mark.slow
def test_cells_recall_rows_that_come_again():
    (X, y, _), rng = shop(1500), np.random.default_rng(0)
    y = y + rng.normal(size=len(y))
    fitted, tested = rng.integers(len(y), size=(2, 3000))
    model = ridge(n_features=256, missing="impute").fit(X.iloc[fitted], y[fitted])
    assert rmse(model, X.iloc[tested], y[tested]) < 0.16  # 0.18 with no cells


@pytest.mark.slow
def test_a_wave_is_not_carried_on_beyond_the_data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"time": rng.uniform(0, 13, 4000), "size": rng.normal(size=4000)})
    X["kind"] = rng.choice(["a", "b"], 4000)
    lasting = 2 * X["size"] + (X.kind == "a")
    y, early = lasting + np.sin(2.5 * X.time) + 0.05 * rng.normal(size=4000), X.time < 10
    model = ridge(n_features=256).fit(X[early], y[early])
    assert rmse(model, X[X.time > 11.5], lasting[X.time > 11.5]) < 0.3


@pytest.mark.slow
def test_given_rows_set_the_score_and_are_not_fitted():
    X, y, _ = hours()
    model = ridge(n_features=256).fit(X[:4800], y[:4800], validation=(X[4800:], y[4800:]))
    assert model.n_samples_seen_ == 4800
    assert model.validation_score_ == pytest.approx(model.score(X[4800:], y[4800:]), abs=1e-3)
    fixed = ridge(n_features=64, bandwidth=1.0).fit(
        X[:900], y[:900], validation=(X[900:999], y[900:999])
    )
    assert fixed.validation_score_ == pytest.approx(fixed.score(X[900:999], y[900:999]), abs=1e-3)
    with pytest.raises(ValueError, match=r"validation must be \(X, y\)"):
        ridge().fit(X, y, validation=X)
    with pytest.raises(ValueError, match="when"):
        ridge().fit(X, y, validation=(X.rename(columns={"when": "then"}), y))


@pytest.mark.slow
def test_rare_positives_get_nearly_the_true_probabilities():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(160_000, 5))
    chance = special.expit(-6.3 + 1.2 * X[:, 0] + np.abs(X[:, 1]))
    y = rng.random(len(X)) < chance
    model = sr.KernelRidgeClassifier(n_features=256, random_state=0).fit(X[:60_000], y[:60_000])
    found = log_loss(y[60_000:], model.predict_proba(X[60_000:]))
    assert found < 1.025 * log_loss(y[60_000:], chance[60_000:])


@pytest.mark.slow
def test_counts_stay_positive_and_match_their_rates():
    (X, _, truth), (new, _, expected) = shop(10_000), shop(3000, 1)
    y = np.random.default_rng(0).poisson(np.exp(truth / 2))
    model = ridge(n_features=256, loss="poisson", missing="impute").fit(X, y)
    assert np.std(np.log(model.predict(new)) - expected / 2) < 0.2
    assert model.predict_interval(new)[0].min() >= 0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_rates_of_short_exposures_stay_bounded_and_balance(seed):
    rng = np.random.default_rng(seed)
    X, exposure = rng.normal(size=(30_000, 4)), np.exp(rng.uniform(-5, 0, 30_000))
    rate = np.exp(-2 + 0.4 * X[:, 0].clip(-2, 2) + 0.4 * (X[:, 1] * X[:, 2] > 0))
    counts = rng.poisson(rate * exposure + 0.01)  # some claims come however short the cover
    model = ridge(loss="poisson", random_state=seed).fit(X, counts / exposure, exposure)
    assert model.predict(X) @ exposure == pytest.approx(counts.sum(), rel=0.01)
    assert model.predict(rng.normal(size=(30_000, 4))).max() < 3 * rate.max()


@pytest.mark.slow
def test_a_class_that_comes_later_is_learnt():
    X, y, _ = shop(5000)
    model = sr.KernelRidgeClassifier(n_features=256, missing="impute", random_state=0)
    assert model.fit(X, np.where(y > 0.5, "b", "c")).loss_ == "logistic"
    corner = X[:1500].assign(town="a", noise=2.5 + X["size"][:1500] % 0.3)
    model.partial_fit(corner, np.full(1500, "a"))
    assert np.mean(model.predict(corner) == "a") > 0.9
    assert np.mean(model.predict(X) == "a") < 0.01


@pytest.mark.slow
def test_a_detailed_map_gets_the_grid_which_knows_its_gaps_and_drops_no_row():
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(110, 110)), 1.3).ravel()
    X, y = np.indices((110, 110)).reshape(2, -1).T / 10.0, field / field.std()
    cloud = np.hypot(*(X - 5).T) < 1.5
    model = ridge(n_features=256).fit(X[~cloud], y[~cloud] + 0.05 * rng.normal(size=(~cloud).sum()))
    assert model.solver_ == "grid"
    mean, spread = model.predict(X, return_std=True)
    assert spread[cloud].mean() > 4 * spread[~cloud].mean()
    assert np.mean(np.abs(mean - y)[cloud] < 1.96 * spread[cloud]) > 0.8
    far = X[:400] / 20 + 40
    model.partial_fit(far, np.full(400, 7.0))
    np.testing.assert_allclose(model.predict(far), 7, atol=0.5)


@pytest.mark.slow
def test_a_map_with_no_noise_gets_a_grid_that_converges_to_exact_kernel_ridge():
    from sklearn.kernel_ridge import KernelRidge as ExactRidge

    rng = np.random.default_rng(0)
    X, waves = rng.uniform(size=(5000, 2)), 45 * rng.normal(size=(2, 1000))
    y = np.cos(X @ waves + np.arange(1000)).sum(axis=1) / np.sqrt(500)
    model = ridge(n_features=256).fit(X[:3500], y[:3500])
    assert model.solver_ == "grid"
    exact = ExactRidge(alpha=1e-4, kernel="rbf", gamma=45**2 / 2).fit(X[:3500], y[:3500])
    ours, best = (np.std(each.predict(X[3500:]) - y[3500:]) for each in (model, exact))
    assert ours < 1.2 * best


@pytest.mark.slow
def test_the_grid_is_not_taken_where_nothing_is_left_to_explain():
    (X, y), (new, truth) = blobs(3000), blobs(1000, seed=1)
    model = sr.KernelRidge(random_state=0).fit(X, y)
    assert model.solver_ != "grid"
    assert np.std(model.predict(new) - truth) < 0.005

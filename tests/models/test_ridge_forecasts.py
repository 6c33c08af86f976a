"""Default fits on later times and new entities, against the truth that made the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

import streamrff as sr

START = pd.Timestamp("2020-01-03")


def default(kind=sr.KernelRidge):
    return kind(n_features=256, random_state=0)


def rmse(predicted, truth):
    return np.sqrt(np.mean(np.square(np.asarray(predicted) - np.asarray(truth))))


def covered(model, rows):
    return rows.y.between(*model.predict_interval(rows, 0.9)).mean()


def test_a_column_that_drifts_is_not_taken_for_the_name_of_a_shop():
    rng = np.random.default_rng(1)
    shop, week = (axis.ravel() for axis in np.mgrid[:60, :50])
    rows = pd.DataFrame({"date": START + pd.to_timedelta(7 * week, "D"), "shop": shop.astype(str)})
    rows["shop"] = "s" + rows.shop
    rows["rent"] = rng.uniform(100, 200, 60)[shop] * (1 + week / 200)
    rows["y"] = rng.normal(size=60)[shop] + 0.1 * rng.normal(size=len(rows))
    past, future = rows[week < 40], rows[week >= 40]
    model = default().fit(past, "y", time="date")
    assert rmse(model.predict(future), future.y) < 0.13
    assert 0.8 < covered(model, future) < 0.98
    np.testing.assert_array_equal(model.predict(future.assign(rent=150.0)), model.predict(future))


def weather(days, seed=0):
    """A season, a trend, and spells of a few days that cannot be foreseen."""
    rng, day = np.random.default_rng(seed), np.sort(np.tile(np.arange(days), 3))
    climate = 3 * np.sin(2 * np.pi * day / 365.25) + day / 200
    spells = np.interp(day, np.arange(0, days + 20, 20), rng.normal(size=-(-days // 20) + 1) / 2)
    rows = pd.DataFrame({"date": START + pd.to_timedelta(day, "D")})
    return rows.assign(y=climate + spells + 0.1 * rng.normal(size=len(day))), climate, day


@pytest.fixture(scope="module")
def noticed():
    rows, climate, day = weather(1825)
    return default().fit(rows[day < 1460], "y"), rows[day >= 1460], climate[day >= 1460]


@pytest.mark.slow
def test_a_timestamp_is_noticed_and_its_season_and_trend_go_on(noticed):
    model, future, climate = noticed
    assert model.validated_on_ == "later times (date)"
    assert rmse(model.predict(future), climate) < 0.9  # the true last level would give 1.05
    assert covered(model, future) > 0.8
    assert model.predict(future, return_std=True)[1].mean() > 0.3


@pytest.mark.slow
def test_a_short_daily_series_keeps_its_weekdays_and_its_growth():
    day = np.arange(500)
    rows = pd.DataFrame({"date": START + pd.to_timedelta(day, "D")})
    truth = day / 20 + 3.0 * (day % 7 == 1)
    rows["y"] = truth + 0.3 * np.random.default_rng(0).normal(size=500)
    model = default().fit(rows[:420], "y")
    assert rmse(model.predict(rows[420:]), truth[420:]) < 0.8  # the last level would give 2.3


@pytest.mark.slow
def test_noticing_changes_no_answer_among_the_known_dates(noticed):
    rows, _, day = weather(1825)
    past = rows[day < 1460]
    plain = default().fit(past, "y", time=False)
    assert plain.validated_on_ == "random rows"
    assert plain.validation_score_ > noticed[0].validation_score_
    np.testing.assert_allclose(noticed[0].predict(past), plain.predict(past), atol=1e-3)
    ends = (model.predict_interval(past) for model in (noticed[0], plain))
    np.testing.assert_allclose(*ends, atol=1e-2)


@pytest.mark.slow
def test_both_networks_are_saved_and_merged(noticed, tmp_path):
    model, future, _ = noticed
    model.save(tmp_path / "m")
    loaded = sr.load(tmp_path / "m")
    np.testing.assert_array_equal(loaded.predict_interval(future), model.predict_interval(future))
    assert (loaded.validation_score_, loaded.validated_on_) == (
        model.validation_score_,
        model.validated_on_,
    )
    higher = future.assign(y=future.y + 5)
    merged = sr.merge([loaded, default().fit(higher, "y", like=loaded)])
    assert np.mean(merged.predict(future) - model.predict(future)) > 0.5
    assert merged.n_samples_seen_ == 3 * 1825


@pytest.mark.slow
def test_what_only_the_latest_rows_show_is_learnt(client):
    rng, step = np.random.default_rng(0), np.arange(2000)
    kind = np.where((step > 1800) & (step % 2 == 0), "new", rng.choice(["a", "b"], 2000))
    rows = pd.DataFrame({"kind": kind, "x": rng.normal(size=2000)})
    rows["y"] = rows.x + 3.0 * (kind == "new") + 0.1 * rng.normal(size=2000)
    model = default().fit(rows, "y", time=step)
    assert model.validation_score_ < 0.6  # the earlier rows know nothing of it
    assert model.predict(pd.DataFrame({"kind": ["new"], "x": [0.0]})).item() > 2


def customers(n, repeats, seed, named):
    rng = np.random.default_rng(seed)
    own = pd.DataFrame(rng.normal(size=(n, 5)).round(2), columns=list("abcde"))
    own["chance"] = expit(1.5 * own.a)
    own["y"] = rng.random(n) < own.chance
    own = own.assign(who=[f"c{i}" for i in range(n)]) if named else own  # new ones reuse the names
    rows = own.loc[own.index.repeat(repeats)].sample(frac=1, random_state=0)
    return rows.assign(usage=rng.normal(size=len(rows))).drop(columns="chance"), rows.chance


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.slow
def test_repeated_entities_are_noticed_and_not_learnt_by_heart_for_new_ones(named):
    (train, _), (new, chance) = customers(400, 6, 0, named), customers(3000, 1, 1, named)
    model = default(sr.KernelRidgeClassifier).fit(train, "y")
    assert model.validated_on_.startswith("new entities (a, b, c, d, e")
    assert log_loss(new.y, model.predict_proba(new)) < 1.12 * log_loss(new.y, chance)
    assert model.validation_score_ == pytest.approx(model.score(new, "y"), abs=0.12)
    assert model.score(train, "y") > 0.85  # the known ones still are known


@pytest.mark.slow
def test_a_line_goes_on_into_a_long_tail_and_beyond_it_and_a_plateau_does_not():
    rng = np.random.default_rng(0)
    X = np.c_[rng.lognormal(size=4000), rng.uniform(-1, 1, 4000)]
    model = default().fit(X, X[:, 0] + 3 * np.tanh(5 * X[:, 1]) + 0.3 * rng.normal(size=4000))
    tail = X[:, 0].max() * np.array([0.5, 0.9, 1.3])
    np.testing.assert_allclose(model.predict(np.c_[tail, 0 * tail]), tail, rtol=0.2)
    assert model.predict([[1.0, 2.0]]).item() == pytest.approx(4, abs=0.5)


@pytest.mark.slow
def test_a_large_table_whose_cells_gain_nothing_keeps_its_forecast_and_takes_more_rows():
    rng, n = np.random.default_rng(0), 220_000
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    rows["when"] = pd.date_range("2020-01-01", periods=n, freq="5min")
    rows["y"] = rows.a + rng.normal(size=n) > 0
    model = default(sr.KernelRidgeClassifier).fit(rows[:-2000], "y")
    assert "local models" not in model.diagnose()
    assert model.validated_on_ == "later times (when)"
    assert len(pickle.dumps(model)) < 2**24
    assert model.partial_fit(rows[-2000:-1000], "y").score(rows[-1000:], "y") > 0.72  # 0.75 at best


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_an_update_learns_new_entities_and_leaves_the_unknown_ones_to_their_own_model():
    (old, _), (new, _) = customers(400, 6, 0, False), customers(400, 6, 2, False)
    unknown, chance = customers(3000, 1, 1, False)
    model = default(sr.KernelRidgeClassifier).fit(old, "y")
    before = model.score(new, "y")
    model.partial_fit(new, "y")
    assert model.score(new, "y") >= before
    assert model.score(old, "y") > 0.8
    assert log_loss(unknown.y, model.predict_proba(unknown)) < 1.12 * log_loss(unknown.y, chance)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
@pytest.mark.slow
def test_a_small_model_and_its_forecast_follow_an_update(loss):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"when": pd.date_range(START, periods=900), "x": rng.normal(size=900)})
    rows["y"] = rng.poisson(np.exp(1 + rows.x / 2 + (rows.index >= 300)))
    model = default().set_params(loss=loss).fit(rows[:300], "y")
    assert model.validated_on_ == "later times (when)"
    model.partial_fit(rows[300:], "y")
    assert model.predict(rows).sum() == pytest.approx(rows.y.sum(), rel=0.1)

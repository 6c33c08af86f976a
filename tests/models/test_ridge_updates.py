"""Updates of learnt features: what they learn, what they keep, and when they leave things alone."""

import copy
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from typer.testing import CliRunner

import streamrff as sr
from streamrff.cli.commands import app
from streamrff.methods.ridge.revision import growth
from tests.fixtures import cases, later_cases

pytestmark = pytest.mark.filterwarnings("error", "ignore:These .* are far")

LEVELS = {f"s{i}": level for i, level in enumerate(np.linspace(6, 14, 12))}
NEW_LEVELS = {"big": 18.0, "small": 3.0, "usual": 10.0}
NOISE = 0.3


def sales(n, seed, stores=LEVELS, sign=1, low=-2, high=2):
    """With the truth in ``mean``."""
    rng = np.random.default_rng(seed)
    store, a, b = rng.choice(list(stores), n), rng.uniform(low, high, n), rng.uniform(-1, 1, n)
    mean = pd.Series(store).map(stores) * (1 + 0.2 * b) + 2 * np.sin(2 * sign * a + b)
    frame = pd.DataFrame({"store": store, "a": a, "b": b, "y": mean + NOISE * rng.normal(size=n)})
    return frame, mean.to_numpy()


def rmse(model, frame, mean):
    return np.sqrt(np.mean(np.square(model.predict(frame) - mean)))


def coverage_and_width(model, frame):
    low, high = model.predict_interval(frame, 0.9)
    return np.mean((low <= frame.y) & (frame.y <= high)), np.mean(high - low)


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


@pytest.fixture(scope="module")
def first():
    return sr.KernelRidge(n_features=256, random_state=0).fit(sales(4000, 0)[0], "y")


@pytest.fixture
def model(first):
    return reloaded(first)


def test_a_changed_relation_is_learnt_after_decay(model):
    stores = dict(zip(LEVELS, reversed(LEVELS.values()), strict=True))
    model = model.decay(1e-3).partial_fit(sales(1500, 1, stores, -1)[0], "y")
    test, mean = sales(2000, 2, stores, -1)
    assert rmse(model, test, mean) < 0.7 * NOISE
    assert model.validation_score_ == pytest.approx(model.score(test, "y"), abs=0.01)
    covered, width = coverage_and_width(model, test)
    assert covered > 0.85 and width < 2 * 3.3 * NOISE


@pytest.mark.slow
def test_earlier_rows_count_by_their_weight(model):
    model.partial_fit(sales(2000, 1, sign=-1)[0], "y")
    test, old = sales(2000, 2)
    assert rmse(model, test, (2 * old + sales(2000, 2, sign=-1)[1]) / 3) < NOISE
    mixed = pd.concat([test, sales(1000, 3, sign=-1)[0]])
    assert coverage_and_width(model, mixed)[0] > 0.83


@pytest.mark.slow
def test_new_categories_and_a_new_range_are_learnt_and_the_old_are_kept(model, tmp_path):
    before = rmse(model, *sales(2000, 2))
    model.partial_fit(sales(3000, 1, LEVELS | NEW_LEVELS, low=2, high=5)[0], "y")
    model.save(tmp_path / "model")
    loaded, (test, mean) = sr.load(tmp_path / "model"), sales(1000, 3, NEW_LEVELS, low=2, high=5)
    np.testing.assert_array_equal(loaded.predict(test), model.predict(test))
    assert rmse(loaded, test, mean) < 0.7 * NOISE
    assert rmse(loaded, *sales(2000, 2)) < before + 0.2 * NOISE
    covered, width = coverage_and_width(loaded, test)
    assert covered > 0.85 and width < 1.5 * 3.3 * NOISE


@pytest.mark.parametrize("count", [60, 600, 4000])
def test_more_of_the_same_rows_do_no_harm(model, count):
    test, mean = sales(4000, 2)
    before = rmse(model, test, mean)
    model.partial_fit(sales(count, count)[0], "y")
    assert rmse(model, test, mean) < 1.05 * before
    assert coverage_and_width(model, test)[0] == pytest.approx(0.9, abs=0.04)


def test_an_update_that_shows_no_gain_can_be_merged_and_subtracted(first, model):
    day, other, test = (sales(300, seed)[0] for seed in (4, 5, 6))
    model.partial_fit(day, "y")
    assert sr.merge([model, clone(first).fit(other, "y", like=first)]).n_samples_seen_ == 4600
    np.testing.assert_allclose(model.subtract(day, "y").predict(test), first.predict(test), 1e-4)


def test_moved_features_refuse_a_merge_and_a_subtraction(first, model):
    day, part = sales(100, 4, NEW_LEVELS)[0], clone(first).fit(sales(300, 5)[0], "y", like=first)
    whole = sr.merge([first, part]).partial_fit(day, "y")
    model.partial_fit(day, "y")
    for refused in (lambda: sr.merge([model, part]), lambda: whole.subtract(part)):
        with pytest.raises(
            ValueError, match="like= the first, as it is now.*moved learnt features"
        ):
            refused()
    with pytest.raises(ValueError, match="moved the model since.*fit the other rows afresh"):
        model.subtract(day, "y")
    later = clone(first).fit(sales(300, 6)[0], "y", like=model)
    assert sr.merge([model, later]).n_samples_seen_ == 4400


def test_like_never_moves_the_features(first, model):
    day, test = sales(1000, 1, sign=-1)[0], sales(200, 2)[0]
    part = clone(first).partial_fit(day, "y", like=first)
    model.partial_fit(day, "y", like=model)
    np.testing.assert_allclose(sr.merge([first, part]).predict(test), model.predict(test), 0.02)
    assert sr.merge([model, part]).n_samples_seen_ == 6000
    np.testing.assert_allclose(model.subtract(day, "y").predict(test), first.predict(test), 1e-4)


def test_a_look_changes_no_later_result(model):
    watched, test = copy.copy(model), sales(50, 2)[0]
    for seed in range(3):
        day = sales(40, seed, LEVELS | NEW_LEVELS)[0]
        model.partial_fit(day, "y")
        watched.partial_fit(day, "y").predict(test)
    np.testing.assert_array_equal(watched.predict(test), model.predict(test))


def test_a_stream_s_own_rows_reach_no_pickle(model):
    day = sales(100, 4, {"ann@example.org": 20.0} | LEVELS)[0]
    written = pickle.dumps(model.partial_fit(day, "y"))
    assert b"ann@" not in written
    assert sum(value.tobytes() in written for value in day.a.to_numpy()) < 5  # as quantiles
    rare = day[day.store == "ann@example.org"]
    assert np.abs(pickle.loads(written).predict(rare) - rare.y).mean() < 1.5


def test_growing_the_terms_changes_no_feature_of_the_rows_that_were_known(first):
    features, encoding = first._state.design.features, first._state.setup.encoding
    X = first._state.summary.values["ridge"].pseudo_samples().X
    for seed in range(5):
        knots = np.sort(np.random.default_rng(seed).uniform(-4, 4, 300))
        terms = [
            growth.refined(term, replace(term, knots=knots)) if len(term.knots) else term
            for term in features.terms
        ]
        rule = encoding.rules[0]
        rules = {0: replace(rule, categories=(*rule.categories, *"xyz"[: 1 + seed]))}
        grown = growth.with_codes(growth.with_terms(features, terms[::-1]), rules)
        assert grown.blocks[0].phases.shape[1] > features.blocks[0].phases.shape[1] + 100
        np.testing.assert_allclose(grown(X), features(X), atol=1e-3)


def panel(days, stores, drift):
    """A row for each store and day. From day 300 on, the level rises by ``drift`` a day."""
    frame = pd.DataFrame([(d, s) for d in days for s in stores], columns=["date", "store"])
    rng = np.random.default_rng(days[0])
    mean = frame.store.map(stores) + (frame.date % 7 > 4) + drift * (frame.date - 300).clip(0)
    dates = pd.Timestamp("2023-01-02") + pd.to_timedelta(frame.date, "D")
    return frame.assign(date=dates, y=mean + NOISE * rng.normal(size=len(frame))), mean.to_numpy()


@pytest.fixture(scope="module")
def dated():
    return sr.KernelRidge(n_features=128, random_state=0).fit(panel(range(300), LEVELS, 0)[0], "y")


@pytest.mark.parametrize("drift", [0, 0.03])
@pytest.mark.slow
def test_daily_rows_through_files_follow_the_level_and_a_new_store(dated, drift):
    model, stores = dated, LEVELS | {"big": 18.0}
    fresh = coverage_and_width(model, panel(range(300, 304), LEVELS, 0)[0])[1]
    for day in range(300, 345):
        model = reloaded(model).partial_fit(panel([day], stores, drift)[0], "y")
    test, mean = panel(range(345, 349), stores, drift)
    assert rmse(model, test, mean) < NOISE
    assert abs((model.predict(test) - mean)[test.store == "big"].mean()) < 1.5 * NOISE
    covered, width = coverage_and_width(model, test)
    assert covered > 0.75 and width < 1.3 * fresh


@pytest.mark.slow
def test_the_size_stays_bounded_over_many_updates(dated):
    model, sizes = dated, []
    for day in range(300, 2400, 30):
        rows = panel(range(day, day + 4), LEVELS, 0.01 * np.sin(day / 90))[0]
        sizes.append(len(written := pickle.dumps(model.decay(0.9).partial_fit(rows, "y"))))
        model = pickle.loads(written)
    assert max(sizes[35:]) < 1.2 * max(sizes[:35]) < 3 * sizes[0]


def regions(n, seed, low, high):
    """A chequerboard, with a third class in its far corner."""
    X = np.random.default_rng(seed).uniform([low, -2], [high, 2], (n, 2))
    labels = np.where(np.sin(2 * X[:, 0]) * np.sin(2 * X[:, 1]) > 0, "a", "c")
    return X, np.where((X[:, 0] > 3) & (X[:, 1] > 0), "b", labels)


@pytest.mark.slow
def test_batches_in_order_and_a_new_class_give_what_one_fit_would():
    parts = [regions(2500, seed, low, low + 3) for seed, low in enumerate((-4, -1, 2))]
    model = sr.KernelRidgeClassifier(n_features=128, random_state=0).fit(*parts[0])
    for part in parts[1:]:
        model = reloaded(model).partial_fit(*part)
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert min(model.score(*regions(2000, 9, low, low + 3)) for low in (-4, -1, 2)) > 0.95


@pytest.mark.slow
def test_an_iterator_in_order_is_learnt_from_as_a_whole():
    frames = (sales(9000, i, low=2 * i - 3, high=2 * i - 1)[0] for i in range(3))
    model = sr.KernelRidge(n_features=128, random_state=0).fit(frames, "y")
    assert rmse(model, *sales(3000, 5, low=-3, high=3)) < 0.4 * NOISE


def test_counts_of_a_new_category_are_learnt_from_a_few_rows():
    def counts(n, stores):
        frame, mean = sales(n, n, stores)
        return frame.assign(y=np.random.default_rng(n).poisson(mean.clip(0.1))), mean

    model = sr.KernelRidge(loss="poisson", n_features=128, random_state=0)
    model.fit(counts(2000, LEVELS)[0], "y").partial_fit(counts(60, {"big": 30.0})[0], "y")
    for stores in ({"big": 30.0}, LEVELS):
        test, mean = counts(500, stores)
        assert model.predict(test).mean() == pytest.approx(mean.mean(), rel=0.07)


def test_a_file_of_format_2_goes_on_learning(tmp_path):
    shutil.unpack_archive(cases.HERE / "format-2" / "ridge-learnt.zip", tmp_path)
    model, (_, X, y) = sr.load(tmp_path / "saved.zarr"), later_cases.LATER_MODELS["ridge-learnt"]
    changed = np.asarray(y) + 3 * np.std(y) * np.sign(np.sin(6 * X["a"] / X["a"].std()))
    half = len(X) // 2
    model = model.decay(1e-3).partial_fit(X[:half], changed[:half])
    assert model.score(X[half:], changed[half:]) > 0.7


@pytest.mark.slow
def test_the_command_learns_unless_it_is_told_to_keep_the_features(first, tmp_path):
    first.save(tmp_path / "old.zarr")
    sales(600, 1, sign=-1)[0].to_csv(tmp_path / "day.csv", index=False)
    for name, flags in (("moved", []), ("kept", ["--keep-features"])):
        paths = [str(tmp_path / one) for one in ("old.zarr", "day.csv")]
        arguments = ["update", *paths, "--decay", "0.001", "--out", str(tmp_path / name), *flags]
        assert CliRunner().invoke(app, arguments).exit_code == 0
    moved, kept = sr.load(tmp_path / "moved"), sr.load(tmp_path / "kept")
    assert rmse(moved, *sales(1000, 2, sign=-1)) < NOISE
    part = clone(first).fit(sales(100, 3)[0], "y", like=first)
    assert sr.merge([kept, part]).n_samples_seen_ == 4700
    with pytest.raises(ValueError, match="moved learnt features"):
        sr.merge([moved, part])


def test_features_that_cannot_learn_refuse_many_rows_of_new_categories(first):
    few = sr.KernelRidge(n_features=32, random_state=0).fit(sales(140, 0)[0], "y")
    for model, like in ((few, None), (reloaded(first), first)):
        with pytest.raises(ValueError, match="no place for some categories.*left as it was"):
            model.partial_fit(sales(200, 1, NEW_LEVELS)[0], "y", like=like)


@pytest.mark.slow
def test_a_forecast_follows_a_change_and_is_tested_on_the_latest_rows():
    stores = {name: 20 - level for name, level in LEVELS.items()} | NEW_LEVELS

    def changed(days):
        frame, mean = panel(days, stores, 0)
        extra = 2 * ((frame.date.dt.day_of_week == 1) & (frame.store < "s4")).to_numpy()
        return frame.assign(y=frame.y + extra), mean + extra

    model = sr.KernelRidge(n_features=128, random_state=0)
    model.fit(panel(range(200), LEVELS, 0)[0], "y", time="date")
    model = model.decay(0.01).partial_fit(changed(range(200, 260))[0], "y")
    test, mean = changed(range(260, 267))
    assert rmse(model, test, mean) < 0.7 * NOISE
    covered, width = coverage_and_width(model, test)
    assert covered > 0.8 and width < 1.5 * 3.3 * NOISE


@pytest.mark.slow
def test_new_ids_and_a_new_gap_are_learnt_beside_the_old():
    def clicks(n, seed, first_user, kinds=("a", "b", None)):
        rng, effects = np.random.default_rng(seed), np.random.default_rng(0).normal(size=800)
        users, x = rng.integers(first_user, first_user + 400, n), rng.normal(size=n)
        frame = pd.DataFrame({"user": [f"u{i}" for i in users], "k": rng.choice(kinds, n), "x": x})
        score = 2 * effects[users] + x + 2 * frame.k.isna()
        return frame.assign(y=score + rng.logistic(size=n) > 0), np.mean(expit(np.abs(score)))

    model = sr.KernelRidgeClassifier(n_features=128, random_state=0, missing="impute")
    model.fit(clicks(3000, 0, 0, ("a", "b"))[0], "y").partial_fit(clicks(3000, 1, 400)[0], "y")
    for first_user in (0, 400):
        test, best = clicks(2000, 5, first_user)
        with pytest.warns(UserWarning, match=r"categories: \d\d? of"):  # ids that were seen once
            assert model.score(test, "y") > best - 0.08

"""``time=`` and ``groups=``: the scores and the intervals are those of later or new rows."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamrff as sr

COLUMNS = list("abcd")


def customers(n, seed, repeats=8):
    """Half of the target's variance is a customer's own, which no column can tell of a new one."""
    rng = np.random.default_rng(seed)
    own = pd.DataFrame(rng.normal(size=(n, 4)), columns=COLUMNS)
    own = own.assign(y=own.a + rng.normal(size=n), who=[f"c{seed}-{i}" for i in range(n)])
    rows = own.loc[own.index.repeat(repeats)].reset_index(drop=True)
    return rows.assign(y=rows.y + 0.1 * rng.normal(size=len(rows)))


def kernel(kind=sr.KernelRidge, **changes):
    return kind(**{"bandwidth": 1.5, "n_features": 256, "random_state": 0} | changes)


def covered(model, rows):
    low, high = model.predict_interval(rows, 0.9)
    return rows.y.between(low, high).mean()


@pytest.mark.parametrize("changes", [{}, {"solver": "newton"}, {"bandwidth": "auto", "nu": 2.5}])
@pytest.mark.slow
def test_new_entities_choose_the_penalty_and_set_the_score_and_the_intervals(changes):
    train, new = customers(120 if "nu" in changes else 300, 0), customers(3000, 1, 1)
    changes = changes | ({"sampling": "iid"} if "nu" in changes else {})
    by_rows = kernel(**changes).fit(train.drop(columns="who"), "y", groups=False)
    model = kernel(**changes).fit(train, "y", groups="who")
    assert by_rows.validation_score_ > by_rows.score(new, "y") + 0.4
    assert model.score(new[[*COLUMNS, "y"]], "y") > 0.35
    assert model.validation_score_ == pytest.approx(model.score(new, "y"), abs=0.25)
    assert covered(by_rows, new) < 0.7 and 0.8 < covered(model, new) < 0.98
    assert (by_rows.validated_on_, model.validated_on_) == ("random rows", "new entities (who)")
    assert model.n_samples_seen_ == len(train)


@pytest.mark.parametrize("changes", [{}, {"loss": "logistic"}, {"solver": "cg", "alpha": 1e-3}])
def test_a_classifier_reports_its_accuracy_on_new_entities(changes):
    train, new = (t.assign(y=t.y > 0) for t in (customers(250, 0), customers(3000, 1, 1)))
    model = kernel(sr.KernelRidgeClassifier, **changes).fit(train, "y", groups="who")
    figures = model.evaluate(new, "y")
    assert model.validation_score_ == pytest.approx(figures["accuracy"], abs=0.12)
    assert figures["log_loss"] < np.log(2) + 0.02 * ("alpha" in changes)


@pytest.mark.slow
def test_a_name_or_values_give_one_model_from_any_input(tmp_path, client):
    train = customers(100, 0)
    X, who = train[COLUMNS], train.who
    train.to_csv(tmp_path / "t.csv", index=False)
    train.drop(columns="who").to_csv(tmp_path / "bare.csv", index=False)
    lazy = dd.from_pandas(train, npartitions=3)
    data = xr.Dataset({name: ("row", train[name].to_numpy()) for name in train})
    fits = [
        ((train, "y"), "who"),
        ((X.to_numpy(), train.y), who.tolist()),
        ((X, train.y), who.astype("category")),
        ((tmp_path / "t.csv", "y"), "who"),
        ((tmp_path / "bare.csv", "y"), who.to_numpy()),
        ((lazy.drop(columns="who"), "y"), lazy.who),
        ((iter([train[:300], train[300:]]), "y"), "who"),
    ]
    models = [kernel(n_features=64).fit(*given, groups=groups) for given, groups in fits]
    scores = [model.validation_score_ for model in models]
    assert scores == pytest.approx([scores[0]] * len(fits), abs=1e-4)
    labelled = kernel(n_features=64).fit(data, "y", groups="who")
    assert labelled.validated_on_ == "new entities" and labelled.validation_score_ < 0.7


def wandering(seed=0):
    """A level that jumps from day to day, and so cannot be foreseen."""
    rng, day = np.random.default_rng(seed), np.arange(3000) // 30
    rows = pd.DataFrame({"day": day, "x": rng.normal(size=len(day))})
    return rows.assign(y=rows.x + rng.normal(size=100)[day] + 0.1 * rng.normal(size=len(day)))


@pytest.mark.slow
def test_the_score_is_that_of_a_fit_of_the_earlier_rows_and_the_model_that_of_all():
    rows = wandering().sample(frac=1, random_state=0)
    exact = {"bandwidth": [1.0, 1.0], "alpha": 0.1, "standardize": False}
    model = kernel(**exact).fit(rows, "y", time="day")
    whole = kernel(**exact).fit(rows, "y")
    early = kernel(**exact).fit(rows[rows.day < 80], "y", like=whole)
    assert model.validation_score_ == pytest.approx(early.score(rows[rows.day >= 80], "y"), 1e-6)
    np.testing.assert_allclose(model.predict(rows), whole.predict(rows), atol=1e-8)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.day, "D")
    for time in (dates, dates.astype(str), dates.dt.tz_localize("Asia/Tokyo"), dates.to_numpy()):
        other = kernel(**exact).fit(rows, "y", time=time)
        assert other.validation_score_ == pytest.approx(model.validation_score_)


def test_the_scores_outlast_a_file_and_an_update_and_no_key_is_stored(tmp_path):
    train = customers(200, 0)
    model = kernel().fit(train[COLUMNS], train.y, groups=train.who)
    assert b"c0-1" not in pickle.dumps(model)
    model.save(tmp_path / "m")
    loaded, more = sr.load(tmp_path / "m"), customers(100, 2)
    assert loaded.validation_score_ == model.validation_score_
    score = loaded.partial_fit(more[COLUMNS], more.y).score(customers(2000, 1, 1), "y")
    assert loaded.validated_on_ == "new entities"
    assert score > 0.35 and loaded.validation_score_ == pytest.approx(score, abs=0.25)


def test_a_checkpoint_of_other_groups_is_not_resumed(tmp_path):
    train = customers(50, 0)
    kernel().fit(train[COLUMNS], train.y, groups=train.who, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="checkpoint"):
        kernel().fit(train[COLUMNS], train.y, groups=train.index % 9, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"groups": "whom"}, "no column 'whom'. Did you mean 'who'"),
        ({"time": "when"}, "no column 'when'"),
        ({"time": "who"}, "takes dates or numbers"),
        ({"time": True}, "a column's name, one value for each row, or False"),
        ({"groups": np.zeros((400, 2))}, r"shape \(400, 2\)"),
        ({"groups": np.arange(7)}, "400 rows but groups has 7"),
        ({"time": np.ones(400)}, "1 distinct value"),
        ({"groups": pd.Series(np.arange(400), np.arange(400)[::-1])}, "groups"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_bad_times_and_groups_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        kernel().fit(customers(50, 0), "y", **given)


def test_what_cannot_take_times_or_groups_says_so():
    train = customers(50, 0)
    with pytest.raises(ValueError, match="no named columns"):
        kernel().fit(train[COLUMNS].to_numpy(), train.y, groups="who")
    with pytest.raises(ValueError, match="only name a column"):
        kernel().fit(iter([train]), "y", groups=train.who)
    with pytest.raises(ValueError, match="like="):
        kernel().fit(train, "y", groups="who", like=kernel().fit(train, "y"))


@pytest.mark.parametrize(("level", "exposed"), [(-2.8, False), (-2.0, True), (1.5, False)])
@pytest.mark.slow
def test_intervals_for_counts_hold_outcomes_that_can_happen(level, exposed):
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(12_000, 2)), rng.uniform(1 - 0.7 * exposed, 1, 12_000)
    y = rng.poisson(exposure * np.exp(level + 0.7 * X[:, 0])) / exposure
    model = kernel(loss="poisson", n_features=32, bandwidth=3.0)
    low, high = model.fit(X[:6000], y[:6000], exposure[:6000]).predict_interval(X[6000:], 0.9)
    holds = (low <= y[6000:]) & (y[6000:] <= high)
    assert (np.ceil(low) <= np.floor(high)).all() or exposed
    assert 0.88 < holds.mean() < 0.99
    assert (low > 0).sum() < 20 or holds[low > 0].mean() > 0.8

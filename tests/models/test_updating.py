"""``subtract`` and ``decay`` against fits of the same rows, and what an update warns of."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import streamrff as sr
from streamrff.models.views import describe
from tests.estimators import assert_same, make, output

pytestmark = pytest.mark.filterwarnings("error")


def rows(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 2)), columns=["a", "b"])
    return frame.assign(y=np.sin(2 * frame.a) * frame.b + 0.3 * rng.normal(size=n))


def labelled(frame):
    return frame.assign(y=np.digitize(frame.y, [-0.4, 0.4]))


def counted(frame):
    return frame.assign(y=np.floor(np.exp(frame.y)))


OLD, DAY, TEST = rows(3000, 0), rows(600, 1) * 0.99, rows(500, 2)
EXACT = {
    "direct": lambda: make("ridge", solver="direct"),
    "grid": lambda: make("ridge", sampling="grid", bandwidth=0.7),
    "classes": lambda: make("classifier"),
    "pca": lambda: make("pca", solver="direct", fit_inverse_transform=True, whiten=True),
}


def prepared(name, *frames):
    return [labelled(frame) if name == "classes" else frame for frame in frames]


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("as_model", [False, True])
def test_subtracting_gives_the_fit_of_the_rest(name, as_model):
    old, day = prepared(name, OLD, DAY)
    whole = EXACT[name]().fit(pd.concat([day, old]), "y")
    before, part = output(whole, TEST), clone(whole).fit(day, "y", like=whole)
    found = whole.subtract(part) if as_model else whole.subtract(day, "y")
    expected = clone(whole).fit(old, "y", like=whole)
    assert_same(expected, found, TEST, tolerance=1e-5)
    assert (found.n_samples_seen_, whole.n_samples_seen_) == (3000, 3600)
    np.testing.assert_array_equal(output(whole, TEST), before)
    if name == "pca":
        np.testing.assert_allclose(found.patterns(), expected.patterns(), atol=1e-6)
    else:
        assert not np.isin(found._state.summary.values["ridge"].sample.kept.X[:, 0], DAY.a).any()


@pytest.mark.parametrize("name", EXACT)
def test_decay_is_a_weight_on_the_old_rows(name):
    old, day = prepared(name, OLD, DAY)
    model = EXACT[name]().fit(old, "y")
    weight = np.r_[np.full(3000, 0.1), np.ones(600)]
    expected = clone(model).fit(pd.concat([old, day]), "y", weight, like=model)
    assert_same(expected, model.decay(0.5).decay(0.2).partial_fit(day, "y"), TEST, tolerance=1e-5)


@settings(max_examples=10)
@given(st.integers(1, 90), st.floats(0.01, 1))
def test_few_weighted_rows_are_solved_without_the_part(cut, factor):
    frame = OLD[:100].assign(w=np.linspace(0.5, 2, 100))
    whole = make("ridge", n_features=128).fit(frame, "y", "w")
    part = clone(whole).fit(frame[:cut], "y", "w", like=whole)
    expected = clone(whole).fit(frame[cut:].assign(w=factor * frame.w), "y", "w", like=whole)
    assert_same(expected, whole.decay(factor).subtract(part.decay(factor)), TEST)


APPROXIMATE = {
    "newton": (lambda: make("ridge", solver="newton"), lambda frame: frame),
    "poisson": (lambda: make("ridge", loss="poisson"), counted),
    "logistic": (lambda: make("classifier", loss="logistic"), labelled),
    "subspace": (lambda: make("pca", solver="subspace"), lambda frame: frame),
}


@pytest.fixture(scope="module")
def many():
    return rows(150_000, 3)


def assert_near(expected, found, share):
    expected, found = (np.asarray(output(model, TEST)) for model in (expected, found))
    assert np.sqrt(np.mean((found - expected) ** 2)) < share * expected.std()


@pytest.mark.parametrize("name", APPROXIMATE)
def test_a_bad_file_is_taken_back_exactly_and_other_rows_closely(name, many, tmp_path):
    new, prepare = APPROXIMATE[name]
    model = new().fit(prepare(many), "y")
    bad = prepare(rows(30_000, 4).assign(a=lambda f: f.a / 2 + 1, y=lambda f: 1 - f.y))
    bad.to_parquet(tmp_path / "bad.parquet")
    with pytest.warns(UserWarning, match="far from the model's.*'a'"):
        spoilt = model.decay(1).partial_fit(tmp_path / "bad.parquet", "y")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spoilt.save(tmp_path / "spoilt")
    spoilt = sr.load(tmp_path / "spoilt")
    with pytest.raises(AssertionError):
        assert_near(model, spoilt, 0.05)
    assert_near(model.decay(0.5), spoilt.decay(0.5).subtract(tmp_path / "bad.parquet", "y"), 2e-3)
    assert_near(model, spoilt.subtract(bad, "y"), 0.02)


def test_learnt_features_and_their_cells_are_restored(tmp_path):
    def table(n, seed):
        frame = rows(n, seed).assign(k=[f"k{i % 40}" for i in range(n)], c=np.arange(n) % 7)
        return frame.assign(y=frame.y + np.arange(n) % 40 % 3 + np.sin(9 * frame.a * frame.b))

    model, test = sr.KernelRidge(n_features=128, random_state=0), table(500, 7)
    model.fit(table(40_000, 5), "y")
    assert model._state.solution.predictor.local is not None
    table(4000, 6).assign(y=lambda f: f.y + 9).to_parquet(path := tmp_path / "day.parquet")
    with pytest.warns(UserWarning, match="far from the model's: the target 'y'"):
        spoilt = model.decay(1).partial_fit(path, "y")
    assert spoilt.score(test, "y") < model.score(test, "y") - 0.2
    restored = spoilt.subtract(path, "y")
    np.testing.assert_allclose(restored.predict(test), model.predict(test), atol=1e-3)
    widths = [np.mean(np.subtract(*m.predict_interval(test))) for m in (restored, model)]
    assert widths[0] == pytest.approx(widths[1], rel=1e-3)
    assert sr.mmd_test(model, test.assign(k="k1")).columns.change["k"] == "categories"


def test_validation_rows_come_back_unless_they_have_left_too(tmp_path):
    def sampled(model):
        return set(model._state.summary.values["ridge"].sample.kept.X[:, 0])

    days = [rows(2500, seed) * 0.99 for seed in (10, 11)]
    paths = [tmp_path / f"{i}.parquet" for i in range(2)]
    first = make("ridge").fit(OLD, "y")
    model = first.decay(1)
    for day, path in zip(days, paths, strict=True):
        day.to_parquet(path)
        model = model.partial_fit(path, "y").decay(0.9)
    assert sampled(model.subtract(paths[1], "y").subtract(paths[0], "y")) == sampled(first)
    assert sampled(model.subtract(paths[0], "y").subtract(paths[1], "y")) <= set(OLD.a)
    model.save(tmp_path / "bare", rows=False)
    assert describe(sr.load(tmp_path / "bare"))["raw_rows"] == 0
    assert describe(model)["raw_rows"] > 3000


def test_a_merged_part_leaves_as_it_has_decayed():
    first = make("ridge").fit(OLD, "y")
    part = clone(first).fit(DAY, "y", like=first)
    assert_same(first.decay(0.3), sr.merge([first, part]).decay(0.3).subtract(part), TEST)


def test_a_large_odd_part_cannot_leave_the_validation_rows_silently():
    odd = OLD.assign(y=OLD.y + 5)
    whole = make("ridge").fit(pd.concat([rows(3000, 8), odd]), "y")
    with pytest.warns(UserWarning, match="some of it may stay"):
        whole.subtract(clone(whole).fit(odd, "y", like=whole))
    assert whole.subtract(odd, "y").validation_score_ > 0.7


@pytest.mark.parametrize("name", ["ridge", "pca"])
def test_what_is_no_part_is_refused(name):
    model = make(name).fit(OLD, "y")
    for part, message in (
        (OLD, "they are 3,000 rows"),
        (DAY.assign(a=DAY.a + 3), "values beyond"),
        (rows(2900, 9).clip(-1.9, 1.9), "no set of rows|negative variance"),
    ):
        with pytest.raises(ValueError, match=f"not part of the model: .*({message})"):
            model.subtract(part, "y")
    with pytest.raises(ValueError, match="like="):
        model.subtract(make(name, random_state=1).fit(DAY, "y"))
    with pytest.raises(TypeError, match="Only a Kernel"):
        model.subtract(make("kmeans").fit(DAY))
    for factor in (0, 1.1, np.nan, "0.9", True):
        with pytest.raises(ValueError, match="decay factor"):
            model.decay(factor)


def test_sums_that_cannot_be_undone_say_so():
    with pytest.raises(ValueError, match="solver='cg'"):
        make("ridge", solver="cg").fit(OLD, "y").decay(0.5)
    huge = DAY.assign(y=DAY.y * 1e9)
    with pytest.warns(UserWarning, match="rounding has spoilt"):
        make("ridge").fit(pd.concat([OLD, huge]), "y").subtract(huge, "y")


@pytest.mark.parametrize("name", ["ridge", "kmeans"])
def test_a_file_is_known_again_by_its_contents(name, tmp_path):
    OLD.to_parquet(old := tmp_path / "old.parquet")
    DAY.to_csv(today := tmp_path / "today.csv", index=False)
    make(name).fit(old, "y").partial_fit(today, "y").save(tmp_path / "model")
    model = sr.load(tmp_path / "model")
    shutil.copy(today, tmp_path / "copy.csv")
    TEST.to_csv(today, index=False)
    model.partial_fit(today, "y")
    with pytest.warns(UserWarning, match="already in the model.*'copy.csv'"):
        model.partial_fit(sr.open(tmp_path / "copy.csv"), "y")
    with pytest.warns(UserWarning, match="already in the model.*'old.parquet'"):
        sr.merge([model, clone(model).fit(old, "y", like=model)])
    assert "old.parquet, today.csv" in sr.load(tmp_path / "model")._repr_html_()
    assert str(tmp_path) not in (tmp_path / "model" / "zarr.json").read_text()


def test_a_file_leaves_once(tmp_path):
    for name, frame in (("old", OLD), ("day", DAY), ("some", OLD[:99])):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    model = make("pca").fit([tmp_path / "old.parquet", day := tmp_path / "day.parquet"])
    rest = model.subtract(day)
    assert_same(clone(model).fit(OLD, like=model), rest, TEST)
    with pytest.raises(ValueError, match="'day.parquet' was already taken out"):
        rest.subtract(day)
    assert_same(rest.decay(1).partial_fit(day).subtract(day), rest, TEST)
    with pytest.warns(UserWarning, match="'some.parquet' is not among the files"):
        rest.subtract(tmp_path / "some.parquet")


def test_a_far_batch_warns_once_and_a_calendar_does_not():
    def dated(frame, days):
        time = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
        return frame.assign(time=time, month=time.month, day=time.day)

    model = make("ridge").fit(dated(OLD, np.arange(3000) // 10), "y")
    day = dated(DAY, np.full(600, 305))
    model.partial_fit(day, "y")
    with pytest.warns(UserWarning, match=r"model's: 'b' \(mean .*, sd 1.1\d -> 1.8\d\)\. They"):
        model.partial_fit(day.assign(b=day.b * 1.6), "y")
    model.partial_fit(day.assign(b=day.b * 1.6), "y")
    classifier = make("classifier").fit(labelled(OLD), "y")
    with pytest.warns(UserWarning, match=r"target's class 2 \(\d+.\d% -> 100.0%\)"):
        classifier.partial_fit(DAY.assign(y=2), "y")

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
from tests.estimators import assert_same, blobs, every, make, output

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
        assert found.validation_score_ == pytest.approx(expected.validation_score_, abs=0.03)


@pytest.mark.parametrize("name", EXACT)
def test_decay_is_a_weight_on_the_old_rows(name):
    old, day = prepared(name, OLD, DAY)
    model = EXACT[name]().fit(old, "y")
    weight = np.r_[np.full(3000, 0.1), np.ones(600)]
    expected = clone(model).fit(pd.concat([old, day]), "y", weight, like=model)
    assert_same(expected, model.decay(0.5).decay(0.2).partial_fit(day, "y"), TEST, tolerance=1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", APPROXIMATE)
def test_a_bad_file_is_taken_back_exactly_and_other_rows_are_refused(name, many, tmp_path):
    new, prepare = APPROXIMATE[name]
    model = new().fit(prepare(many), "y")
    bad = prepare(rows(30_000, 4).assign(a=lambda f: f.a / 2 + 1, y=lambda f: 1 - f.y))
    bad.to_parquet(tmp_path / "bad.parquet")
    with pytest.warns(UserWarning, match="far from the model's.*'a'"):
        spoilt = model.decay(1).partial_fit(tmp_path / "bad.parquet", "y")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name == "subspace" else "error")
        spoilt.save(tmp_path / "spoilt")
    spoilt = sr.load(tmp_path / "spoilt")
    with pytest.raises(AssertionError):
        assert_near(model, spoilt, 0.05)
    assert_near(model.decay(0.5), spoilt.decay(0.5).subtract(tmp_path / "bad.parquet", "y"), 2e-3)
    if name == "subspace":
        assert_near(model, spoilt.subtract(bad, "y"), 0.02)
        return
    with pytest.raises(ValueError, match="only a whole update"):
        spoilt.subtract(bad[:20_000], "y")
    with pytest.warns(UserWarning, match="far from the model's"):
        spoilt = model.decay(1).partial_fit(bad, "y")
    assert_near(model, spoilt.subtract(bad, "y"), 2e-3)


@pytest.mark.slow
def test_learnt_features_and_their_cells_are_restored(tmp_path):
    def table(n, seed):
        frame = rows(n, seed).assign(k=[f"k{i % 40}" for i in range(n)], c=np.arange(n) % 7)
        return frame.assign(y=frame.y + np.arange(n) % 40 % 3 + np.sin(9 * frame.a * frame.b))

    model, test = sr.KernelRidge(n_features=128, random_state=0), table(500, 7)
    model.fit(table(40_000, 5), "y")
    assert "local models" in model.diagnose()
    table(4000, 6).assign(y=lambda f: f.y + 9).to_parquet(path := tmp_path / "day.parquet")
    with pytest.warns(UserWarning, match="far from the model's: the target 'y'"):
        spoilt = model.decay(1).partial_fit(path, "y")
    assert spoilt.score(test, "y") < model.score(test, "y") - 0.2
    restored = spoilt.subtract(path, "y")
    np.testing.assert_allclose(restored.predict(test), model.predict(test), atol=1e-3)
    widths = [np.mean(np.subtract(*m.predict_interval(test))) for m in (restored, model)]
    assert widths[0] == pytest.approx(widths[1], rel=1e-3)
    with pytest.raises(ValueError, match="tuned or learnt on the first rows"):
        spoilt.subtract(table(40_000, 5)[:9000], "y")


def test_a_file_that_the_features_were_tuned_on_cannot_leave_but_a_later_one_can(tmp_path):
    for name, frame in (("old", OLD[:400]), ("bad", OLD[400:600]), ("day", DAY)):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    old, bad, day = (tmp_path / f"{name}.parquet" for name in ("old", "bad", "day"))
    model = sr.KernelRidge(n_features=32, random_state=0).fit([old, bad], "y")
    for part in ((bad, "y"), (clone(model).fit(bad, "y", like=model),)):
        with pytest.raises(ValueError, match="Fit the other rows afresh"):
            model.subtract(*part)
    assert_same(model, model.decay(1).partial_fit(day, "y").subtract(day, "y"), TEST)
    merged = sr.merge([clone(model).fit(day, "y", like=model), model])
    assert_same(model, merged.subtract(day, "y"), TEST, tolerance=0.05)
    with pytest.raises(ValueError, match="went in with the target 'y'"):
        merged.subtract(day, "a")


def test_a_merged_part_leaves_as_it_has_decayed():
    first = make("ridge").fit(OLD, "y")
    part = clone(first).fit(DAY, "y", like=first)
    assert_same(first.decay(0.3), sr.merge([first, part]).decay(0.3).subtract(part), TEST)


def test_scores_and_intervals_follow_an_odd_part_in_and_out():
    def coverage(model, frame):
        low, high = model.predict_interval(frame)
        return np.mean((low <= frame.y) & (frame.y <= high))

    odd, clean = OLD.assign(y=OLD.y + 5), make("ridge").fit(rows(3000, 8), "y")
    part, both = clone(clean).fit(odd, "y", like=clean), pd.concat([rows(3000, 8), odd])
    merged, test = sr.merge([clean, part]), pd.concat([TEST, TEST.assign(y=TEST.y + 5)])
    assert merged.validation_score_ == pytest.approx(merged.score(test, "y"), abs=0.03)
    assert coverage(merged, test) > 0.87
    for rest in (merged.subtract(part), make("ridge").fit(both, "y").subtract(odd, "y")):
        assert rest.validation_score_ == pytest.approx(rest.score(TEST, "y"), abs=0.04)
        assert coverage(rest, TEST) == pytest.approx(0.9, abs=0.035)


@every
def test_a_model_is_merged_once(name, tmp_path):
    X, y = blobs()
    first = make(name).fit(X[:200], y[:200])
    second = make(name).partial_fit(X[200:400], y[200:400], like=first)
    both = sr.merge([first, second])
    second.save(tmp_path / "second")
    later = sr.load(tmp_path / "second").partial_fit(X[400:], y[400:])
    for parts in (
        [first, first],
        [both, first],
        [sr.load(tmp_path / "second"), both],
        [both, later],
    ):
        with pytest.raises(ValueError, match="count twice"):
            sr.merge(parts)
    assert sr.merge([first, later]).n_samples_seen_ == 600


@pytest.mark.parametrize("name", ["ridge", "pca"])
def test_a_part_leaves_once_and_may_come_back(name):
    first = make(name).fit(OLD, "y")
    part = clone(first).fit(DAY, "y", like=first)
    rest = sr.merge([first, part]).subtract(part)
    with pytest.raises(ValueError, match="already taken out"):
        rest.subtract(part)
    assert_same(first, sr.merge([rest, part]).subtract(part), TEST)
    with pytest.raises(ValueError, match="already taken out"):
        first.subtract(OLD[:50], "y").subtract(OLD[:50], "y")
    with pytest.raises(ValueError, match="not as it was"):
        sr.merge([first, part]).subtract(part.partial_fit(TEST * 0.99, "y"))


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
    with pytest.raises(ValueError, match="rounding has spoilt"):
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
    with pytest.raises(ValueError, match="'copy.csv' are already in"):
        model.partial_fit(sr.open(tmp_path / "copy.csv"), "y")
    with pytest.raises(ValueError, match="'old.parquet' are already in"):
        sr.merge([model, clone(model).fit(old, "y", like=model)])
    assert model.n_samples_seen_ == len(OLD) + len(DAY) + len(TEST)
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
    with pytest.raises(ValueError, match="'some.parquet' is not among the files"):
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

"""Looking at a model never changes what it will become, and is safe from any thread."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import streamrff as sr
from tests.estimators import (
    SMALL,
    N,
    X,
    Y,
    assert_same,
    blobs,
    every,
    fitted,
    make,
    output,
)


def attributes(model):
    return [
        name for name in dir(model) if name.endswith("_") and name[0] != "_" and name != "sketch_"
    ]


def look(model):
    for name in attributes(model):
        hasattr(model, name)
    model._repr_html_()
    for method in ("predict", "reconstruction_error"):
        if hasattr(model, method):
            getattr(model, method)(X[:5])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SMALL, "default-classifier"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_watched_stream_ends_as_an_unwatched_one_bit_for_bit(name):
    rows, labels = blobs(17_500)
    labels[::20] = 0
    watched, unwatched = (make(name, random_state=np.random.RandomState(3)) for _ in "ab")
    for part in np.split(np.arange(len(rows)), [32, 50, 400, 16_500]):
        look(watched.partial_fit(rows[part], labels[part]))
        unwatched.partial_fit(rows[part], labels[part])
    assert watched.n_samples_seen_ == len(rows)
    assert_same(unwatched, watched, X, tolerance=1e-9)
    for model in (watched, unwatched):
        model.partial_fit(X, Y)
    np.testing.assert_array_equal(output(watched, X), output(unwatched, X))


def test_an_early_result_is_tuned_again_only_when_the_rows_have_doubled():
    model = make("pca")
    for stop in range(50, 650, 50):
        model.partial_fit(X[stop - 50 : stop])
        first = make("pca").fit(X[: max(n for n in (50, 100, 200, 400) if n <= stop)])
        assert (model.bandwidth_, model.n_samples_seen_) == (first.bandwidth_, stop)
    expected = make("pca").fit(X[:600], like=first)
    np.testing.assert_allclose(model.explained_variance_, expected.explained_variance_)


def test_the_width_and_the_names_are_known_without_tuning():
    gaps = pd.DataFrame(X, columns=list("abc")).assign(a=[np.nan, 1.0] * (N // 2))
    model = make("ridge", missing="drop").partial_fit(gaps.assign(b=gaps.a.shift()), Y)
    assert (model.n_features_in_, model.feature_names_in_.tolist()) == (3, ["a", "b", "c"])
    with pytest.raises(ValueError, match="No rows are left"):
        model.predict(gaps)


@pytest.mark.parametrize("fitted_first", [False, True])
def test_threads_that_predict_together_count_the_rows_once(fitted_first):
    for _ in range(2):
        model = make("ridge").fit(X[:9], Y[:9]) if fitted_first else make("ridge")
        alone = copy.deepcopy(model.partial_fit(X, Y))
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(model.predict, [X] * 4))
        assert model.n_samples_seen_ == N + 9 * fitted_first
        np.testing.assert_array_equal(answers, [alone.predict(X)] * 4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_batch_is_lost_while_another_thread_transforms():
    model = make("pca").partial_fit(X[:10])
    with ThreadPoolExecutor(2) as pool:
        looks = [pool.submit(model.transform, X[:3]) for _ in range(30)]
        for part in np.split(X[10:600], 59):
            model.partial_fit(part)
    assert all(future.result().shape == (3, 2) for future in looks)
    assert model.n_samples_seen_ == 600


EXPOSURES = {
    "save": ("ridge", lambda model, path: model.save(path)),
    "merge": ("ridge", lambda model, _: sr.merge([model])),
    "like=": ("classifier", lambda model, _: make("classifier").fit(X, Y, like=model)),
    "sketch_": ("kmeans", lambda model, _: model.sketch_),
    "transform": ("pca", lambda model, _: model.transform(X)),
    "transform fixes": ("features", lambda model, _: model.transform(X)),
}


@pytest.mark.parametrize("way", EXPOSURES)
def test_what_exposes_the_features_fixes_them_and_warns_once_at_the_callers_line(way, tmp_path):
    name, expose = EXPOSURES[way]
    model = make(name).partial_fit(X[:150], Y[:150])
    look(model)
    model.partial_fit(X[150:200], Y[150:200])
    with pytest.warns(UserWarning, match=f"{way}.* 200 rows") as caught:
        expose(model, tmp_path / "m")
    assert {warning.filename for warning in caught} == {__file__}
    model.partial_fit(X[200:], Y[200:])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expose(model, tmp_path / "m")
    assert_same(make(name).fit(X, Y, like=make(name).fit(X[:200], Y[:200])), model, X)


@every
def test_an_unfitted_model_has_no_results_and_a_failed_one_says_why(name):
    model = make(name)
    assert "solved_on_" in attributes(model)
    assert not any(hasattr(model, attribute) for attribute in attributes(model))
    model.set_params(missing="drop").partial_fit(np.full((2, 3), np.nan), Y[:2])
    for ask in (lambda: model.solved_on_, lambda: output(model, X)):
        with pytest.raises(ValueError, match="gaps") as caught:
            ask()
        assert not isinstance(caught.value, NotFittedError)
    assert model.partial_fit(X, Y).n_samples_seen_ == N


CHANGES = {
    "ridge": {"alpha": 1e4, "fit_intercept": False},
    "classifier": {"alpha": 1e4},
    "pca": {"n_components": 1, "whiten": True},
    "kmeans": {"n_clusters": 2},
    "mixture": {"n_components": 2, "covariance": 9.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_set_params_does_not_alter_a_fitted_model(name, tmp_path):
    changed, kept = (make(name).fit(X[:300], Y[:300]).partial_fit(X[300:], Y[300:]) for _ in "ab")
    changed.set_params(**CHANGES[name]).save(tmp_path / "m")
    for model in (changed, sr.load(tmp_path / "m"), pickle.loads(pickle.dumps(changed))):
        assert model.get_params() == changed.get_params()
        np.testing.assert_array_equal(output(model, X), output(kept, X))
        if name == "ridge":
            np.testing.assert_array_equal(*(m.predict(X, return_std=True) for m in (model, kept)))


def test_missing_can_be_relaxed_after_a_fit_and_changes_no_answer():
    row = np.array([[np.nan, 0, 0]])
    assert np.isnan(fitted("ridge").set_params(missing="drop").predict(row)).all()
    model = make("ridge", missing="impute").fit(X, Y)
    assert model.predict(row) == model.set_params(missing="raise").predict(row)


def test_a_subclass_saves_a_file_that_loads(tmp_path):
    class Narrow(sr.KernelRidge):
        def __init__(self, width=16):
            super().__init__(n_features=width, bandwidth=2.0, random_state=0)
            self.width = width

    model = Narrow().fit(X, Y)
    model.save(tmp_path / "m")
    loaded = sr.load(tmp_path / "m")
    assert (type(loaded), loaded.n_features) == (sr.KernelRidge, 16)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert sr.merge([Narrow().fit(X + 1, Y, like=model), loaded]).n_samples_seen_ == 2 * N


def test_a_warning_of_a_solve_that_waited_has_the_callers_line():
    with pytest.warns(UserWarning, match="vary in only") as caught:
        make("pca").partial_fit(X[:2]).explained_variance_  # noqa: B018
    assert {warning.filename for warning in caught} == {__file__}

"""partial_fit, iterators, like= and merge, and saving in between."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.core.records import array_bytes
from tests.estimators import (
    SELF_TUNED,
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


@every
def test_a_first_batch_of_one_row_gives_the_same_model(name):
    model = make(name)
    for start, stop in ((0, 1), (1, 2), (2, 300), (300, N)):
        model.partial_fit(X[start:stop], Y[start:stop])
    assert_same(fitted(name), model, X)


@every
def test_an_iterator_is_fitted_as_its_rows(name):
    batches = ((X[i : i + 70], Y[i : i + 70]) for i in range(0, len(X), 70))
    assert_same(fitted(name), make(name).fit(batches), X)


def test_an_iterator_of_tables_names_its_target():
    frame = pd.DataFrame(X, columns=list("abc")).assign(price=Y)
    model = make("ridge").fit((frame[i : i + 70] for i in range(0, len(X), 70)), "price")
    assert_same(fitted("ridge"), model, X)


def test_a_long_stream_keeps_constant_memory():
    rows, _ = blobs(120_000)
    model, sizes = make("pca"), []
    for batch in np.split(rows, 40):
        sizes.append(array_bytes(vars(model.partial_fit(batch))))
    assert max(sizes[20:]) < 1.1 * max(sizes[:20]) < rows.nbytes / 3
    assert model.n_samples_seen_ == len(rows)
    assert_same(make("pca", precision="float64").fit(rows, like=model), model, X, tolerance=1e-4)


def test_small_and_large_lazy_batches_mix():
    rows, labels = blobs(40_000)
    model = make("ridge", precision="float64").partial_fit(rows[:5], labels[:5])
    model.partial_fit(da.from_array(rows[5:], (5000, 3)), labels[5:])
    assert model.n_samples_seen_ == len(rows)
    assert_same(model.__sklearn_clone__().fit(rows, labels, like=model), model, X)


def test_held_batches_are_copied():
    model, buffer = make("pca"), np.empty((100, 3))
    for batch in np.split(X, N // 100):
        buffer[:] = batch
        model.partial_fit(buffer)
    assert_same(make("pca").fit(X), model, X)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_refused_batch_loses_nothing(frozen):
    model, reference = make("ridge"), make("ridge")
    for each in (model, reference):
        each.partial_fit(X[:300], Y[:300])
        if frozen:
            each.predict(X)
    for bad, message in ((np.full((2, 3), np.nan), "NaN"), (np.ones((2, 4)), "4 features")):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad, Y[:2])
    assert_same(reference.partial_fit(X[300:], Y[300:]), model.partial_fit(X[300:], Y[300:]), X)


def assert_is_of_all_rows(name, model, like):
    """A self-tuned model validates each part apart, so it is as good, but not the same."""
    whole, fresh = make(name).fit(X, Y, like=like), blobs(3000, seed=1)
    assert model.n_samples_seen_ == N
    if name in SELF_TUNED:
        assert model.score(*fresh) > whole.score(*fresh) - 0.01 > 0.95
    else:
        assert_same(whole, model, X)


@every
def test_two_sites_merge_into_the_model_of_all_rows(name):
    first = fitted(name, 1100)
    second = make(name).fit(X[1100:], Y[1100:], like=first)
    before = output(first, X)
    merged = sr.merge([first, second])
    assert_is_of_all_rows(name, merged, first)
    np.testing.assert_array_equal(output(first, X), before)


def test_unrelated_models_and_sketches_are_refused_with_the_cure():
    with pytest.raises(ValueError, match="like="):
        sr.merge([make("pca").fit(X[:300]), make("pca").fit(X[300:])])
    named = [pd.DataFrame(X, columns=list(names)) for names in ("abc", "abd")]
    for pair in ((X[:300], X[300:]), named):
        with pytest.raises(ValueError, match="like="):
            sr.merge(sr.sketch(rows, max_clusters=3, random_state=0) for rows in pair)


@every
def test_a_saved_model_is_loaded_fed_and_saved_again(name, tmp_path):
    model = fitted(name, 1100)
    model.save(tmp_path / "m.zarr")
    loaded = sr.load(tmp_path / "m.zarr")
    assert loaded.get_params() == model.get_params()
    np.testing.assert_array_equal(output(loaded, X), output(model, X))
    loaded.partial_fit(X[1100:], Y[1100:], like=model).save(tmp_path / "m.zarr")
    assert_is_of_all_rows(name, sr.load(tmp_path / "m.zarr"), model)

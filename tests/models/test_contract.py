"""What every estimator promises: scikit-learn's conventions, and outputs that match the input."""

import functools
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import streamrff as sr
from streamrff.core.outputs import RowFunction
from tests.estimators import (
    SELF_TUNED,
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


def expected_failures(model):
    if isinstance(model, sr.CompressiveGaussianMixture):
        reason = "the check takes whatever has predict_proba for a classifier"
        return {f"check_estimator_sparse_{kind}": reason for kind in ("array", "matrix")}
    if not (isinstance(model, sr.KernelRidgeClassifier) or getattr(model, "alpha", 0) == "auto"):
        return {}
    reason = "tuning and calibration leave one row out, and a copy is not the same as a weight"
    return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}


@pytest.mark.slow
@parametrize_with_checks(
    [*map(make, SMALL | SELF_TUNED)],
    expected_failed_checks=expected_failures,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_searches_work():
    pipeline = make_pipeline(make("pca", n_components=4), make("classifier"))
    search = GridSearchCV(pipeline, {"kernelridgeclassifier__bandwidth": [1e-4, 2.0]}, cv=2)
    assert search.fit(X, Y).best_params_ == {"kernelridgeclassifier__bandwidth": 2.0}
    assert pickle.loads(pickle.dumps(search.best_estimator_)).score(*blobs()) > 0.99


@every
def test_what_goes_in_decides_what_comes_out(name):
    frame = pd.DataFrame(X, pd.RangeIndex(5, N + 5, name="id"), list("abc"))
    model = make(name).fit(frame, Y)
    # For scikit-learn's sake, a frame's decision_function of several classes is an array.
    answer = model.predict_proba if "classifier" in name else functools.partial(output, model)
    expected = answer(X)
    assert type(expected) is np.ndarray
    for rows, kinds in (
        (da.from_array(X, (250, 2)), da.Array),
        (frame, pd.DataFrame | pd.Series),
        (dd.from_pandas(frame, npartitions=3), dd.DataFrame | dd.Series),
    ):
        result = answer(rows)
        assert isinstance(result, kinds)
        result = result.compute() if hasattr(result, "compute") else result
        # Learnt features predict in float32.
        np.testing.assert_allclose(result, expected, atol=1e-5 if name in SELF_TUNED else 1e-9)
        assert getattr(result, "index", frame.index).equals(frame.index)


def test_large_arrays_are_predicted_in_order():
    rows, _ = blobs(30_000, seed=1)
    model = fitted("ridge")
    expected = np.concatenate([model.predict(part) for part in np.split(rows, 30)])
    np.testing.assert_allclose(model.predict(rows), expected, atol=1e-9)
    rows[29_000, 1] = np.nan
    with pytest.raises(ValueError, match="Column 1 .*row 29000"):
        model.predict(rows)
    with pytest.raises(ValueError, match=r"block 2 \(its row 9000\)"):
        model.predict(da.from_array(rows, (10_000, 3))).compute()


@pytest.mark.slow
def test_prediction_is_lazy_and_holds_the_model_once():
    def explode(block):
        raise AssertionError("computed too early")

    rows = da.zeros((10_000, 3), chunks=(1, 3)).map_blocks(explode, meta=np.empty((0, 3)))
    graph = dict(fitted("ridge").predict(rows).dask)
    holders = [
        key
        for key, task in graph.items()
        if b"RowFunction" in pickle.dumps(getattr(task, "args", ()))
    ]
    values = [getattr(task, "value", task) for task in graph.values()]
    assert not holders
    assert sum(isinstance(value, RowFunction) for value in values) == 1


def test_component_signs_do_not_depend_on_chunking_or_row_order():
    first = make("pca", bandwidth=5.0).fit(X)
    assert_same(first, make("pca", bandwidth=5.0).fit(da.from_array(X[::-1], (7, 3))), X)


@pytest.mark.parametrize("names", [SMALL, pytest.param(SELF_TUNED, marks=pytest.mark.slow)])
def test_fitting_together_equals_fitting_apart(names):
    together = sr.fit_together([make(name) for name in names], da.from_array(X, (100, 3)), Y)
    for name, model in zip(names, together, strict=True):
        assert_same(fitted(name), model, X)


@every
def test_unfitted_and_misconfigured_models_say_so(name):
    with pytest.raises(NotFittedError):
        output(make(name), X)
    with pytest.raises(ValueError, match="missing must be.*'skip'"):
        make(name, missing="skip").fit(X, Y)


@every
def test_html_shows_the_fit_and_keeps_names_as_text(name):
    frame = pd.DataFrame(X, columns=["<b>", "b", "c"]).assign(**{"<i>": np.where(Y, "<u>", "x")})
    labels = np.array(["<script>", "=1+1", "c"])[Y] if "classifier" in name else Y
    view = make(name).fit(frame, labels)._repr_mimebundle_()["text/html"]
    assert "1,500" in view
    assert "&lt;i&gt;" in view
    assert not any(tag in view for tag in ("<b>", "<i>", "<u>", "<script>"))


def test_sketches_have_a_view():
    view = sr.sketch(pd.DataFrame(X, columns=["<b>", "b", "c"]), max_clusters=3)._repr_html_()
    assert "&lt;b&gt;" in view
    assert "1,500" in view

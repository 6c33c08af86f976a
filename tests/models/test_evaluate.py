"""``evaluate`` against scikit-learn's metrics of the same predictions."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn import metrics
from sklearn.dummy import DummyClassifier

import streamrff as sr
from streamrff.methods.ridge.evaluation import figures_of
from streamrff.models.reports import describe
from tests.estimators import make

RNG = np.random.default_rng(0)
X, WEIGHT = RNG.normal(size=(3000, 2)), RNG.exponential(size=1000)
NOISY = X + RNG.normal(size=X.shape)
FIT, TEST = slice(2000), slice(2000, None)
weighted = pytest.mark.parametrize("weight", [None, WEIGHT], ids=["plain", "weighted"])


def of_numbers(y, predicted, weight):
    scores = metrics.root_mean_squared_error, metrics.mean_absolute_error, metrics.r2_score
    figures = [score(y, predicted, sample_weight=weight) for score in scores]
    return dict(zip(["rmse", "mae", "r2"], figures, strict=True))


def of_classes(y, chances, classes, weight):
    ranked, members = (a[:, int(len(classes) == 2) :] for a in (chances, y[:, None] == classes))
    return {
        "accuracy": metrics.accuracy_score(y, classes[chances.argmax(1)], sample_weight=weight),
        "log_loss": metrics.log_loss(y, chances, sample_weight=weight),
        "auc": metrics.roc_auc_score(members, ranked, sample_weight=weight),
        "average_precision": metrics.average_precision_score(members, ranked, sample_weight=weight),
    }


def assert_has(figures, expected, tolerance):
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=tolerance)


@weighted
@pytest.mark.parametrize("y", [1e6 + NOISY[:, 0], NOISY * [1, 9]], ids=["one", "two"])
def test_regression(y, weight):
    model = make("ridge").fit(X[FIT], y[FIT])
    figures = model.evaluate(da.from_array(X[TEST], chunks=300), y[TEST], weight)
    assert_has(figures, of_numbers(y[TEST], model.predict(X[TEST]), weight) | {"rows": 1000}, 1e-7)
    mean = np.broadcast_to(y[FIT].mean(axis=0), y[TEST].shape)
    assert_has(figures["constant"], of_numbers(y[TEST], mean, weight), 1e-7)
    assert "deviance" not in figures


def test_counts_have_a_deviance():
    y = RNG.poisson(np.exp(X[:, 0]))
    model = make("ridge", loss="poisson").fit(X[FIT], y[FIT])
    figures = model.evaluate(X[TEST], y[TEST], WEIGHT)
    for found, mean in ((figures, model.predict(X[TEST])), (figures["constant"], y[FIT].mean())):
        expected = metrics.mean_poisson_deviance(
            y[TEST], mean * np.ones(1000), sample_weight=WEIGHT
        )
        assert found["deviance"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="target y is -1"):
        model.evaluate(X[:3], [1, -1, 2])


@weighted
@pytest.mark.parametrize(
    "y",
    [NOISY[:, 0] > 2.8, np.array([*"cab"])[np.digitize(NOISY[:, 0], [-1, 2])]],
    ids=["rare", "three"],
)
def test_classes(y, weight):
    model = make("classifier").fit(X[FIT], y[FIT])
    figures, classes = model.evaluate(X[TEST], y[TEST], weight), model.classes_
    assert_has(figures, of_classes(y[TEST], model.predict_proba(X[TEST]), classes, weight), 2e-4)
    matrix = metrics.confusion_matrix(y[TEST], model.predict(X[TEST]), sample_weight=weight)
    np.testing.assert_allclose(figures["confusion_matrix"], matrix)
    assert figures["classes"] == classes.tolist()
    prior = DummyClassifier().fit(X[TEST], y[TEST], weight).predict_proba(X[TEST])
    assert_has(figures["constant"], of_classes(y[TEST], prior, classes, weight), 1e-9)


@given(st.integers(2, 6), st.floats(0.05, 4), st.integers(0, 99))
def test_ranks_are_right_for_timid_and_for_bold_models(k, boldness, seed):
    rng = np.random.default_rng(seed)
    y = np.arange(600) % k
    chances = softmax(boldness * (np.eye(k)[y] + rng.normal(size=(600, k))), axis=1)
    figures = figures_of(chances, y, np.ones(600), None)
    assert_has(figures, of_classes(y, chances, np.arange(k), None), 2e-3)


def test_unknown_labels_count_as_wrong_and_one_class_has_no_auc():
    y = np.where(X[:, 0] > 0, "yes", "no")
    model = make("classifier").fit(X, y)
    with pytest.warns(UserWarning, match="25.00% of the rows have a label that is none"):
        figures = model.evaluate([[3, 0], [3, 0], [-2, 0], [2, 0]], ["yes", "YES", "no", "no"])
    assert figures["accuracy"] == 0.5
    assert figures["confusion_matrix"].tolist() == [[1, 1], [0, 1], [0, 1]]
    assert np.isnan(model.evaluate(X[:9], ["no"] * 9)["auc"])


def test_a_summary_says_more_of_a_rare_class_than_its_accuracy():
    y = NOISY[:, 0] > 2.8
    model = make("classifier").fit(X[FIT], y[FIT])
    facts, later = describe(model), model.evaluate(X, y)
    assert facts["validation_accuracy"] == pytest.approx(model.validation_score_)
    assert facts["validation_constant"]["accuracy"] == pytest.approx(1 - y[FIT].mean())
    assert facts["validation_auc"] == pytest.approx(later["auc"], abs=0.05)
    assert "average precision" in model._repr_html_()
    assert "a constant model" in model._repr_html_()


def test_exclude_leaves_out_columns_and_variables(tmp_path):
    table = pd.DataFrame({"id": [1, 2], "a": [0.5, 1.5], "b": [2.5, 3.5]})
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_xarray().to_netcdf(tmp_path / "t.nc")
    np.save(tmp_path / "t.npy", table)
    assert list(sr.open(tmp_path / "t.csv", exclude=["ID"]).compute()) == ["a", "b"]
    assert list(sr.open(tmp_path / "t.csv", columns=["b", "id"], exclude="id").compute()) == ["b"]
    assert list(sr.open(tmp_path / "t.nc", exclude=["id"])) == ["a", "b"]
    np.testing.assert_array_equal(sr.open(tmp_path / "t.npy", exclude=[0]), table[["a", "b"]])
    for exclude, message in ((["idd"], "Did you mean 'id'"), (list(table), "leaves no columns")):
        with pytest.raises(ValueError, match=message):
            sr.open(tmp_path / "t.csv", exclude=exclude)

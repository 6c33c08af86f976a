"""scikit-learn's tools give the same answers for a DataFrame as for its values."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import TunedThresholdClassifierCV, cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.semi_supervised import SelfTrainingClassifier

from tests.estimators import make

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(120, 2)), RNG.permutation(120), ["a", "b"])
NOISY = FRAME.to_numpy() + 0.5 * RNG.normal(size=(120, 2))
TWO, THREE = (NOISY[:, 0] > 0).astype(int), np.digitize(NOISY[:, 0], [-0.5, 0.5])


def classifier():
    return make("classifier", n_features=16)


def ridge():
    return make("ridge", n_features=16)


def scored(name):
    return lambda X, y: cross_val_score(classifier(), X, y, cv=2, scoring=name, error_score="raise")


def probabilities(wrap):
    return lambda X, y: wrap(classifier()).fit(X, y).predict_proba(X)


def predictions(wrap):
    return lambda X, y: wrap(ridge()).fit(X, y).predict(X)


def dependence(model):
    return lambda X, y: partial_dependence(model().fit(X, y), X, [0], grid_resolution=3)["average"]


def calibrated(method):
    return probabilities(lambda model: CalibratedClassifierCV(model, cv=2, method=method))


ANY_CLASSES = {
    "log loss": scored("neg_log_loss"),
    "auc": scored("roc_auc_ovr"),
    "sigmoid": calibrated("sigmoid"),
    "isotonic": calibrated("isotonic"),
    "one against the rest": probabilities(OneVsRestClassifier),
    "one against one": lambda X, y: OneVsOneClassifier(classifier()).fit(X, y).decision_function(X),
    "stacking": probabilities(lambda model: StackingClassifier([("a", model)], cv=2)),
    "voting": probabilities(lambda model: VotingClassifier([("a", model)], voting="soft")),
    "dependence": dependence(classifier),
    "self-training": lambda X, y: probabilities(SelfTrainingClassifier)(
        X, np.where(np.arange(len(y)) % 4, y, -1)
    ),
    "out of fold": lambda X, y: cross_val_predict(classifier(), X, y, cv=2, method="predict_proba"),
}
TRANSFORMED = predictions(lambda m: TransformedTargetRegressor(m, func=np.log, inverse_func=np.exp))
JOBS = {
    **{
        f"{name}, {len(set(y))}": (job, y)
        for name, job in ANY_CLASSES.items()
        for y in (TWO, THREE)
    },
    "brier": (scored("neg_brier_score"), TWO),
    "precision": (scored("average_precision"), TWO),
    "threshold": (
        lambda X, y: TunedThresholdClassifierCV(classifier(), cv=2).fit(X, y).predict(X),
        TWO,
    ),
    "chain": (probabilities(ClassifierChain), (NOISY > 0).astype(int)),
    "transformed": (TRANSFORMED, np.exp(NOISY[:, 0])),
    "transformed, 2": (TRANSFORMED, np.exp(NOISY)),
    "stacked": (predictions(lambda m: StackingRegressor([("a", m)], cv=2)), NOISY[:, 0]),
    "each target": (predictions(MultiOutputRegressor), NOISY),
    "dependence": (dependence(ridge), NOISY[:, 0]),
    "dependences": (dependence(ridge), NOISY),
    "importance": (
        lambda X, y: permutation_importance(ridge().fit(X, y), X, y, random_state=0).importances,
        NOISY[:, 0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_a_tool_gives_a_frame_the_answer_of_its_values(name):
    job, y = JOBS[name]
    expected = job(FRAME.to_numpy(), y)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(job(FRAME, y), expected, atol=1e-6)


def test_predictions_are_still_pandas():
    model = classifier().fit(FRAME, THREE)
    found, values = model.predict_proba(FRAME), model.predict_proba(FRAME.to_numpy())
    pd.testing.assert_frame_equal(found, pd.DataFrame(values, FRAME.index, [0, 1, 2]))
    pd.testing.assert_series_equal(found[1], pd.Series(values[:, 1], FRAME.index, name=1))
    np.testing.assert_array_equal(found[:, 1], values[:, 1])
    for derived in (found.T, found * 2, found.head(), pickle.loads(pickle.dumps(found))):
        assert type(derived) is pd.DataFrame
    assert b"streamrff" not in pickle.dumps([found, model.predict(FRAME)])
    assert type(make_pipeline(ridge()).fit(FRAME, TWO).predict(FRAME)) is pd.Series


@pytest.mark.parametrize("name", ["pca", "kmeans", "features"])
def test_set_output_leaves_a_lazy_input_lazy(name):
    def explode(block):
        raise AssertionError("computed too early")

    X = FRAME.to_numpy()
    model = make(name).fit(X)
    expected, columns = model.transform(X), list(model.get_feature_names_out())
    bomb = da.from_array(X, (50, 2)).map_blocks(explode, meta=X[:0])
    with sklearn.config_context(transform_output="polars"):
        assert isinstance(model.transform(bomb), da.Array)
    model.set_output(transform="pandas")
    assert isinstance(model.transform(bomb), dd.DataFrame)
    assert model.transform(xr.DataArray(bomb, dims=["time", "x"])).chunks
    lazy = da.from_array(X, (50, 2)), dd.from_pandas(FRAME, npartitions=2, sort=False)
    results = [model.transform(rows).compute() for rows in lazy]
    results += [pd.concat(model.transform(iter([X[:7], X[7:]]))), model.transform(X)]
    for result in (*results, model.transform(FRAME), model.fit_transform(lazy[0]).compute()):
        assert list(result.columns) == columns
        np.testing.assert_allclose(result, expected, atol=1e-5)
    assert model.transform(FRAME).index.equals(FRAME.index)

"""Contributions, against Shapley's formula worked out by brute force."""

import itertools
import math

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import streamrff as sr
from tests.export.test_onnx import orders, strangers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def exact_shapley(predict, X, background):
    d, shares = X.shape[1], np.zeros(X.shape)
    for present in map(np.array, itertools.product([False, True], repeat=d)):
        mixed = np.where(present, X[:, None], background).reshape(-1, d)
        value, k = predict(mixed).reshape(len(X), -1).mean(axis=1), present.sum()
        weights = [1 / (d * math.comb(d - 1, size)) for size in (max(k - 1, 0), min(k, d - 1))]
        shares += value[:, None] * np.where(present, weights[0], -weights[1])
    return shares


def entangled(n, seed=0, d=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
    y = (
        X[:, 0] * X[:, 1]
        + 2 * np.sin(X[:, 2] + X[:, 3])
        + np.abs(X[:, 4]) * np.tanh(X[:, 0] - X[:, 2])
    )
    return X, y + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize(
    "settings", [{"bandwidth": 2.5}, pytest.param({}, marks=pytest.mark.slow)], ids=str
)
def test_they_are_near_the_exact_shapley_values(settings):
    (X, y), new = entangled(6000), entangled(8, 1)[0]
    model = sr.KernelRidge(n_features=512, random_state=0, **settings).fit(X, y)
    found, exact = model.contributions(new), exact_shapley(model.predict, new, X[:1500])
    assert np.linalg.norm(found[:, :-1] - exact) < 0.1 * np.linalg.norm(exact)
    np.testing.assert_allclose(found.sum(axis=1), model.predict(new), atol=1e-6)
    np.testing.assert_allclose(found[:, -1], y.mean(), atol=0.05 * y.std())


@pytest.mark.parametrize("d", [1, 2, 5, 9, 40])
def test_a_linear_model_gives_each_column_its_slope_times_its_distance_from_the_mean(d):
    rng = np.random.default_rng(d)
    X, slopes = rng.normal(size=(600, d)), rng.normal(size=d)
    model = sr.KernelRidge(kernel=sr.Linear(), alpha=1e-6).fit(X, X @ slopes + 3)
    expected = (X[:5] - X.mean(axis=0)) * slopes
    np.testing.assert_allclose(model.contributions(X[:5])[:, :-1], expected, atol=0.05)


def test_a_grid_shares_a_product_evenly():
    X = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    model = sr.KernelRidge(sampling="grid", bandwidth=1.0, alpha=1e-3).fit(X, X[:, 0] * X[:, 1])
    np.testing.assert_allclose(model.contributions([[0.8, 0.5]]), [[0.2, 0.2, 0]], atol=0.02)


@pytest.fixture(scope="module")
def learnt():
    return sr.KernelRidge(n_features=128, missing="impute", random_state=0).fit(*orders(4000))


def test_a_table_keeps_its_names_and_they_add_up_for_gaps_new_ids_and_later_rows(learnt):
    X = strangers().set_axis(range(1000, 1600))
    found = learnt.contributions(X)
    assert list(found.columns) == [*X.columns, "baseline"]
    assert found.index.equals(X.index)
    np.testing.assert_allclose(found.sum(axis=1), learnt.predict(X), atol=1e-6)
    known = X["size"].notna() & (X["size"].abs() < 3)  # within the fitted range
    assert np.std(found["size"][known] - 2 * X["size"][known]) < 0.3


def test_they_are_lazy_and_the_same_in_any_batch(learnt):
    X = orders(200, 5)[0]
    lazy = learnt.contributions(dd.from_pandas(X, 3))
    assert isinstance(lazy, dd.DataFrame)
    np.testing.assert_allclose(lazy.compute(), learnt.contributions(X), atol=1e-3)


def test_predict_takes_a_record_a_list_of_them_and_a_dict_of_columns(learnt):
    X = orders(30, 5)[0]
    expected, records = learnt.predict(X).to_numpy(), X.to_dict("records")
    np.testing.assert_allclose(learnt.predict(records), expected, atol=1e-5)
    np.testing.assert_allclose(learnt.predict(X.to_dict("list")), expected, atol=1e-5)
    np.testing.assert_allclose([learnt.predict(one)[0] for one in records], expected, atol=1e-4)
    assert learnt.contributions(records[0]).sum(axis=1)[0] == pytest.approx(expected[0], abs=1e-4)
    with pytest.raises(ValueError, match="no column 'age'"):
        learnt.predict({name: value for name, value in records[0].items() if name != "age"})


def test_with_a_link_they_add_up_on_its_scale():
    X, y = entangled(500, d=5)
    counts = sr.KernelRidge(n_features=64, bandwidth=2.0, loss="poisson").fit(X, np.abs(y))
    np.testing.assert_allclose(np.exp(counts.contributions(X).sum(axis=1)), counts.predict(X))
    two = sr.KernelRidgeClassifier(n_features=64, bandwidth=2.0, loss="logistic").fit(X, y > 0)
    odds = special.logit(two.predict_proba(X)[:, 1])
    np.testing.assert_allclose(two.contributions(X).sum(axis=1), odds, atol=1e-4)
    np.testing.assert_allclose(two.contributions(X, output=False).sum(axis=1), -odds, atol=1e-4)


def test_of_many_classes_the_predicted_one_is_explained_or_the_one_named():
    X, y = entangled(500, d=5)
    model = sr.KernelRidgeClassifier(n_features=64, bandwidth=2.0).fit(X, np.digitize(y, [-1, 1]))
    scores = model.decision_function(X)
    np.testing.assert_allclose(model.contributions(X).sum(axis=1), scores.max(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        model.contributions(X, output=2).sum(axis=1), scores[:, 2], atol=1e-6
    )
    with pytest.raises(ValueError, match=r"one of \[0, 1, 2\]"):
        model.contributions(X, output=7)


def test_of_several_targets_one_must_be_named():
    X = pd.DataFrame(entangled(300)[0][:, :2], columns=["baseline", "b"])
    model = sr.KernelRidge(n_features=32, bandwidth=2.0).fit(X, X.add_prefix("y_"))
    with pytest.raises(ValueError, match="output= must be one of"):
        model.contributions(X)
    found = model.contributions(X, output="y_b")
    assert list(found.columns) == ["baseline", "b", "baseline_"]
    np.testing.assert_allclose(found.sum(axis=1), model.predict(X)["y_b"], atol=1e-6)


def test_the_plots_draw_the_contributions(learnt):
    X = orders(50, 5)[0]
    found = learnt.contributions(X)
    ax = sr.plots.waterfall(learnt, X[:1], top=3)
    last = ax.patches[-1]
    assert last.get_x() + last.get_width() == pytest.approx(found.iloc[0].sum(), abs=1e-3)
    assert ax.get_yticklabels()[0].get_text() == "3 others"
    ax = sr.plots.beeswarm(learnt, X)
    assert ax.get_yticklabels()[-1].get_text() == "size"
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], found["size"], atol=1e-3)


@pytest.mark.slow
def test_an_offset_that_an_update_learnt_goes_to_its_own_column():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3100), "town": rng.choice(list("abc"), 3100)})
    table["y"] = table.x + 0.1 * rng.normal(size=3100)
    model = sr.KernelRidge(n_features=128, random_state=0).fit(table[:3000], "y")
    model.partial_fit(table[3000:3030].assign(town="new", y=lambda rows: rows.y + 4), "y")
    rows = table[3050:].assign(town="new")
    found = model.contributions(rows)
    np.testing.assert_allclose(found.sum(axis=1), model.predict(rows), atol=1e-5)
    np.testing.assert_allclose(found.town, 4, atol=0.3)
    np.testing.assert_allclose(found.x, rows.x, atol=0.3)

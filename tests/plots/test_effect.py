"""``plots.effect`` draws the means of predictions on rows with a column replaced."""

import numpy as np
import pandas as pd
import pytest
from sklearn.inspection import partial_dependence

import streamrff as sr
from tests.estimators import make

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(180, 2)), columns=["$a$", "b"])
FRAME["kind"], FRAME["shop"] = RNG.choice([*"uvw"], 180), RNG.choice([*"xy"], 180)
FRAME["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(9, size=180), "D")
Y = FRAME["$a$"] ** 2 + FRAME.b * (FRAME.kind == "u") + 2 * (FRAME.kind == "v")


def mean_at(predict, **values):
    return np.asarray(predict(FRAME.assign(**values))).mean(axis=0)


def test_numbers_dates_and_categories():
    model = make("ridge").fit(FRAME, Y)
    ax = sr.plots.effect(model, "$a$", FRAME)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y[::7], [mean_at(model.predict, **{"$a$": v}) for v in x[::7]])
    assert ax.get_xlabel() == r"\$a\$"
    x, y = sr.plots.effect(model, "day", FRAME).lines[0].get_data()
    np.testing.assert_allclose(y, [mean_at(model.predict, day=day) for day in x])
    ax = sr.plots.effect(model, "kind", FRAME)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(
        ax.lines[0].get_xdata(), [mean_at(model.predict, kind=k) for k in labels]
    )


def test_without_rows_the_mean_is_over_pseudo_samples_that_are_like_them():
    model = make("ridge").fit(FRAME, Y)
    for column in ("$a$", "b", "day"):
        x, y = sr.plots.effect(model, column).lines[0].get_data()
        expected = [mean_at(model.predict, **{column: v}) for v in x[::4]]
        np.testing.assert_allclose(y[::4], expected, atol=0.1 * Y.std())
    assert len(x) == FRAME.day.nunique()


def test_two_columns():
    X = FRAME[["$a$", "b"]].to_numpy()
    model = make("ridge").fit(X, Y)
    mesh = sr.plots.effect(model, [0, 1], X).collections[0]
    edges = mesh.get_coordinates()
    grid = {
        0: (edges[0, 1:, 0] + edges[0, :-1, 0]) / 2,
        1: (edges[1:, 0, 1] + edges[:-1, 0, 1]) / 2,
    }
    expected = partial_dependence(
        model, X, [0, 1], custom_values={k: np.array(v) for k, v in grid.items()}
    )
    np.testing.assert_allclose(mesh.get_array().T, expected["average"][0], atol=1e-9)

    model = make("ridge").fit(FRAME, Y)
    ax = sr.plots.effect(model, ["kind", "b"], FRAME)
    for line, label in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        x, y = line.get_data()
        assert y[3] == pytest.approx(mean_at(model.predict, b=x[3], kind=label.get_text()))
    assert sr.plots.effect(model, ["kind", "shop"]).collections[0].get_array().shape == (2, 3)


def test_classes_are_drawn_as_probabilities_over_unweighted_rows():
    labels = np.array(["low", "mid", "top"])[np.digitize(Y, [0.5, 2])]
    model = make("classifier", class_weight="balanced").fit(FRAME, labels)
    lines = sr.plots.effect(model, "b").lines
    expected = mean_at(model.predict_proba, b=lines[0].get_xdata()[9])
    np.testing.assert_allclose([line.get_ydata()[9] for line in lines], expected, atol=0.015)
    assert sr.plots.effect(model, "b", target="top").get_ylabel() == "mean probability of top"
    for columns, target, message in (
        (["b", "kind"], None, "target="),
        ("b", "TOP", "target must be"),
        ("bb", None, "Did you mean 'b'"),
        (["b", "b"], "top", "must differ"),
        (9, None, "0 to 4"),
    ):
        with pytest.raises(ValueError, match=message):
            sr.plots.effect(model, columns, target=target)
    with pytest.raises(TypeError, match="KernelRidge"):
        sr.plots.effect(make("pca").fit(FRAME), "b")

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamrff as sr
from tests.models.blobs import blobs

X, _ = blobs(k=4)


def test_centres_are_drawn_over_the_recovered_density():
    table = pd.DataFrame(X + 1.7e9, columns=["$a$", "b", "c"])
    model = sr.CompressiveKMeans(4, random_state=0).fit(
        sr.sketch(table, max_clusters=4, random_state=0)
    )
    ax = sr.plots.clusters(model, columns=["$a$", 2])
    density, centres = ax.collections
    np.testing.assert_allclose(
        centres.get_offsets(), model.cluster_centers_[:, [0, 2]], atol=1e-5, rtol=0
    )
    dense = density.get_paths()[-1].vertices
    assert np.abs(dense[:, None] - centres.get_offsets().data).max(axis=2).min(axis=1).max() < 2
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$a\$", "c")


def test_one_column_shows_its_density():
    rows = np.random.default_rng(0).normal(5, 2, (20_000, 1))
    ax = sr.plots.clusters(
        sr.CompressiveGaussianMixture(1, keep_sketch=True, random_state=0).fit(rows)
    )
    x, height = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(height[height > 0], stats.norm(5, 2).pdf(x[height > 0]), atol=0.015)


def test_wide_rows_are_shown_in_the_plane_of_their_centres():
    model = sr.CompressiveKMeans(3, random_state=0).fit(blobs(500, k=3, d=70)[0])
    spots = sr.plots.clusters(model).collections[-1].get_offsets().data
    gaps = [
        np.linalg.norm(np.diff(points, axis=0), axis=1)
        for points in (spots, model.cluster_centers_)
    ]
    np.testing.assert_allclose(*gaps, rtol=1e-6)


@pytest.mark.parametrize("route", ["rows", "no sketch", "sketch"])
def test_cosine_centres_are_drawn_at_the_means_of_their_rows(route):
    rows = blobs(3000, k=3, d=70, spread=0.7)[0]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    source = sr.sketch(rows, max_clusters=3, metric="cosine") if route == "sketch" else rows
    model = sr.CompressiveKMeans(3, metric="cosine", keep_sketch=route != "no sketch").fit(source)
    spots = sr.plots.clusters(model, columns=[0, 1]).collections[-1].get_offsets().data
    means = pd.DataFrame(rows[:, :2]).groupby(model.predict(rows)).mean()
    np.testing.assert_allclose(spots, means, atol=0.003)


def test_the_choice_of_k_shows_its_curve():
    model = sr.CompressiveKMeans("auto", max_clusters=7, random_state=0).fit(X)
    curve, mark = sr.plots.cluster_choice(model).lines
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == mark.get_xdata()[0] == 4


def test_misuse_is_refused():
    model = sr.CompressiveKMeans(4, random_state=0).fit(X)
    with pytest.raises(ValueError, match="n_clusters='auto'"):
        sr.plots.cluster_choice(model)
    with pytest.raises(ValueError, match="columns"):
        sr.plots.clusters(model, columns=["z"])
    with pytest.raises(TypeError, match="clustering model"):
        sr.plots.clusters(X)


def test_a_mixture_with_no_sketch_shows_its_means_over_made_up_rows():
    rows = np.random.default_rng(0).normal(size=(2000, 2)) + 9 * (np.arange(2000) % 2)[:, None]
    model = sr.CompressiveGaussianMixture(2, random_state=0).fit(rows)
    dots, means = (part.get_offsets() for part in sr.plots.clusters(model).collections)
    np.testing.assert_allclose(means, model.means_)
    np.testing.assert_allclose(dots.std(axis=0), rows.std(axis=0), rtol=0.05)
